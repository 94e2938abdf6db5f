//! AS_PATH, with four-byte AS numbers (RFC 6793) and the members of a confederation (RFC 5065).

use std::fmt;

use super::{AS_TRANS, Reader};

const SET: u8 = 1;
const SEQUENCE: u8 = 2;
const CONFEDERATION_SEQUENCE: u8 = 3;
const CONFEDERATION_SET: u8 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Segment {
    kind: u8,
    /// From 1 to 255 of them.
    asns: Vec<u32>,
}

impl Segment {
    fn length(&self) -> usize {
        match self.kind {
            SEQUENCE => self.asns.len(),
            SET => 1,
            _ => 0,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AsPath(Vec<Segment>);

impl AsPath {
    pub(super) fn decode(bytes: &[u8], is_four_byte: bool) -> Option<Self> {
        let (mut reader, mut segments) = (Reader(bytes), Vec::new());
        while let Some(kind) = reader.u8() {
            let count = reader.u8().filter(|count| *count > 0 && (SET..=CONFEDERATION_SET).contains(&kind))?;
            let mut asn =
                || if is_four_byte { reader.array().map(u32::from_be_bytes) } else { reader.u16().map(u32::from) };
            // RFC 7607 forbids AS 0.
            segments.push(Segment {
                kind,
                asns: (0..count).map(|_| asn().filter(|asn| *asn != 0)).collect::<Option<_>>()?,
            });
        }
        Some(Self(segments))
    }

    pub(super) fn encode(&self, is_four_byte: bool) -> Vec<u8> {
        let mut bytes = Vec::new();
        for Segment { kind, asns } in &self.0 {
            bytes.extend([*kind, asns.len() as u8]);
            for asn in asns {
                if is_four_byte {
                    bytes.extend(asn.to_be_bytes());
                } else {
                    bytes.extend(u16::try_from(*asn).unwrap_or(AS_TRANS).to_be_bytes());
                }
            }
        }
        bytes
    }

    /// The AS4_PATH that must go with this path to an old speaker, if any.
    pub(super) fn for_old_speaker(&self) -> Option<Self> {
        let public = Self(self.outside().cloned().collect());
        public.0.iter().flat_map(|segment| &segment.asns).any(|asn| *asn > u16::MAX.into()).then_some(public)
    }

    /// RFC 6793, section 4.2.3: keeps what old speakers have added in front, and takes the rest from AS4_PATH.
    pub(super) fn merge(&mut self, true_tail: Self) {
        let Some(mut missing) = self.length().checked_sub(true_tail.length()) else { return };
        let mut front = Vec::new();
        for mut segment in std::mem::take(&mut self.0) {
            if missing == 0 && segment.length() > 0 {
                break;
            }
            if segment.kind == SEQUENCE {
                segment.asns.truncate(missing);
            }
            missing -= segment.length();
            front.push(segment);
        }
        self.0 = front.into_iter().chain(true_tail.0.into_iter().filter(|segment| segment.length() > 0)).collect();
    }

    /// As the decision process counts it.
    pub fn length(&self) -> usize {
        self.0.iter().map(Segment::length).sum()
    }

    fn outside(&self) -> impl Iterator<Item = &Segment> {
        self.0.iter().filter(|segment| segment.length() > 0)
    }

    /// How far along the path an AS is, counting from 1. Members of a confederation do not count.
    pub fn hops_to(&self, asn: u32) -> Option<usize> {
        let mut passed = 0;
        self.outside().find_map(|segment| {
            let within = segment.asns.iter().position(|other| *other == asn);
            let before = passed;
            passed += segment.length();
            within.map(|at| (before + at + 1).min(passed))
        })
    }

    /// How often an AS is on the path. Members of a confederation do not count.
    pub fn count(&self, asn: u32) -> usize {
        self.outside().flat_map(|segment| &segment.asns).filter(|other| **other == asn).count()
    }

    /// The AS that the route started in, which for an empty path is `own`. An aggregate that ends in a set has none.
    pub fn origin(&self, own: u32) -> Option<u32> {
        let Some(last) = self.outside().last() else { return Some(own) };
        last.asns.last().copied().filter(|_| last.kind == SEQUENCE)
    }

    pub fn has_members(&self) -> bool {
        self.0.iter().any(|segment| segment.length() == 0)
    }

    pub fn has_member(&self, asn: u32) -> bool {
        self.0.iter().any(|segment| segment.length() == 0 && segment.asns.contains(&asn))
    }

    pub fn starts_with_members(&self) -> bool {
        self.0.first().is_some_and(|segment| segment.kind == CONFEDERATION_SEQUENCE)
    }

    pub fn drop_members(&mut self) {
        self.0.retain(|segment| segment.length() > 0);
    }

    pub fn replace(&mut self, old: u32, new: u32) {
        for asn in self.0.iter_mut().flat_map(|segment| &mut segment.asns).filter(|asn| **asn == old) {
            *asn = new;
        }
    }

    /// The AS that the route came from, unless it started in ours.
    pub fn neighbor(&self) -> Option<u32> {
        self.outside().next().filter(|segment| segment.kind == SEQUENCE)?.asns.first().copied()
    }

    pub fn prepend(&mut self, asn: u32) {
        self.prepend_to(SEQUENCE, asn);
    }

    pub fn prepend_member(&mut self, asn: u32) {
        self.prepend_to(CONFEDERATION_SEQUENCE, asn);
    }

    fn prepend_to(&mut self, kind: u8, asn: u32) {
        match self.0.first_mut() {
            Some(first) if first.kind == kind && first.asns.len() < 255 => first.asns.insert(0, asn),
            _ => self.0.insert(0, Segment { kind, asns: vec![asn] }),
        }
    }
}

/// As routers write it, like `(65002 65001) 300 {64500 64501}`.
impl fmt::Display for AsPath {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments = self.0.iter().map(|Segment { kind, asns }| {
            let asns = asns.iter().map(u32::to_string).collect::<Vec<_>>().join(" ");
            match *kind {
                SEQUENCE => asns,
                SET => format!("{{{asns}}}"),
                CONFEDERATION_SEQUENCE => format!("({asns})"),
                _ => format!("[{asns}]"),
            }
        });
        formatter.write_str(&segments.collect::<Vec<_>>().join(" "))
    }
}

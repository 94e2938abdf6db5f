//! Path attributes, and what each kind of damage to one costs (RFC 7606).

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use smallvec::SmallVec;

use super::{AS_TRANS, AsPath, Negotiated};
use crate::api::LargeCommunity;

pub(super) const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x40;
const PARTIAL: u8 = 0x20;
pub(super) const EXTENDED_LENGTH: u8 = 0x10;

pub(super) const ORIGIN: u8 = 1;
pub(super) const AS_PATH: u8 = 2;
const NEXT_HOP: u8 = 3;
const MED: u8 = 4;
const LOCAL_PREF: u8 = 5;
const ATOMIC_AGGREGATE: u8 = 6;
const AGGREGATOR: u8 = 7;
const COMMUNITIES: u8 = 8;
const ORIGINATOR_ID: u8 = 9;
const CLUSTER_LIST: u8 = 10;
const EXTENDED_COMMUNITIES: u8 = 16;
const AS4_PATH: u8 = 17;
const AS4_AGGREGATOR: u8 = 18;
const LARGE_COMMUNITIES: u8 = 32;
/// In the type of an extended community.
const NON_TRANSITIVE_TYPE: u8 = 0x40;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub origin: u8,
    pub as_path: AsPath,
    pub med: Option<u32>,
    pub local_preference: Option<u32>,
    pub communities: Vec<u32>,
    pub originator: Option<Ipv4Addr>,
    pub cluster_list: Vec<Ipv4Addr>,
    pub aggregator: Option<(u32, Ipv4Addr)>,
    /// Transitive attributes that are passed on unread, as type, flags and value, in order.
    pub opaque: Vec<(u8, u8, Vec<u8>)>,
}

pub(super) enum AttributeError {
    /// The routes count as withdrawn, and the session goes on.
    Withdraw,
    UnknownWellKnown,
}

/// Attributes in the making.
#[derive(Default)]
pub(super) struct Decoder {
    attributes: Attributes,
    pub next_hop: Option<Ipv4Addr>,
    as4_path: Option<AsPath>,
    as4_aggregator: Option<(u32, Ipv4Addr)>,
}

fn words(value: &[u8]) -> Option<impl Iterator<Item = u32>> {
    let (words, rest) = value.as_chunks();
    (!words.is_empty() && rest.is_empty()).then(|| words.iter().map(|word| u32::from_be_bytes(*word)))
}

fn word(value: &[u8]) -> Option<u32> {
    value.try_into().ok().map(u32::from_be_bytes)
}

fn aggregator(value: &[u8], is_four_byte: bool) -> Option<(u32, Ipv4Addr)> {
    let (asn, address) = value.split_last_chunk::<4>()?;
    let asn = if is_four_byte { word(asn)? } else { u16::from_be_bytes(asn.try_into().ok()?).into() };
    (asn != 0).then_some((asn, (*address).into()))
}

/// The optional and transitive flags of the types that we know.
fn flags_of(kind: u8) -> Option<u8> {
    match kind {
        ORIGIN | AS_PATH | NEXT_HOP | LOCAL_PREF | ATOMIC_AGGREGATE => Some(TRANSITIVE),
        MED | ORIGINATOR_ID | CLUSTER_LIST => Some(OPTIONAL),
        AGGREGATOR | COMMUNITIES | EXTENDED_COMMUNITIES | AS4_PATH | AS4_AGGREGATOR | LARGE_COMMUNITIES => {
            Some(OPTIONAL | TRANSITIVE)
        }
        _ => None,
    }
}

impl Decoder {
    pub fn add(&mut self, flags: u8, kind: u8, value: &[u8], negotiated: Negotiated) -> Result<(), AttributeError> {
        let category = flags & (OPTIONAL | TRANSITIVE);
        match flags_of(kind) {
            // Another AS has no say in these.
            Some(_) if !negotiated.is_internal && matches!(kind, ORIGINATOR_ID | CLUSTER_LIST) => Ok(()),
            Some(_) if !negotiated.is_internal && !negotiated.is_confederate && kind == LOCAL_PREF => Ok(()),
            Some(expected) if expected == category => {
                self.add_known(flags, kind, value, negotiated).ok_or(AttributeError::Withdraw)
            }
            Some(_) if matches!(kind, ATOMIC_AGGREGATE | AGGREGATOR | AS4_PATH | AS4_AGGREGATOR) => Ok(()),
            Some(_) => Err(AttributeError::Withdraw),
            None if flags & OPTIONAL == 0 => Err(AttributeError::UnknownWellKnown),
            None => {
                self.attributes
                    .opaque
                    .extend((flags & TRANSITIVE != 0).then(|| (kind, category | PARTIAL, value.to_vec())));
                Ok(())
            }
        }
    }

    /// None if it is malformed, unless it is one of those that are then simply left out.
    fn add_known(&mut self, flags: u8, kind: u8, value: &[u8], negotiated: Negotiated) -> Option<()> {
        let attributes = &mut self.attributes;
        let opaque = || (kind, flags & (OPTIONAL | TRANSITIVE | PARTIAL), value.to_vec());
        let is_list_of = |size: usize| !value.is_empty() && value.len().is_multiple_of(size);
        match (kind, value) {
            (ORIGIN, [origin @ 0..=2]) => attributes.origin = *origin,
            (ORIGIN, _) => return None,
            (AS_PATH, _) => attributes.as_path = AsPath::decode(value, negotiated.has_four_byte_asns)?,
            (NEXT_HOP, _) => self.next_hop = word(value).map(Ipv4Addr::from),
            (MED, _) => attributes.med = Some(word(value)?),
            (LOCAL_PREF, _) => attributes.local_preference = Some(word(value)?),
            (COMMUNITIES, _) => attributes.communities = words(value)?.collect(),
            (ORIGINATOR_ID, _) => attributes.originator = Some(word(value)?.into()),
            (CLUSTER_LIST, _) => attributes.cluster_list = words(value)?.map(Ipv4Addr::from).collect(),
            (EXTENDED_COMMUNITIES, _) => attributes.opaque.push(is_list_of(8).then(opaque)?),
            (LARGE_COMMUNITIES, _) => attributes.opaque.push(is_list_of(12).then(opaque)?),
            (ATOMIC_AGGREGATE, []) => attributes.opaque.push(opaque()),
            (AGGREGATOR, _) => attributes.aggregator = aggregator(value, negotiated.has_four_byte_asns),
            (AS4_PATH, _) if !negotiated.has_four_byte_asns => self.as4_path = AsPath::decode(value, true),
            (AS4_AGGREGATOR, _) if !negotiated.has_four_byte_asns => self.as4_aggregator = aggregator(value, true),
            _ => {}
        }
        Some(())
    }

    pub fn finish(self) -> Attributes {
        let mut attributes = self.attributes;
        // An old speaker that aggregated the route has made the four-byte attributes out of date.
        if self.as4_aggregator.is_none() || attributes.aggregator.is_none_or(|(asn, _)| asn == u32::from(AS_TRANS)) {
            attributes.aggregator = self.as4_aggregator.or(attributes.aggregator);
            if let Some(tail) = self.as4_path {
                attributes.as_path.merge(tail);
            }
        }
        attributes.opaque.sort();
        attributes
    }
}

impl Attributes {
    pub const INCOMPLETE: u8 = 2;

    pub fn large_communities(&self) -> impl Iterator<Item = LargeCommunity> {
        let values = self.opaque.iter().filter(|(kind, ..)| *kind == LARGE_COMMUNITIES);
        let word = |bytes: &[u8; 12], at: usize| word(&bytes[4 * at..4 * at + 4]).unwrap_or_default();
        values
            .flat_map(|(.., value)| value.as_chunks().0)
            .map(move |bytes| LargeCommunity([0, 1, 2].map(|at| word(bytes, at))))
    }

    pub fn add_large_communities(&mut self, more: &[LargeCommunity]) {
        if more.is_empty() {
            return;
        }
        let all: BTreeSet<LargeCommunity> = self.large_communities().chain(more.iter().copied()).collect();
        self.opaque.retain(|(kind, ..)| *kind != LARGE_COMMUNITIES);
        let value = all.into_iter().flat_map(|community| community.0).flat_map(u32::to_be_bytes).collect();
        self.opaque.push((LARGE_COMMUNITIES, OPTIONAL | TRANSITIVE, value));
        self.opaque.sort();
    }

    pub fn add_community(&mut self, community: u32) {
        if !self.communities.contains(&community) {
            self.communities.push(community);
        }
    }

    /// RFC 4360, section 6: these must not leave the AS.
    pub fn drop_non_transitive_communities(&mut self) {
        for (_, _, value) in self.opaque.iter_mut().filter(|(kind, ..)| *kind == EXTENDED_COMMUNITIES) {
            let transitive = value.as_chunks::<8>().0.iter().filter(|[kind, ..]| kind & NON_TRANSITIVE_TYPE == 0);
            *value = transitive.flatten().copied().collect();
        }
        self.opaque.retain(|(kind, _, value)| *kind != EXTENDED_COMMUNITIES || !value.is_empty());
    }

    /// In the order of their types. A reflector does this for each route and each peer, so it allocates little.
    pub(super) fn encode(&self, next_hop: Option<Ipv4Addr>, negotiated: Negotiated) -> Vec<u8> {
        let (is_new, mut out) = (negotiated.has_four_byte_asns, Vec::with_capacity(128));
        let mut opaque = self.opaque.iter().peekable();
        let mut add = |kind: u8, parts: &[&[u8]]| {
            while let Some((earlier, flags, value)) = opaque.next_if(|(other, ..)| *other < kind) {
                write(&mut out, *flags, *earlier, &[value]);
            }
            write(&mut out, flags_of(kind).unwrap_or_default(), kind, parts);
        };
        add(ORIGIN, &[&[self.origin]]);
        add(AS_PATH, &[&self.as_path.encode(is_new)]);
        for (kind, value) in [(NEXT_HOP, next_hop.map(u32::from)), (MED, self.med), (LOCAL_PREF, self.local_preference)]
        {
            if let Some(value) = value {
                add(kind, &[&value.to_be_bytes()]);
            }
        }
        match self.aggregator {
            Some((asn, address)) if is_new => add(AGGREGATOR, &[&asn.to_be_bytes(), &address.octets()]),
            Some((asn, address)) => {
                add(AGGREGATOR, &[&u16::try_from(asn).unwrap_or(AS_TRANS).to_be_bytes(), &address.octets()])
            }
            None => {}
        }
        let communities: SmallVec<[[u8; 4]; 8]> =
            self.communities.iter().map(|community| community.to_be_bytes()).collect();
        let (originator, clusters) =
            (self.originator.map(|id| id.octets()), self.cluster_list.iter().map(Ipv4Addr::octets));
        let clusters: SmallVec<[[u8; 4]; 8]> = clusters.collect();
        for (kind, words) in
            [(COMMUNITIES, &communities[..]), (ORIGINATOR_ID, originator.as_slice()), (CLUSTER_LIST, &clusters)]
        {
            if !words.is_empty() {
                add(kind, &[words.as_flattened()]);
            }
        }
        if let Some(path) = (!is_new).then(|| self.as_path.for_old_speaker()).flatten() {
            add(AS4_PATH, &[&path.encode(true)]);
        }
        if let Some((asn, address)) = self.aggregator.filter(|(asn, _)| !is_new && *asn > u16::MAX.into()) {
            add(AS4_AGGREGATOR, &[&asn.to_be_bytes(), &address.octets()]);
        }
        for (kind, flags, value) in opaque {
            write(&mut out, *flags, *kind, &[value]);
        }
        out
    }
}

pub(super) fn write(out: &mut Vec<u8>, flags: u8, kind: u8, parts: &[&[u8]]) {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    match u8::try_from(length) {
        Ok(length) => out.extend([flags, kind, length]),
        Err(_) => out.extend([[flags | EXTENDED_LENGTH, kind], (length as u16).to_be_bytes()].as_flattened()),
    }
    for part in parts {
        out.extend(*part);
    }
}

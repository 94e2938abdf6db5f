//! UPDATE.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::attributes::{self, AS_PATH, AttributeError, Decoder, EXTENDED_LENGTH, OPTIONAL, ORIGIN};
use super::{
    Attributes, HEADER_LENGTH, MAX_LENGTH, Negotiated, Notification, Reader, UPDATE, family_code, family_with_code,
    write_message,
};
use crate::kernel::model::Family;

const MP_REACH: u8 = 14;
const MP_UNREACH: u8 = 15;
const MALFORMED_LIST: Notification = Notification::bare(3, 1);
const BAD_OPTIONAL_ATTRIBUTE: Notification = Notification::bare(3, 9);
const BAD_NETWORK_FIELD: Notification = Notification::bare(3, 10);

/// What an UPDATE says about IPv4 and IPv6 unicast.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Update {
    pub withdrawn: Vec<IpNet>,
    /// Each next hop with its prefixes. The message itself can hold one such list, and its multiprotocol attribute another.
    pub announced: Vec<(IpAddr, Vec<IpNet>)>,
    /// None if they are damaged, and then what is announced counts as withdrawn (RFC 7606).
    pub attributes: Option<Attributes>,
    /// What the multiprotocol attribute has beside its next hop, or in its place (RFC 2545).
    pub link_local_next_hop: Option<Ipv6Addr>,
    pub end_of_rib: Option<Family>,
}

/// Bits after a prefix's length mean nothing, and are cleared.
fn prefixes(bytes: &[u8], family: Family) -> Option<Vec<IpNet>> {
    let (mut reader, mut prefixes) = (Reader(bytes), Vec::new());
    while let Some(length) = reader.u8() {
        let (given, mut octets) = (reader.take(length.div_ceil(8).into())?, [0; 16]);
        octets.get_mut(..given.len())?.copy_from_slice(given);
        let [a, b, c, d, ..] = octets;
        let address = if family == Family::Ipv4 { IpAddr::from([a, b, c, d]) } else { IpAddr::from(octets) };
        prefixes.push(IpNet::new(address, length).ok()?.trunc());
    }
    Some(prefixes)
}

impl Update {
    pub(super) fn decode(body: &[u8], negotiated: Negotiated) -> Result<Self, Notification> {
        let end_of_rib = (body == [0; 4]).then_some(Family::Ipv4);
        let mut body = Reader(body);
        let (withdrawn, mut list) =
            (body.counted(true).ok_or(MALFORMED_LIST)?, Reader(body.counted(true).ok_or(MALFORMED_LIST)?));
        let (withdrawn, ipv4) =
            prefixes(withdrawn, Family::Ipv4).zip(prefixes(body.0, Family::Ipv4)).ok_or(BAD_NETWORK_FIELD)?;

        let mut update = Self { withdrawn, end_of_rib, ..Self::default() };
        let (mut decoder, mut seen, mut is_damaged) = (Decoder::default(), [false; 256], false);
        while let Some(flags) = list.u8() {
            let Some((kind, value)) =
                list.u8().and_then(|kind| Some((kind, list.counted(flags & EXTENDED_LENGTH != 0)?)))
            else {
                // The routes can be withdrawn only if the damage does not hide them.
                is_damaged = (seen[usize::from(MP_REACH)] || !ipv4.is_empty()).then_some(true).ok_or(MALFORMED_LIST)?;
                break;
            };
            let is_repeat = std::mem::replace(&mut seen[usize::from(kind)], true);
            match kind {
                MP_REACH | MP_UNREACH if is_repeat => return Err(MALFORMED_LIST),
                MP_REACH | MP_UNREACH => {
                    update.add_routes(kind, value).ok_or(BAD_OPTIONAL_ATTRIBUTE)?;
                    is_damaged |= flags & 0xc0 != OPTIONAL;
                }
                _ if is_repeat => {}
                _ => match decoder.add(flags, kind, value, negotiated) {
                    Ok(()) => {}
                    Err(AttributeError::Withdraw) => is_damaged = true,
                    Err(AttributeError::UnknownWellKnown) => return Err(Notification::new(3, 2, &[flags, kind])),
                },
            }
        }
        if !ipv4.is_empty() {
            is_damaged |= decoder.next_hop.is_none();
            update.announced.push((decoder.next_hop.unwrap_or(Ipv4Addr::UNSPECIFIED).into(), ipv4));
        }
        update.end_of_rib.take_if(|_| !update.announced.is_empty() || !update.withdrawn.is_empty());
        update.attributes =
            (!is_damaged && seen[usize::from(ORIGIN)] && seen[usize::from(AS_PATH)]).then(|| decoder.finish());
        Ok(update)
    }

    fn add_routes(&mut self, kind: u8, value: &[u8]) -> Option<()> {
        let mut value = Reader(value);
        let Some(family) = family_with_code(value.array()?) else { return Some(()) };
        if kind == MP_UNREACH {
            self.withdrawn.extend(prefixes(value.0, family)?);
            self.end_of_rib = Some(family);
            return Some(());
        }
        let next_hop = value.counted(false)?;
        let mut addresses = next_hop.as_chunks::<16>().0.iter().map(|octets| Ipv6Addr::from(*octets));
        self.link_local_next_hop = addresses.rfind(Ipv6Addr::is_unicast_link_local);
        let next_hop = match (family, next_hop.len()) {
            (Family::Ipv4, 4) => IpAddr::from(*next_hop.first_chunk::<4>()?),
            // A link-local address may follow the global one. IPv4 may have such a next hop too (RFC 8950).
            (Family::Ipv4, 16 | 32) => IpAddr::from(*next_hop.first_chunk::<16>()?).to_canonical(),
            (Family::Ipv6, 16 | 32) => IpAddr::from(*next_hop.first_chunk::<16>()?),
            _ => return None,
        };
        self.announced.push((next_hop, prefixes(value.0.get(1..)?, family)?));
        Some(())
    }
}

/// What the routes of one message share.
#[derive(PartialEq)]
struct SharedPath {
    family: Family,
    /// The next hop and the encoded attributes. A withdrawal has none.
    path: Option<(IpAddr, Vec<u8>)>,
}

/// Writes UPDATEs, with as many routes in each as share its attributes and fit.
pub struct UpdateWriter<'a> {
    out: &'a mut Vec<u8>,
    negotiated: Negotiated,
    shared_path: SharedPath,
    prefixes: Vec<u8>,
    /// Room for the attributes of one message.
    list: Vec<u8>,
}

/// The header, two lengths, and the multiprotocol attribute up to its prefixes.
const OVERHEAD: usize = HEADER_LENGTH + 4 + 4 + 37;
const MAX_PREFIX_BYTES: usize = 17;

impl<'a> UpdateWriter<'a> {
    pub fn new(out: &'a mut Vec<u8>, negotiated: Negotiated) -> Self {
        Self {
            out,
            negotiated,
            shared_path: SharedPath { family: Family::Ipv6, path: None },
            prefixes: Vec::new(),
            list: Vec::new(),
        }
    }

    pub fn written(&self) -> usize {
        self.out.len()
    }

    /// False if the attributes are too long for any message, and then nothing is written.
    pub fn announce(&mut self, prefix: IpNet, next_hop: IpAddr, attributes: &Attributes) -> bool {
        let plain_next_hop = if let IpAddr::V4(next_hop) = next_hop { Some(next_hop) } else { None };
        let encoded = attributes.encode(plain_next_hop, self.negotiated);
        let fits = OVERHEAD + encoded.len() + MAX_PREFIX_BYTES <= MAX_LENGTH;
        if fits {
            self.start(SharedPath { family: Family::of(prefix.addr()), path: Some((next_hop, encoded)) });
            self.likewise(prefix);
        }
        fits
    }

    pub fn withdraw(&mut self, prefix: IpNet) {
        self.start(SharedPath { family: Family::of(prefix.addr()), path: None });
        self.likewise(prefix);
    }

    /// Says the same of this prefix as of the last, which must be of its family.
    pub fn likewise(&mut self, prefix: IpNet) {
        let attributes = self.shared_path.path.as_ref().map_or(0, |(_, attributes)| attributes.len());
        if OVERHEAD + attributes + self.prefixes.len() + MAX_PREFIX_BYTES > MAX_LENGTH {
            self.flush();
        }
        let length = usize::from(prefix.prefix_len().div_ceil(8));
        self.prefixes.push(prefix.prefix_len());
        match prefix.addr() {
            IpAddr::V4(address) => self.prefixes.extend(address.octets().into_iter().take(length)),
            IpAddr::V6(address) => self.prefixes.extend(address.octets().into_iter().take(length)),
        }
    }

    fn start(&mut self, shared_path: SharedPath) {
        if shared_path != self.shared_path {
            self.flush();
            self.shared_path = shared_path;
        }
    }

    fn flush(&mut self) {
        if !self.prefixes.is_empty() {
            self.write();
        }
    }

    /// A multiprotocol attribute goes first, as RFC 7606 asks, so that a receiver can find the routes whatever follows.
    fn write(&mut self) {
        self.list.clear();
        let (list, code, none) = (&mut self.list, family_code(self.shared_path.family), &[][..]);
        let (withdrawn, announced) = match (self.shared_path.family, &self.shared_path.path) {
            (Family::Ipv4, None) => (self.prefixes.as_slice(), none),
            (Family::Ipv6, None) => {
                attributes::write(list, OPTIONAL, MP_UNREACH, &[&code, &self.prefixes]);
                (none, none)
            }
            (_, Some((IpAddr::V4(_), others))) => {
                list.extend(others);
                (none, self.prefixes.as_slice())
            }
            (_, Some((IpAddr::V6(next_hop), others))) => {
                // A link-local one also stands in for the global one, which is the form that routers agree on.
                let both = [next_hop.octets(); 2];
                let hops = if next_hop.is_unicast_link_local() { both.as_flattened() } else { &both[0] };
                attributes::write(list, OPTIONAL, MP_REACH, &[&code, &[hops.len() as u8], hops, &[0], &self.prefixes]);
                list.extend(others);
                (none, none)
            }
        };
        let length = |part: &[u8]| (part.len() as u16).to_be_bytes();
        write_message(self.out, UPDATE, &[&length(withdrawn), withdrawn, &length(list), list, announced]);
        self.prefixes.clear();
    }

    /// Writes what is in hand, and then End-of-RIB for these families.
    pub fn finish(mut self, complete: impl IntoIterator<Item = Family>) {
        self.flush();
        for family in complete {
            self.shared_path = SharedPath { family, path: None };
            self.write();
        }
    }
}

//! Reading and writing netlink attributes.

use std::net::IpAddr;

use netlink_packet_core::{NLA_F_NESTED, NLA_HEADER_SIZE, NlasIterator};

/// The attributes in a piece of a message.
#[derive(Clone, Copy, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    /// The attributes that follow a fixed header.
    pub fn after(header_length: usize, payload: &'a [u8]) -> Self {
        Self(payload.get(header_length..).unwrap_or_default())
    }

    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        let found = NlasIterator::new(self.0).map_while(Result::ok).find(|attribute| attribute.kind() == kind)?;
        let end = usize::from(found.length());
        found.into_inner().get(NLA_HEADER_SIZE..end)
    }

    pub fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    /// Each attribute, as the attributes within it.
    pub fn all_nested(self) -> impl Iterator<Item = Self> {
        NlasIterator::new(self.0).map_while(Result::ok).filter_map(|attribute| {
            let end = usize::from(attribute.length());
            attribute.into_inner().get(NLA_HEADER_SIZE..end).map(Self)
        })
    }

    pub fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.get(kind)?.try_into().ok()
    }

    pub fn u8(self, kind: u16) -> Option<u8> {
        self.array(kind).map(u8::from_ne_bytes)
    }

    pub fn u32(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    pub fn address(self, kind: u16) -> Option<IpAddr> {
        address_from(self.get(kind)?)
    }

    /// A string, without its final zero.
    pub fn text(self, kind: u16) -> Option<&'a [u8]> {
        self.get(kind)?.split(|&byte| byte == 0).next()
    }
}

pub fn address_from(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

pub fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// A message's payload in the making: a fixed header, then attributes.
pub struct Builder(pub Vec<u8>);

impl Builder {
    pub fn new(header: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(96);
        bytes.extend(header);
        Self(bytes)
    }

    /// Writes whatever `fill` adds, behind a 16-bit length that counts itself.
    pub fn with_length(&mut self, fill: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.0.len();
        self.0.extend([0, 0]);
        fill(self);
        let length = (self.0.len() - start) as u16;
        self.0[start..start + 2].copy_from_slice(&length.to_ne_bytes());
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    /// An attribute whose value is whatever `fill` adds.
    pub fn compose(&mut self, kind: u16, fill: impl FnOnce(&mut Self)) -> &mut Self {
        self.with_length(|builder| {
            builder.0.extend(kind.to_ne_bytes());
            fill(builder);
        })
    }

    pub fn nest(&mut self, kind: u16, fill: impl FnOnce(&mut Self)) -> &mut Self {
        self.compose(kind | NLA_F_NESTED, fill)
    }

    pub fn put(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        self.compose(kind, |builder| builder.0.extend(value))
    }

    pub fn u32(&mut self, kind: u16, value: impl Into<Option<u32>>) -> &mut Self {
        match value.into() {
            Some(value) => self.put(kind, &value.to_ne_bytes()),
            None => self,
        }
    }

    pub fn address(&mut self, kind: u16, value: impl Into<Option<IpAddr>>) -> &mut Self {
        match value.into() {
            Some(address) => self.compose(kind, |builder| builder.bare_address(address)),
            None => self,
        }
    }

    pub fn bare_address(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.0.extend(address.octets()),
            IpAddr::V6(address) => self.0.extend(address.octets()),
        }
    }

    pub fn text(&mut self, kind: u16, text: &str) -> &mut Self {
        self.compose(kind, |builder| builder.0.extend(text.bytes().chain([0])))
    }
}

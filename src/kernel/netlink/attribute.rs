//! Picking single attributes out of a message, and writing those that the library has no type for.

use std::net::IpAddr;

use netlink_packet_core::{
    DefaultNla, Emitable, NLA_F_NESTED, NLA_HEADER_SIZE, Nla, NlaBuffer, NlasIterator, Parseable,
};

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

    /// Those that the library can read.
    pub fn parsed<T: for<'b> Parseable<NlaBuffer<&'b [u8]>>>(self) -> impl Iterator<Item = T> {
        NlasIterator::new(self.0).map_while(Result::ok).filter_map(|attribute| T::parse(&attribute).ok())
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

pub fn encoded(value: &(impl Emitable + ?Sized)) -> Vec<u8> {
    let mut bytes = vec![0; value.buffer_len()];
    value.emit(&mut bytes);
    bytes
}

pub fn raw(kind: u16, value: impl Into<Vec<u8>>) -> DefaultNla {
    DefaultNla::new(kind, value.into())
}

pub fn nested(kind: u16, attributes: &[impl Nla]) -> DefaultNla {
    raw(kind | NLA_F_NESTED, encoded(&attributes))
}

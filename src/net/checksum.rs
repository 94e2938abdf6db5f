//! The Internet checksum (RFC 1071).

use std::net::IpAddr;

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}

/// The ones' complement sum of `bytes`, added to `start`.
pub fn sum(start: u16, bytes: &[u8]) -> u16 {
    let (words, odd) = bytes.as_chunks();
    let total: u64 = words.iter().map(|word| u64::from(u16::from_be_bytes(*word))).sum();
    fold(u64::from(start) + total + odd.first().map_or(0, |byte| u64::from(*byte) << 8))
}

pub fn add(first: u16, second: u16) -> u16 {
    fold(u64::from(first) + u64::from(second))
}

pub fn of_addresses(source: IpAddr, destination: IpAddr) -> u16 {
    [source, destination].into_iter().fold(0, |total, address| match address {
        IpAddr::V4(address) => sum(total, &address.octets()),
        IpAddr::V6(address) => sum(total, &address.octets()),
    })
}

/// The sum of a pseudo-header, which is the same in both families apart from the addresses.
pub fn of_pseudo_header(source: IpAddr, destination: IpAddr, protocol: u8, length: usize) -> u16 {
    fold(u64::from(of_addresses(source, destination)) + u64::from(protocol) + length as u64)
}

/// The checksum after words that sum to `removed` have been replaced by words that sum to `added` (RFC 1624).
pub fn update(checksum: u16, removed: u16, added: u16) -> u16 {
    !add(add(!checksum, !removed), added)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_1071() {
        assert_eq!(sum(0, &[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), 0xddf2);
    }

    #[test]
    fn the_corner_case_of_rfc_1624() {
        assert_eq!(update(0xdd2f, 0x5555, 0x3285), 0x0000);
    }
}

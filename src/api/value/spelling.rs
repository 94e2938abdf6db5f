//! Addresses and prefixes as routers' command lines take them, and the one spelling that a cluster takes.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

/// Advice for text that is not an address as it stands.
pub fn of_address(text: &str) -> Option<String> {
    if let Some((address, device)) = text.split_once('%') {
        let address: IpAddr = address.parse().ok()?;
        return Some(format!("has a zone: write \"{address}\", and give the next hop `device: {device:.15}`"));
    }
    Some(format!("is not in the usual form: write \"{}\"", loose_address(text)?))
}

/// Advice for text that is not a prefix as it stands.
pub fn of_prefix(text: &str) -> Option<String> {
    if ["default", "any", "all"].iter().any(|word| text.eq_ignore_ascii_case(word)) {
        return Some("is not a prefix: write 0.0.0.0/0 for IPv4, or \"::/0\" for IPv6".to_owned());
    }
    if let Some(address) = text.split_once('%').and_then(|(address, _)| address.parse::<IpAddr>().ok()) {
        return Some(format!("has a zone: write \"{address}\""));
    }
    let words: Vec<&str> =
        text.split(['/', ' ', '\t']).filter(|word| !["", "mask", "netmask"].contains(word)).take(3).collect();
    let [address, length] = words[..] else {
        return Some(format!("is not in the usual form: write \"{}\"", loose_address(text)?));
    };
    // `10/8` is short for `10.0.0.0/8`.
    let padded = || ["0", "0.0", "0.0.0"].iter().find_map(|zeros| loose_address(&format!("{address:.15}.{zeros}")));
    let address = loose_address(address).or_else(padded)?;
    let (length, fault) = match length.parse::<Ipv4Addr>() {
        Ok(mask) if address.is_ipv4() => (mask_length(address, mask.to_bits())?, "has a mask in place of a length"),
        _ => (length.parse().ok()?, "is not in the usual form"),
    };
    Some(format!("{fault}: write {}", IpNet::new(address, length).ok()?))
}

/// Takes a netmask, or an access list's wildcard mask. All zeros or all ones could be either, so the address decides.
fn mask_length(address: IpAddr, mask: u32) -> Option<u8> {
    if mask == 0 || mask == u32::MAX {
        return Some(if address.is_unspecified() { 0 } else { 32 });
    }
    let netmask = [mask, !mask].into_iter().find(|mask| mask.leading_ones() == mask.count_ones())?;
    Some(netmask.leading_ones() as u8)
}

/// Allows spaces or brackets around it, and leading zeros.
fn loose_address(text: &str) -> Option<IpAddr> {
    let text = text.trim().trim_matches(['[', ']']);
    text.parse().ok().or_else(|| {
        let octets: Vec<u8> = text.splitn(5, '.').map(|octet| octet.parse().ok()).collect::<Option<_>>()?;
        Some(<[u8; 4]>::try_from(octets).ok()?.into())
    })
}

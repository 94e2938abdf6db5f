//! The TCP MD5 keys of the listening sockets. No I/O.
//!
//! Linux takes the key of the longest prefix that holds a caller. It has no entry for "no key", and cannot tell one
//! link's link-local addresses from another's.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;

use super::config::{Password, Peer};
use crate::support::Secret;

fn overlap(first: IpNet, second: IpNet) -> bool {
    first.contains(&second) || second.contains(&first)
}

/// False for a peer whose key would be asked of another link's peer too. Only our own calls reach it.
pub(super) fn may_call_us(peer: &Peer, all: &[Arc<Peer>]) -> bool {
    let clashes = |other: &Arc<Peer>| {
        other.link.device.is_some()
            && other.link.device != peer.link.device
            && other.link.password != peer.link.password
            && overlap(other.addresses, peer.addresses)
    };
    peer.link.device.is_none() || peer.link.password == Password::None || !all.iter().any(clashes)
}

/// `peers` come from the most specific. A range's key goes round the peers within it that have none.
pub(super) fn keys(peers: &[Arc<Peer>]) -> BTreeMap<IpNet, Secret> {
    let mut keys = BTreeMap::new();
    for peer in peers.iter().filter(|peer| may_call_us(peer, peers)) {
        let Password::Key(key) = &peer.link.password else { continue };
        let keyless = peers.iter().filter(|other| other.link.password == Password::None).map(|other| other.addresses);
        let holes: Vec<IpNet> =
            keyless.filter(|hole| peer.addresses.contains(hole) && *hole != peer.addresses).collect();
        let mut parts = vec![peer.addresses];
        while let Some(part) = parts.pop() {
            if !holes.iter().any(|hole| overlap(part, *hole)) {
                keys.entry(part).or_insert_with(|| key.clone());
            } else if !holes.iter().any(|hole| hole.contains(&part)) {
                parts.extend(part.subnets(part.prefix_len() + 1).into_iter().flatten());
            }
        }
    }
    keys
}

#[cfg(test)]
mod tests {
    use proptest::collection::btree_map;

    use super::*;
    use crate::subsystems::bgp::{Config, Local};
    use crate::support::property;

    #[test]
    fn linux_asks_each_address_for_the_key_of_its_most_specific_entry() {
        property::check(300, btree_map((0..16_u8, 28..=32_u8), 0..3_u8, 1..6), |entries| {
            let peers = entries.into_iter().enumerate().map(|(at, ((last, length), key))| {
                let range = IpNet::new([192, 0, 2, last].into(), length).unwrap().trunc();
                let secret = (key > 0).then(|| serde_json::json!({"name": key.to_string(), "key": "key"}));
                serde_json::json!({"name": at.to_string(), "range": range, "asn": 1, "passwordSecretRef": secret})
            });
            let spec = serde_json::from_value(serde_json::json!({"asn": 1, "peers": Vec::from_iter(peers)})).unwrap();
            let config = Config::new(&spec, &Local::default(), |secret| Password::Key(secret.name.as_bytes().into()));
            let keys = keys(&config.peers);
            for address in (0..16).map(|last| std::net::IpAddr::from([192, 0, 2, last])) {
                let asked = keys
                    .iter()
                    .filter(|(range, _)| range.contains(&address))
                    .max_by_key(|(range, _)| range.prefix_len());
                let expected =
                    config.peer_for(address.into()).map_or(Password::None, |peer| peer.link.password.clone());
                assert_eq!(asked.map_or(Password::None, |(_, key)| Password::Key(key.clone())), expected);
            }
        });
    }
}

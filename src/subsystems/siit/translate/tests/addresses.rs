use serde_json::json;

use super::*;
use crate::subsystems::siit::address::Untranslatable;

impl Lab {
    fn address(&self, address: &str) -> Result<String, Untranslatable> {
        self.translator().address(address.parse().unwrap(), true).map(|translated| translated.address.to_string())
    }

    #[track_caller]
    fn assert_pair(&self, ipv4: &str, ipv6: &str) {
        assert_eq!((self.address(ipv4).unwrap().as_str(), self.address(ipv6).unwrap().as_str()), (ipv6, ipv4));
    }
}

/// RFC 6052, section 2.4.
#[test]
fn all_six_prefix_lengths() {
    for (prefix, embedded) in [
        ("2001:db8::/32", "2001:db8:c000:221::"),
        ("2001:db8:100::/40", "2001:db8:1c0:2:21::"),
        ("2001:db8:122::/48", "2001:db8:122:c000:2:2100::"),
        ("2001:db8:122:300::/56", "2001:db8:122:3c0:0:221::"),
        ("2001:db8:122:344::/64", "2001:db8:122:344:c0:2:2100:0"),
        ("2001:db8:122:344::/96", "2001:db8:122:344::c000:221"),
    ] {
        Lab::with(json!({"prefix": prefix})).assert_pair("192.0.2.33", embedded);
    }
}

#[test]
fn the_well_known_prefix_takes_only_global_addresses_unless_told_otherwise() {
    let mut strict = Lab::with(json!({"prefix": "64:ff9b::/96"}));
    strict.assert_pair("11.0.0.0", "64:ff9b::b00:0");
    strict.assert_pair(SERVER, SERVER_6);
    strict.assert_pair(&crate::kernel::model::NAT64_IPV4.to_string(), "64:ff9b::c000:6");
    for address in ["10.255.255.255", "100.64.0.1", "172.31.0.1", "192.168.0.1", "198.19.0.1", CLIENT, "64:ff9b::a00:1"]
    {
        assert_eq!(strict.address(address), Err(Untranslatable::NotGlobal), "{address}");
    }
    strict.drops(&Packet::udp(CLIENT, SERVER, 8).bytes(), Dropped::NonGlobalAddress);
    Lab::with(json!({"prefix": "64:ff9b::/96", "allowNonGlobal": true})).assert_pair("10.0.0.1", "64:ff9b::a00:1");
    Lab::with(json!({"prefix": "64:ff9b:1::/96"})).assert_pair("10.0.0.1", "64:ff9b:1::a00:1");
}

#[test]
fn the_appendix_of_rfc_7757() {
    let mut lab = Lab::with(json!({"prefix": "64:ff9b::/96", "allowNonGlobal": true}));
    lab.mappings = vec![
        mapping("192.0.2.1/32", "2001:db8:aaaa::/128"),
        mapping("192.0.2.2/32", "2001:db8:bbbb::b/128"),
        mapping("192.0.2.16/28", "2001:db8:cccc::/124"),
        mapping("192.0.2.128/26", "2001:db8:dddd::/64"),
        mapping("192.0.2.192/29", "2001:db8:eeee:8::/62"),
        mapping("192.0.2.224/31", "64:ff9b::/127"),
    ];
    for (last, ipv6) in [
        (1, "2001:db8:aaaa::"),
        (2, "2001:db8:bbbb::b"),
        (16, "2001:db8:cccc::"),
        (24, "2001:db8:cccc::8"),
        (31, "2001:db8:cccc::f"),
        (128, "2001:db8:dddd::"),
        (152, "2001:db8:dddd:0:6000::"),
        (183, "2001:db8:dddd:0:dc00::"),
        (191, "2001:db8:dddd:0:fc00::"),
        (195, "2001:db8:eeee:9:8000::"),
        (225, "64:ff9b::1"),
        (248, "64:ff9b::c000:2f8"),
    ] {
        lab.assert_pair(&format!("192.0.2.{last}"), ipv6);
    }
    assert_eq!(lab.address("2001:db8:dddd:0:6001::77").unwrap(), "192.0.2.152", "spare bits are dropped");
}

/// RFC 7757, section 5.
#[test]
fn the_longest_of_overlapping_mappings_wins() {
    let mut lab = Lab::new();
    lab.mappings = vec![mapping("0.0.0.0/0", "2001:db8:ff00::/40"), mapping("198.51.100.64/32", "2001:db8::abcd/128")];
    assert_eq!(lab.address("2001:db8:ffc6:3364:4000::").unwrap(), "198.51.100.64");
    lab.assert_pair("198.51.100.64", "2001:db8::abcd");
}

#[test]
fn illegal_addresses_are_dropped_in_silence() {
    let mut lab = Lab::new();
    let ipv4 = ["0.0.0.0", "127.0.0.1", "169.254.1.1", "224.0.0.1", "255.255.255.255"].map(|source| (source, SERVER));
    let ipv6 = [
        ("::1", CLIENT_6),
        ("fe80::1", CLIENT_6),
        (SERVER_6, "ff0e::1"),
        (SERVER_6, "2001:db8:64::7f00:1"),
        (SERVER_6, "2001:db8:64::e000:1"),
    ];
    for (source, destination) in ipv4.into_iter().chain(ipv6) {
        assert_eq!(
            lab.drops(&Packet::udp(source, destination, 8).bytes(), Dropped::IllegalAddress),
            None,
            "{source} {destination}"
        );
    }
}

const OTHER_6: &str = "2001:db8:200::2";
const SERVER_BY_PREFIX: &str = "2001:db8:64::c000:201";
const OTHER_BY_PREFIX: &str = "2001:db8:64::c000:202";

#[test]
fn hairpinning_keeps_each_side_talking_to_the_others_ipv4_address() {
    let mut lab = Lab::new();
    let request = Packet::udp(SERVER_6, OTHER_BY_PREFIX, 1400);
    assert_eq!(lab.one(&request.bytes()), Packet::udp(SERVER_BY_PREFIX, OTHER_6, 1400).sent_on().bytes());

    let (arrived, as_sent) =
        (Packet::udp(SERVER_BY_PREFIX, OTHER_6, 20).bytes(), Packet::udp(SERVER_6, OTHER_BY_PREFIX, 20).bytes());
    for (router, seen_as) in [(OTHER_6, OTHER_BY_PREFIX), ("2001:db8:1::2", "2001:db8:64::c000:2fe")] {
        let error = Packet::icmp(router, SERVER_BY_PREFIX, [1, 4], 0, &arrived);
        assert_eq!(lab.one(&error.bytes()), Packet::icmp(seen_as, SERVER_6, [1, 4], 0, &as_sent).sent_on().bytes());
    }

    lab.config.hairpinning = false;
    assert_eq!(lab.one(&request.bytes())[12..20], [192, 0, 2, 1, 192, 0, 2, 2]);
}

use super::*;
use crate::support::property::check;

fn specs(imported: &Imported) -> Value {
    assert_eq!(imported.errors, []);
    imported.objects.iter().map(|object| object.spec.clone()).collect()
}

fn lines(messages: &[Message]) -> Vec<u32> {
    messages.iter().map(|message| message.line.unwrap_or_default()).collect()
}

const JOOL: &str = r#"{
    "comment": {"by": "the \" // night shift"}, // Not Jool's own, but people write these.
    "instance": "DC_Border", "framework": "iptables",
    /* Two
       lines. */
    "global": {
        "pool6": "64:ff9b::/96", "lowest-ipv6-mtu": 1400, "amend-udp-checksum-zero": true, "override-tos": false,
        "eam-hairpin-mode": "off", "rfc6791v6-prefix": null,
        "rfc6791v4-prefix": "203.0.113.8/29",
        "zeroize-traffic-class": true
    },
    "comment": "again",
    "eamt": [
        {"comment": 1, "ipv6 prefix": "2001:db8:1::", "ipv4 prefix": "192.0.2.1/32"},
        {"ipv4 prefix": "192.0.2.16/28", "ipv6 prefix": "2001:db8:3::/124"},
        {"ipv4 prefix": "192.0.2.1", "ipv6 prefix": "2001:db8:4::"}
    ],
    "denylist4": [
        "198.51.100.0/24"
    ]
}"#;

#[test]
fn jools_settings_are_taken_or_named_by_their_lines() {
    for text in [JOOL.to_owned(), JOOL.replace('\n', "\r\n")] {
        let imported = from_jool(&text, Some("relay"));
        let translator = json!({"nodeName": "relay", "prefix": "64:ff9b::/96", "allowNonGlobal": true, "lowestIPv6MTU": 1400,
            "zeroUDPChecksum": "Compute", "hairpinning": false, "icmpSource": "203.0.113.8"});
        let mappings = [
            json!({"ipv4": "192.0.2.1/32", "ipv6": "2001:db8:1::/128"}),
            json!({"ipv4": "192.0.2.16/28", "ipv6": "2001:db8:3::/124"}),
        ];
        assert_eq!(specs(&imported), json!([translator, mappings[0], mappings[1]]));
        assert_eq!(imported.objects[0].metadata["name"], "dc-border");
        assert_eq!(lines(&imported.warnings), [3, 9, 10, 16, 19]);
    }
}

#[test]
fn a_table_is_read_however_it_was_saved() {
    let wanted = specs(&from_jool("IPv6 Prefix,IPv4 Prefix\n2001:db8::/126,192.0.2.0/30\n", None));
    assert_eq!(wanted, json!([{"ipv4": "192.0.2.0/30", "ipv6": "2001:db8::/126"}]));
    for text in [
        "2001:db8::/126,192.0.2.0/30",
        "\"IPv4 Prefix\";\"IPv6 Prefix\"\r\n;\r\n\"192.0.2.0/30\";\"2001:DB8::/126\"\r\n",
        "IPv6 Prefix\tIPv4 Prefix\r2001:db8::/126\t192.0.2.0/30\r",
        "# Saved on Monday\n+---+---+\n| IPv6 Prefix | IPv4 Prefix |\n| 2001:db8::/126 | 192.0.2.0/30 |\n",
    ] {
        let imported = from_jool(text, None);
        assert_eq!((specs(&imported), imported.warnings), (wanted.clone(), Vec::new()), "{text}");
    }
}

#[test]
fn taygas_settings_are_taken_or_named_by_their_lines() {
    let text = "tun-device nat64\r\n ipv4-addr\t192.0.2.254 # ours\r\n\r\nprefix 64:ff9b::/96\nwkpf-strict no\nofflink-mtu 1500\n\
                udp-cksum-mode calc\nstrict-frag-hdr off\nlog drop icmp\nmap 192.0.2.1 2001:db8::1\ntun-route 192.0.2.0/24";
    let imported = from_tayga(text, None);
    let translator = json!({"prefix": "64:ff9b::/96", "icmpSource": "192.0.2.254", "allowNonGlobal": true, "lowestIPv6MTU": 1500,
        "zeroUDPChecksum": "Compute", "capture": ["192.0.2.0/24"]});
    assert_eq!(specs(&imported), json!([translator, {"ipv4": "192.0.2.1/32", "ipv6": "2001:db8::1/128"}]));
    assert_eq!(lines(&imported.warnings), [1, 9]);
}

#[test]
fn a_fault_names_its_line() {
    for (text, line) in [
        ("\nprefix 2001:db8::/97", 2),
        ("prefix 2001:db8::/96\nprefix 2001:db8:1::/96", 2),
        ("prefix 2001:db8::/96\n\nmap 2001:db8::1 192.0.2.1", 3),
        ("prefix 2001:db8::/96\nmap 192.0.2.0/24 2001:db8:1::1", 2),
        ("prefix 2001:db8::/96\nofflink-mtu big", 2),
        ("apiVersion: v1", 0),
    ] {
        assert_eq!(lines(&from_tayga(text, None).errors), [line], "{text}");
    }
    for (text, line) in [
        ("{\n\"global\": {\n\"pool6\": 96}}", 3),
        ("{\"eamt\": [\n{\"ipv4 prefix\": \"192.0.2.1\"}]}", 2),
        ("{\"instance\": \"a\",\n}", 2),
        ("{\"kind\": \"List\"}", 0),
        ("2001:db8::1,192.0.2.1\n2001:db8::2,192.0.2.256", 2),
        ("2001:db8::1,192.0.2.1\n2001:db8::2,", 2),
        ("", 0),
    ] {
        assert_eq!(lines(&from_jool(text, None).errors), [line], "{text}");
    }
}

#[test]
fn no_damage_to_a_file_makes_it_panic() {
    check(2000, (0..JOOL.len(), 0..40_usize, "[\\\\\"/*#{}\\[\\]:,.é\n 0-9]{0,4}"), |(at, length, inserted)| {
        let text = format!("{}{inserted}{}", &JOOL[..at], JOOL.get(at + length..).unwrap_or_default());
        for imported in [from_jool(&text, None), from_tayga(&text, None)] {
            assert!(!imported.objects.is_empty() || !imported.errors.is_empty());
        }
    });
}

//! `tayga.conf`.

use std::collections::HashMap;

use super::{Imported, Settings};

pub fn from_tayga(text: &str, node_name: Option<&str>) -> Imported {
    let (mut imported, mut settings) = (Imported::default(), Settings::default());
    let (mut first_lines, mut captured) = (HashMap::new(), Vec::new());
    settings.set("zeroUDPChecksum", "Drop", None);
    for (text, line) in text.lines().zip(1..) {
        let words = Vec::from_iter(text.split('#').next().unwrap_or_default().split_whitespace());
        let Some((&directive, values)) = words.split_first() else { continue };
        let first_line = *first_lines.entry(directive).or_insert(line);
        match (directive, values) {
            ("map", [ipv4, ipv6]) => {
                if ipv4.starts_with("192.0.0.") {
                    imported.warn(
                        line,
                        "this looks like a CLAT's mapping: if so, set role: EdgeRelay and capture: [0.0.0.0/0]",
                    );
                }
                imported.add_mapping(line, ipv4, ipv6);
            }
            ("map", _) => imported.fail(line, "map takes an IPv4 and an IPv6 address or prefix"),
            ("tun-route", [prefix]) => {
                captured.push(*prefix);
                settings.set("capture", captured.clone(), line);
            }
            _ if first_line != line && directive != "tun-ip" => {
                imported.fail(line, format_args!("line {first_line} has {directive:.40} too: remove one"))
            }
            _ => read_setting(directive, values, line, &mut settings, &mut imported),
        }
    }
    if !["prefix", "map", "ipv4-addr"].iter().any(|directive| first_lines.contains_key(directive)) {
        imported.fail(None, "has no prefix, map or ipv4-addr, so it is no tayga.conf");
    }
    imported.add_translator("tayga", settings, node_name);
    imported
}

fn switch(word: &str) -> Option<bool> {
    match word.to_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Some(true),
        "false" | "off" | "no" | "0" => Some(false),
        _ => None,
    }
}

fn read_setting(directive: &str, values: &[&str], line: u32, settings: &mut Settings, imported: &mut Imported) {
    let why = match (directive, values) {
        ("prefix", [prefix]) => return settings.set("prefix", *prefix, line),
        ("ipv4-addr", [address]) => return settings.set("icmpSource", *address, line),
        ("offlink-mtu", [mtu]) if let Ok(mtu) = mtu.parse::<u32>() => return settings.set("lowestIPv6MTU", mtu, line),
        ("wkpf-strict", [word]) if let Some(is_strict) = switch(word) => {
            return settings.set("allowNonGlobal", !is_strict, line);
        }
        ("udp-cksum-mode", ["drop"]) => return,
        ("udp-cksum-mode", [mode @ ("calc" | "fwd")]) => {
            settings.set("zeroUDPChecksum", "Compute", line);
            if *mode == "fwd" {
                imported
                    .warn(line, "udp-cksum-mode fwd is taken as calc, because IPv6 hosts drop UDP with no checksum");
            }
            return;
        }
        ("dynamic-pool", [_]) => return imported.share_address(line, directive, settings),
        ("strict-frag-hdr", [word]) if switch(word) == Some(false) => return,
        (
            "prefix" | "ipv4-addr" | "offlink-mtu" | "wkpf-strict" | "udp-cksum-mode" | "dynamic-pool" | "tun-route",
            _,
        ) => {
            return imported.fail(line, format_args!("{directive} takes one value, as tayga.conf(5) describes it"));
        }
        ("tun-device" | "tun-up" | "tun-ip", _) => {
            "the device is always fibula-siit, so change any firewall rule that names the old one"
        }
        ("ipv6-addr", _) => "ICMPv6 errors come from the node's own address, or from icmpSource under the prefix",
        ("data-dir", _) => "conntrack holds all state",
        ("strict-frag-hdr", _) => "RFC 7915 adds a fragment header only to fragments",
        ("map-file", _) => "add that file's lines to this one, and import it again",
        _ => "Fibula has no such setting",
    };
    imported.leave_out(line, format_args!("{directive:.40}"), why);
}

//! SIIT Jool's JSON, as `jool_siit file handle` reads it.

use std::fmt;

use ipnet::Ipv6Net;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Imported, Settings, dns_name, eamt_csv};
use crate::kernel::model::WELL_KNOWN_PREFIX;

/// Takes its table of mappings too.
pub fn from_jool(text: &str, node_name: Option<&str>) -> Imported {
    let json = without_comments(text);
    if !json.trim_start().starts_with('{') {
        return eamt_csv::read(text);
    }
    let line_ends = json.match_indices('\n').map(|(at, _)| at).collect();
    let mut reader = Reader { json: &json, line_ends, settings: Settings::default(), imported: Imported::default() };
    match serde_json::from_str(&json) {
        Ok(whole) => {
            let name = reader.read(whole);
            reader.imported.add_translator(&name, reader.settings, node_name);
        }
        Err(error) => reader.imported.fail(error.line() as u32, format_args!("is not valid JSON: {error}")),
    }
    reader.imported
}

/// Every line keeps its number.
fn without_comments(text: &str) -> String {
    let (mut kept, mut rest, mut is_in_string) = (String::new(), text, false);
    while let Some(letter) = rest.chars().next() {
        let comment_length = match letter {
            _ if is_in_string => None,
            '/' if rest.starts_with("/*") => Some(rest.find("*/").map_or(rest.len(), |at| at + 2)),
            _ if rest.starts_with("//") || letter == '#' => Some(rest.find('\n').unwrap_or(rest.len())),
            _ => None,
        };
        let is_escape = rest.starts_with("\\\"") || rest.starts_with("\\\\");
        let (piece, after) = rest.split_at(comment_length.unwrap_or(if is_escape { 2 } else { letter.len_utf8() }));
        kept.extend(piece.chars().filter(|letter| comment_length.is_none() || *letter == '\n'));
        (rest, is_in_string) = (after, is_in_string ^ (letter == '"'));
    }
    kept
}

/// An object's entries in order. Jool lets `comment` be there many times.
struct Entries<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Deserialize<'a> for Entries<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Entries<'a> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some((key, value)) = map.next_entry::<String, _>()? {
            self.0.extend(Some((key.to_lowercase(), value)).filter(|(key, _)| key != "comment"));
        }
        Ok(self)
    }
}

struct Reader<'a> {
    json: &'a str,
    line_ends: Vec<usize>,
    settings: Settings,
    imported: Imported,
}

impl<'a> Reader<'a> {
    fn line(&self, value: &RawValue) -> u32 {
        let offset = value.get().as_ptr().addr().saturating_sub(self.json.as_ptr().addr());
        self.line_ends.partition_point(|end| *end < offset) as u32 + 1
    }

    fn parse<T: Deserialize<'a>>(&mut self, value: &'a RawValue, key: &str, expected: &str) -> Option<T> {
        let parsed = serde_json::from_str(value.get()).ok();
        if parsed.is_none() {
            self.imported.fail(self.line(value), format_args!("{key} must be {expected}"));
        }
        parsed
    }

    fn entries(&mut self, value: &'a RawValue, key: &str) -> Vec<(String, &'a RawValue)> {
        self.parse(value, key, "an object").map_or_else(Vec::new, |Entries(entries)| entries)
    }

    fn items(&mut self, value: &'a RawValue, key: &str) -> Vec<&'a RawValue> {
        self.parse(value, key, "a list").unwrap_or_default()
    }

    /// Returns the instance's name.
    fn read(&mut self, whole: &'a RawValue) -> String {
        let (mut name, entries) = (None, self.entries(whole, "the file"));
        if !entries.iter().any(|(key, _)| ["instance", "framework", "global", "eamt"].contains(&key.as_str())) {
            self.imported.fail(None, "has no instance, framework, global or eamt, so it is not Jool's");
        }
        self.settings.set("zeroUDPChecksum", "Drop", None);
        for (key, value) in entries {
            let line = self.line(value);
            match key.as_str() {
                "instance" => name = self.parse::<String>(value, &key, "a string"),
                "framework" if value.get() == r#""netfilter""# => {}
                "framework" => {
                    self.imported.leave_out(line, key, "routes choose what is translated, and not iptables rules")
                }
                "global" => {
                    for (key, value) in self.entries(value, &key) {
                        self.read_global(&key, value);
                    }
                }
                "eamt" => {
                    for entry in self.items(value, &key) {
                        self.read_mapping(entry);
                    }
                }
                "denylist4" | "blacklist4" => {
                    for entry in self.items(value, &key) {
                        let why = "only what is routed into the translator is translated, so block it in the firewall if it is";
                        self.imported.leave_out(self.line(entry), format_args!("{key}'s {:.40}", entry.get()), why);
                    }
                }
                "pool4" => self.imported.share_address(line, &key, &mut self.settings),
                "bib" => self.imported.leave_out(line, key, "ports are not forwarded: give that host a mapping"),
                _ => self.imported.leave_out(line, format_args!("{key:.40}"), "Fibula has no such setting"),
            }
        }
        name.filter(|name| !dns_name(name).is_empty()).unwrap_or_else(|| "jool".to_owned())
    }

    fn read_mapping(&mut self, entry: &'a RawValue) {
        let (mut ipv4, mut ipv6): (Option<String>, Option<String>) = (None, None);
        for (key, value) in self.entries(entry, "each entry of eamt") {
            match key.as_str() {
                "ipv4 prefix" => ipv4 = self.parse(value, &key, "a string"),
                "ipv6 prefix" => ipv6 = self.parse(value, &key, "a string"),
                _ => self.imported.leave_out(
                    self.line(value),
                    format_args!("{key:.40}"),
                    "a mapping has only two prefixes",
                ),
            }
        }
        match ipv4.zip(ipv6) {
            Some((ipv4, ipv6)) => self.imported.add_mapping(self.line(entry), &ipv4, &ipv6),
            None => self.imported.fail(self.line(entry), r#"an entry of eamt needs "ipv6 prefix" and "ipv4 prefix""#),
        }
    }

    fn read_global(&mut self, key: &str, value: &RawValue) {
        let (line, value) = (self.line(value), serde_json::from_str(value.get()).unwrap_or(Value::Null));
        let Self { settings, imported, .. } = self;
        let why = match (key, &value) {
            (_, Value::Null) => return,
            ("pool6", _) => {
                // Jool does not hold the well-known prefix to global addresses.
                if value.as_str().and_then(|text| text.parse::<Ipv6Net>().ok()) == Some(WELL_KNOWN_PREFIX) {
                    settings.set("allowNonGlobal", true, line);
                }
                return settings.set("prefix", value, line);
            }
            ("lowest-ipv6-mtu", _) => return settings.set("lowestIPv6MTU", value, line),
            ("amend-udp-checksum-zero", Value::Bool(amends)) => {
                return settings.set("zeroUDPChecksum", if *amends { "Compute" } else { "Drop" }, line);
            }
            ("eam-hairpin-mode", Value::String(mode)) if ["off", "intrinsic", "simple"].contains(&mode.as_str()) => {
                if mode == "simple" {
                    imported.warn(line, "eam-hairpin-mode simple is taken as intrinsic");
                }
                return settings.set("hairpinning", mode != "off", line);
            }
            ("rfc6791v4-prefix", Value::String(prefix)) => {
                let (address, length) = prefix.split_once('/').unwrap_or((prefix, "32"));
                if length != "32" {
                    imported.warn(line, format_args!("of rfc6791v4-prefix only {address:.40} is used, as icmpSource"));
                }
                return settings.set("icmpSource", address, line);
            }
            // With these values Jool does as Fibula does.
            ("manually-enabled", Value::Bool(true))
            | ("logging-debug" | "trace" | "zeroize-traffic-class" | "override-tos", Value::Bool(false)) => return,
            ("tos", tos) if *tos == 0 => return,
            ("manually-enabled", _) => "a Translator translates as soon as it is applied",
            ("zeroize-traffic-class" | "override-tos" | "tos", _) => "the traffic class is always copied",
            ("logging-debug" | "trace", _) => "use `fibula explain` and `fibula status`",
            ("mtu-plateaus", _) => "the plateaus are always those of RFC 1191",
            ("randomize-rfc6791-addresses", _) => "icmpSource is one address",
            ("rfc6791v6-prefix", _) => "ICMPv6 errors come from the node's own address, or from under the prefix",
            _ => "Fibula has no such setting",
        };
        imported.leave_out(line, format_args!("{key:.40}"), why);
    }
}

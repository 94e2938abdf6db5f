//! Turning other translators' settings, and what was put into the kernel by hand, into objects. No I/O.

mod eamt_csv;
mod jool;
mod kernel;
mod tayga;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::fmt::Display;

use ipnet::IpNet;
use serde::Serialize;
use serde_json::{Value, json};

pub use self::jool::from_jool;
pub use self::kernel::from_kernel;
pub use self::tayga::from_tayga;
use crate::api::{API_VERSION, FieldError, Kind, Spec, short};
use crate::source::Message;

/// RFC 8215 keeps it for local use.
const STAND_IN_PREFIX: &str = "64:ff9b:1::/96";

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Document {
    api_version: &'static str,
    kind: Kind,
    metadata: Value,
    spec: Value,
}

#[derive(Default)]
pub struct Imported {
    pub objects: Vec<Document>,
    /// What has no equivalent, or only a loose one.
    pub warnings: Vec<Message>,
    /// With any of these, the objects are not to be used.
    pub errors: Vec<Message>,
    names: HashSet<(Kind, String)>,
    /// The line of the mapping that has each side.
    mapped: HashMap<IpNet, u32>,
}

/// A Translator in the making.
#[derive(Default)]
struct Settings {
    fields: serde_json::Map<String, Value>,
    lines: HashMap<&'static str, u32>,
}

impl Settings {
    fn set(&mut self, field: &'static str, value: impl Into<Value>, line: impl Into<Option<u32>>) {
        self.fields.insert(field.to_owned(), value.into());
        self.lines.extend(line.into().map(|line| (field, line)));
    }
}

fn dns_name(text: &str) -> String {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    format!("{:.200}", Vec::from_iter(words).join("-").to_lowercase()).trim_end_matches('-').to_owned()
}

impl Imported {
    fn warn(&mut self, line: impl Into<Option<u32>>, text: impl Display) {
        self.warnings.push(Message::new(line, text));
    }

    fn fail(&mut self, line: impl Into<Option<u32>>, text: impl Display) {
        self.errors.push(Message::new(line, text));
    }

    fn leave_out(&mut self, line: impl Into<Option<u32>>, what: impl Display, why: impl Display) {
        self.warn(line, format_args!("{what} is left out: {why}"));
    }

    /// Its name is made from `title`.
    fn add(&mut self, kind: Kind, title: &str, spec: &Spec) {
        let stem = dns_name(title);
        let candidates = (1..).map(|number| if number == 1 { stem.clone() } else { format!("{stem}-{number}") });
        let name = candidates.into_iter().find(|name| self.names.insert((kind, name.clone())));
        self.objects.push(Document {
            api_version: API_VERSION,
            kind,
            metadata: json!({"name": name}),
            spec: spec.to_json(),
        });
    }

    fn add_mapping(&mut self, line: u32, ipv4: &str, ipv6: &str) {
        let spec = match Spec::parse(Kind::ExplicitAddressMapping, json!({"ipv4": ipv4, "ipv6": ipv6})) {
            Ok(spec) => spec,
            Err(FieldError { field, message }) => {
                return self.fail(line, format_args!("{}: {message}", field.trim_start_matches("spec.")));
            }
        };
        let Spec::StaticMapping(ipv4, ipv6) = spec else { return };
        let sides = [IpNet::V4(ipv4.0), IpNet::V6(ipv6.0)];
        if let Some((side, earlier)) = sides.iter().find_map(|side| Some((side, *self.mapped.get(side)?))) {
            return self.leave_out(line, "this mapping", format_args!("line {earlier} already maps {side}"));
        }
        self.mapped.extend(sides.map(|side| (side, line)));
        self.add(Kind::ExplicitAddressMapping, &format!("mapping-{}", short(ipv4.0)), &spec);
    }

    fn share_address(&mut self, line: u32, setting: &str, settings: &mut Settings) {
        settings.set("nat64", json!({"sources": ["::/0"]}), line);
        let advice = "by which any IPv6 host shares this node's IPv4 address: list your own prefixes in nat64.sources, and set \
                      nat64.ipv4 for another address";
        self.warn(line, format_args!("{setting} becomes nat64, {advice}"));
    }

    /// It goes before the mappings.
    fn add_translator(&mut self, title: &str, mut settings: Settings, node_name: Option<&str>) {
        if !settings.fields.contains_key("prefix") {
            self.warn(None, format_args!("there is no prefix, and a Translator needs one: it gets {STAND_IN_PREFIX}"));
            settings.set("prefix", STAND_IN_PREFIX, None);
        }
        if self.mapped.is_empty() && !settings.fields.contains_key("nat64") && !settings.fields.contains_key("capture")
        {
            self.warn(
                None,
                "there is no mapping, so no IPv4 packet reaches the translator: list the IPv4 prefixes in spec.capture",
            );
        }
        settings.fields.extend(node_name.map(|name| ("nodeName".to_owned(), name.into())));
        match Spec::parse(Kind::Translator, Value::Object(settings.fields)) {
            Ok(spec) => {
                self.add(Kind::Translator, title, &spec);
                self.objects.rotate_right(1);
            }
            Err(error) => {
                let field = error.field.split(['.', '[']).nth(1).unwrap_or_default();
                self.fail(settings.lines.get(field).copied(), error);
            }
        }
    }
}

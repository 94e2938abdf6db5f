//! Reading one scope of the kernel.

use super::model::{Class, Family, Interest, Key, Reading, SRV6_DEVICE, Scope, Value};
use super::{Error, Kernel};

impl Reading {
    /// What is known of a single key.
    pub fn of(key: Key, ours: Option<Value>) -> Self {
        Self { ours: Vec::from_iter(ours.map(|value| (key, value))), ..Self::default() }
    }

    /// Adds what stands at `key`: our value, or else something foreign, which is kept only if it is in the way.
    pub(super) fn add(&mut self, key: Key, ours: Option<Value>, interest: &dyn Interest) {
        match ours {
            Some(value) => self.ours.push((key, value)),
            None if interest.is_in_the_way(&key) => self.foreign.push((key.clone(), key.to_string())),
            None => {}
        }
    }
}

impl Kernel {
    /// Returns the whole scope or an error, never a part.
    pub fn read(&mut self, scope: &Scope, interest: &dyn Interest) -> Result<Reading, Error> {
        match *scope {
            Scope::Class(Class::Gate) => self.read_gates(interest),
            Scope::Class(Class::NoArp) => Ok(self.read_no_arp(interest)),
            Scope::Class(Class::Link) => Ok(self.read_links(interest)),
            Scope::Class(Class::Sysctl) => Ok(self.read_sysctls(interest)),
            Scope::Class(Class::TunnelSource) => self.read_tunnel_source(interest),
            Scope::Class(Class::Mapping) => self.read_mappings(),
            Scope::Class(Class::Translator) => self.read_translator(),
            Scope::Class(Class::TranslatorPort) => self.read_translator_ports(),
            Scope::Class(Class::Filter) => self.read_filters(interest),
            Scope::Class(Class::Netfilter) => self.netfilter.read(self.devices.index(SRV6_DEVICE).ok()),
            Scope::Class(Class::Address) => Ok(self.read_addresses(interest)),
            Scope::Class(Class::Neighbor) => self.read_neighbors(interest),
            Scope::Class(Class::Label) => self.read_routes(None, None, interest),
            Scope::Class(Class::NextHop) => self.read_next_hops(interest),
            Scope::Class(Class::Rule) => self.read_rules(),
            Scope::Class(Class::Route) => {
                let mut reading = self.read_routes(Some(Family::Ipv4), None, interest)?;
                let ipv6 = self.read_routes(Some(Family::Ipv6), None, interest)?;
                reading.ours.extend(ipv6.ours);
                reading.foreign.extend(ipv6.foreign);
                reading.learned.extend(ipv6.learned);
                Ok(reading)
            }
            Scope::Table(family, table) => self.read_routes(Some(family), Some(table), interest),
            Scope::One(ref key) => self.read(&Scope::around(key), interest),
        }
    }

    /// Reads one key with no dump, where that can be done.
    pub fn read_cheaply(&mut self, key: &Key) -> Option<Reading> {
        let value = match key {
            Key::Route(route) => Some(self.read_winning_route(*route)?),
            Key::Mapping(ipv4) => self.program.mapping(*ipv4).map(|mapping| Value::Mapping(mapping.ipv6)),
            _ => return None,
        };
        Some(Reading::of(key.clone(), value))
    }
}

//! Devices on which whatever is sent arrives again. What a tunnel unwraps takes that way, so that it meets the firewall
//! and NAT like any packet from outside.

use std::sync::Arc;

use super::{Draft, derived_name};
use crate::api::DeviceName;
use crate::kernel::model::{
    Action, Family, FilterKey, Hook, Key, Link, LinkKind, Rule, Selector, Sysctl, VRF_RULE_PRIORITY, Value,
};

/// Such a device is never the narrow link.
const MTU: u32 = 65535;
const FILTER_PRIORITY: u16 = 60_000;

#[derive(Clone, Copy)]
pub(super) struct Vrf {
    pub name: DeviceName,
    pub index: u32,
    pub table: u32,
}

impl Draft<'_> {
    /// The families that this kernel has at all.
    pub(super) fn kernel_families(&mut self) -> impl Iterator<Item = Family> + use<> {
        let has_ipv6 = self.host.has_sysctl(Sysctl::Forwarding(Family::Ipv6));
        Family::BOTH.into_iter().filter(move |family| has_ipv6 || *family == Family::Ipv4)
    }

    pub(super) fn dummy(&mut self, name: DeviceName, master: Option<u32>) {
        self.own_link(name, Link { master, ..Link::new(LinkKind::Dummy, MTU) });
        if self.kernel_families().any(|family| family == Family::Ipv6) {
            self.sysctl(Sysctl::EnableIpv6(name));
        }
    }

    pub(super) fn reentry_device(&mut self, name: DeviceName, master: Option<u32>) {
        self.dummy(name, master);
        self.accept_any_source(name);
        let key = FilterKey { device: name, hook: Hook::Egress, priority: FILTER_PRIORITY, entry: 0 };
        self.filter(key, Selector::default(), &[Action::Redirect(name, Hook::Ingress)]);
    }

    /// Our device in a VRF. The kernel looks for the way of an error in the VRF of the packet's devices, so a tenant's
    /// tunnels must start and end on this one, and not on the core's.
    pub(super) fn vrf_port(&mut self, vrf: Vrf) -> DeviceName {
        let name = derived_name("fib-vpn", &vrf.table.to_string());
        self.reentry_device(name, Some(vrf.index));
        // When the VRF is deleted, its ports fall back into the main table.
        for family in self.kernel_families() {
            let rule = Rule { input_device: Some(name), ..Rule::new(family, VRF_RULE_PRIORITY + 1, Rule::BLACKHOLE) };
            self.share(Key::Rule(Arc::new(rule)), Value::Present);
        }
        name
    }

    /// Sends all that arrives on one of our devices to a table, and drops what has no route there.
    pub(super) fn route_arrivals(&mut self, device: DeviceName, table: u32) {
        for family in self.kernel_families() {
            let usual = Rule { input_device: Some(device), ..Rule::new(family, VRF_RULE_PRIORITY - 2, table) };
            let lookup = self.ahead_of_foreign_rules(usual);
            let drop = Rule { priority: lookup.priority + 1, table: Rule::BLACKHOLE, ..lookup.clone() };
            for rule in [lookup, drop] {
                self.share(Key::Rule(Arc::new(rule)), Value::Present);
            }
        }
    }
}

//! What other programs on the node can do to an object's packets: a firewall, tc filters, and forwarding turned off.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Draft;
use crate::api::{DeviceName, Reason};
use crate::kernel::model::{
    Action, Family, FilterKey, Hook, Ipv4Forwarding, Key, NetfilterHook, NetfilterRule, Reach, Selector, Sysctl, Value,
};

/// Just before our other filters.
const TEST_PRIORITY: u16 = 58_999;
const MAX_NAMED_DEVICES: usize = 5;

impl Draft<'_> {
    /// For packets that may come by any device. Whoever turned one of those off may have meant to, so it stays off.
    pub(super) fn forward(&mut self, families: impl IntoIterator<Item = Family>) {
        for family in families {
            self.sysctl(Sysctl::Forwarding(family));
            self.needs_firewall_open(NetfilterHook::Forward, family);
            if family == Family::Ipv4 {
                self.check_ipv4_forwarding();
            }
        }
    }

    pub(super) fn forward_from(&mut self, device: DeviceName, families: impl IntoIterator<Item = Family>) {
        for family in families {
            self.sysctl(Sysctl::Forwarding(family));
            self.needs_firewall_open(NetfilterHook::Forward, family);
            if let Some(device) = self.host.device(device).filter(|_| family == Family::Ipv4) {
                self.sysctl(Sysctl::ForwardFrom(device.name));
            }
        }
    }

    fn check_ipv4_forwarding(&mut self) {
        let Ipv4Forwarding { off, is_off_everywhere } = self.host.ipv4_forwarding();
        let Some(first) = off.first() else { return };
        let names: Vec<String> = off.iter().take(MAX_NAMED_DEVICES).map(DeviceName::to_string).collect();
        let advice = format!(
            "IPv4 that arrives on {} is not forwarded: where it should be, set the like of net.ipv4.conf.{first}.forwarding=1",
            names.join(", ")
        );
        if is_off_everywhere { self.fail(Reason::Mismatch, advice) } else { self.intent.advisories.push(advice) }
    }

    pub(super) fn needs_firewall_open(&mut self, hook: NetfilterHook, family: Family) {
        self.intent.advisories.extend(self.host.firewall().warnings(hook, family));
    }

    /// For packets that arrive on one of our devices, which is not where answers to them go.
    pub(super) fn needs_loose_firewall(&mut self) {
        for family in Family::BOTH {
            self.needs_firewall_open(NetfilterHook::Prerouting, family);
        }
    }

    pub(super) fn netfilter_rule(&mut self, rule: NetfilterRule) {
        self.share(Key::Netfilter(Arc::new(rule)), Value::Present);
    }

    /// Looks at each hook on which the claims so far have a filter that does more than count.
    pub(super) fn check_filters(&mut self) {
        let acting = self.intent.claims.iter().filter_map(|(key, claim)| match (key, &claim.value) {
            (Key::Filter(key), Some(Value::Filter(filter))) if filter.actions != [Action::Count] => {
                Some((key.device, key.hook))
            }
            _ => None,
        });
        for (device, hook) in BTreeSet::from_iter(acting) {
            let key = FilterKey { device, hook, priority: TEST_PRIORITY, entry: 0 };
            let reach = self.warn_if_not_first(key);
            // Nothing can be made to arrive on a device, so only the way out can be tested.
            if reach != Reach::First && hook == Hook::Egress {
                self.filter(key, Selector { to: Some(Reach::TEST_ADDRESS), ..Selector::default() }, &[Action::Drop]);
            }
            if reach == Reach::Bypassed {
                let advice = format_args!(
                    "another program's tc filter or tcx program on the {hook} of {device} takes every packet before Fibula's \
                     filters: keep it off that device, or have it return TC_ACT_UNSPEC"
                );
                self.fail(Reason::Shadowed, advice);
            }
        }
    }

    pub(super) fn warn_if_not_first(&mut self, key: FilterKey) -> Reach {
        let (reach, FilterKey { device, hook, .. }) = (self.host.is_reached(key), key);
        self.intent.advisories.extend((reach == Reach::Unknown).then(|| {
            format!(
                "another program's tc filter or tcx program runs before Fibula's filters on the {hook} of {device}: unless \
                 it returns TC_ACT_UNSPEC, they see no packet"
            )
        }));
        reach
    }
}

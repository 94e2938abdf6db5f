//! What the speaker and the agent tell each other about the table.

use ipnet::{IpNet, Ipv4Net};

use super::Speaker;
use super::rib::Effect;
use crate::net::ScopedAddress;
use crate::plan::NextHops;
use crate::subsystems::bgp::mapping;
use crate::subsystems::siit::Learned;

/// The best paths that have changed. One that is empty is no longer there.
#[derive(Default)]
pub struct Changes {
    pub mappings: Vec<(Ipv4Net, Option<Learned>)>,
    /// Each with its next hops.
    pub routes: Vec<(IpNet, NextHops)>,
    /// Every next hop in the table, if that list has changed.
    pub gateways: Option<Vec<ScopedAddress>>,
}

impl Speaker {
    pub(super) fn paths_changed(&mut self, prefix: IpNet, effect: Effect) {
        match (self.config.identity.mapping_side(prefix), effect) {
            (Some(ipv4), Effect::NewBest) => {
                let learned = self.rib.best(prefix).filter(|path| path.is_mapping).and_then(|path| {
                    let ipv6 = mapping::ipv6_side(ipv4, path.next_hop.address)?;
                    Some(Learned { ipv6, originator: path.originator, local_preference: path.local_preference() })
                });
                self.changed_mappings.insert(ipv4, learned);
            }
            (None, Effect::NewBest) => self.changed_routes.add(prefix),
            (None, Effect::Alternatives) if self.config.multipath > 1 => self.changed_routes.add(prefix),
            _ => {}
        }
        if effect == Effect::NewBest {
            self.tell_listeners(prefix);
        }
    }

    pub fn has_changes(&self) -> bool {
        !self.changed_mappings.is_empty()
            || !self.changed_routes.is_empty()
            || self.told_gateways != self.rib.gateway_revision
    }

    /// It takes at most `max_routes`, so that a full table is never copied whole and the sessions never wait long.
    pub fn take_changes(&mut self, max_routes: usize) -> Changes {
        let prefixes = std::iter::from_fn(|| self.changed_routes.pop_first()).take(max_routes);
        let has_new_gateways =
            std::mem::replace(&mut self.told_gateways, self.rib.gateway_revision) != self.told_gateways;
        Changes {
            routes: prefixes.map(|prefix| (prefix, self.rib.next_hops(prefix, self.config.multipath))).collect(),
            mappings: std::mem::take(&mut self.changed_mappings).into_iter().collect(),
            gateways: has_new_gateways.then(|| self.rib.gateways().collect()),
        }
    }

    /// A path counts only once its next hop has a cost, which is the metric of the route there.
    pub fn set_costs(&mut self, cost_of: impl Fn(ScopedAddress) -> Option<u32>) {
        self.looked_up_gateways = self.told_gateways;
        for (prefix, effect) in self.rib.set_costs(cost_of) {
            self.paths_changed(prefix, effect);
        }
    }
}

//! What the speaker and the agent tell each other about the table.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};

use super::Speaker;
use super::rib::Path;
use crate::subsystems::bgp::mapping;
use crate::subsystems::siit::Learned;

/// The best paths that have changed. None means that there is no longer one from a peer.
#[derive(Default)]
pub struct Changes {
    pub mappings: Vec<(Ipv4Net, Option<Learned>)>,
    /// Each with its next hop.
    pub routes: Vec<(IpNet, Option<IpAddr>)>,
    /// Every next hop in the table, if that list has changed.
    pub gateways: Option<Vec<IpAddr>>,
}

impl Speaker {
    pub(super) fn best_path_changed(&mut self, prefix: IpNet) {
        match self.config.identity.mapping_side(prefix) {
            Some(ipv4) => {
                let learned = self.rib.best(prefix).and_then(|path| {
                    let ipv6 = mapping::ipv6_side(ipv4, path.next_hop)?;
                    Some(Learned { ipv6, originator: path.originator, local_preference: path.local_preference() })
                });
                self.changed_mappings.insert(ipv4, learned);
            }
            None => _ = self.changed_routes.insert(prefix),
        }
        self.tell_listeners(prefix);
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
            routes: prefixes.map(|prefix| (prefix, self.rib.best(prefix).and_then(|path| path.gateway()))).collect(),
            mappings: std::mem::take(&mut self.changed_mappings).into_iter().collect(),
            gateways: has_new_gateways.then(|| self.rib.gateways().collect()),
        }
    }

    /// A path counts only once its next hop has a cost, which is the metric of the route there.
    pub fn set_costs(&mut self, cost_of: impl Fn(IpAddr) -> Option<u32>) {
        self.looked_up_gateways = self.told_gateways;
        for prefix in self.rib.set_costs(cost_of) {
            self.best_path_changed(prefix);
        }
    }

    /// Each route that covers `about` or lies within it, with its place among its prefix's paths. One whose next hop
    /// cannot be reached has no place.
    pub fn routes(&self, about: Option<IpNet>) -> Vec<(IpNet, Arc<Path>, Option<usize>)> {
        let is_wanted = |prefix: &IpNet| about.is_none_or(|about| about.contains(prefix) || prefix.contains(&about));
        self.rib
            .all()
            .filter(|(prefix, path, _)| !path.is_mapping && is_wanted(prefix))
            .map(|(prefix, path, place)| (prefix, path.clone(), place))
            .collect()
    }
}

//! Whether a relay has a way to the IPv6 side of each of its mappings.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net};

use crate::kernel::Kernel;
use crate::kernel::model::{Host, NAT64_IPV6, Packet, TRANSLATOR_DEVICE};
use crate::plan::RouteChanges;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Way {
    route: Option<IpNet>,
    works: bool,
}

#[derive(Default)]
pub(super) struct Servers {
    /// By the first address of the IPv6 side, so that a changed route finds the mappings within it.
    ways: BTreeMap<(Ipv6Addr, Ipv4Net), Way>,
    addresses: HashMap<Ipv4Net, Ipv6Addr>,
    unreachable: BTreeMap<Ipv4Net, Ipv6Addr>,
}

/// As a translated packet would be routed. `source` is any address in the translator's prefix.
fn look_up(server: Ipv6Addr, source: IpNet, kernel: &mut Kernel) -> Way {
    // Conntrack chooses the host.
    if server == NAT64_IPV6 {
        return Way { route: None, works: true };
    }
    let packet =
        Packet { source: Some(source.addr()), input_device: Some(TRANSLATOR_DEVICE), ..Packet::to(server.into()) };
    let Ok((key, route, _)) = kernel.route_for(&packet) else { return Way::default() };
    let mut devices = route.hops.iter().filter_map(|hop| hop.device).filter(|name| *name != TRANSLATOR_DEVICE);
    let has_link =
        route.hops.is_empty() || devices.any(|name| kernel.device(name).is_some_and(|device| device.has_carrier));
    Way { route: Some(key.destination), works: has_link && !key.is_fallback() }
}

impl Servers {
    pub fn is_reached(&self, ipv4: Ipv4Net) -> bool {
        self.addresses.contains_key(&ipv4) && !self.unreachable.contains_key(&ipv4)
    }

    /// There are mappings, and no way to any of them.
    pub fn is_cut_off(&self) -> bool {
        !self.unreachable.is_empty() && self.unreachable.len() == self.addresses.len()
    }

    pub fn unreachable(&self) -> &BTreeMap<Ipv4Net, Ipv6Addr> {
        &self.unreachable
    }

    pub fn mappings(&self) -> impl Iterator<Item = Ipv4Net> {
        self.ways.keys().map(|(_, ipv4)| *ipv4)
    }

    /// Adds, changes or removes a mapping, and says whether it has started or stopped being reached.
    pub fn set(&mut self, ipv4: Ipv4Net, server: Option<Ipv6Addr>, source: IpNet, kernel: &mut Kernel) -> bool {
        let was_reached = self.is_reached(ipv4);
        if let Some(old) = self.addresses.remove(&ipv4) {
            self.ways.remove(&(old, ipv4));
            self.unreachable.remove(&ipv4);
        }
        if let Some(server) = server {
            let way = look_up(server, source, kernel);
            self.ways.insert((server, ipv4), way);
            self.addresses.insert(ipv4, server);
            self.unreachable.extend((!way.works).then_some((ipv4, server)));
        }
        was_reached != self.is_reached(ipv4)
    }

    /// The mappings whose ways may be others now. For changes that name no route, one mapping stands for all that
    /// share its route.
    pub fn affected_by(&self, changes: &RouteChanges, source: IpNet, kernel: &mut Kernel) -> HashSet<Ipv4Net> {
        let [lowest, highest] = [Ipv4Net::default(), Ipv4Addr::BROADCAST.into()];
        let within = changes
            .prefixes
            .iter()
            .flat_map(|prefix| self.ways.range((prefix.network(), lowest)..=(prefix.broadcast(), highest)));
        let mut affected: HashSet<Ipv4Net> = within.map(|((_, ipv4), _)| *ipv4).collect();
        let mut has_changed: HashMap<Way, bool> = HashMap::new();
        for ((server, ipv4), way) in changes.has_unlisted.then_some(&self.ways).into_iter().flatten() {
            if *has_changed.entry(*way).or_insert_with(|| look_up(*server, source, kernel) != *way) {
                affected.insert(*ipv4);
            }
        }
        affected
    }
}

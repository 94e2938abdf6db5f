//! The routing table, and the decision process (RFC 4271, section 9.1.2, RFC 4456, section 9, and RFC 5065, section 5.3).

use std::cmp::Reverse;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::IpNet;
use smallvec::SmallVec;

use super::SessionId;
use crate::subsystems::bgp::config::Relation;
use crate::subsystems::bgp::wire::Attributes;

/// The LOCAL_PREF of what crosses an emergency session, which ranks below any other.
pub const LAST_RESORT: u32 = 1;

/// Who a path came from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sender {
    pub address: IpAddr,
    pub relation: Relation,
    /// A path from an earlier session than the peer's current one is stale.
    pub session: SessionId,
}

/// Every prefix of one UPDATE shares one of these.
#[derive(Clone, Debug)]
pub struct Path {
    /// None for our own.
    pub sender: Option<Sender>,
    /// The ORIGINATOR_ID, or else the router ID of whoever sent it.
    pub originator: Ipv4Addr,
    /// For a mapping this is its IPv6 side, and need not be reachable.
    pub next_hop: IpAddr,
    pub is_mapping: bool,
    pub attributes: Attributes,
}

impl Path {
    pub fn local_preference(&self) -> u32 {
        self.attributes.local_preference.unwrap_or(100)
    }

    pub fn peer(&self) -> Option<IpAddr> {
        self.sender.map(|sender| sender.address)
    }

    pub fn relation(&self) -> Option<Relation> {
        self.sender.map(|sender| sender.relation)
    }

    /// The address that packets would be sent to, if it is a route from a peer.
    pub fn gateway(&self) -> Option<IpAddr> {
        self.sender.filter(|_| !self.is_mapping).map(|_| self.next_hop)
    }

    fn says_the_same(&self, other: &Self) -> bool {
        (self.peer(), self.originator, self.next_hop, &self.attributes)
            == (other.peer(), other.originator, other.next_hop, &other.attributes)
    }
}

struct Gateway {
    paths: usize,
    /// None while it cannot be reached, or has not been looked up yet.
    cost: Option<u32>,
    /// The revision that brought it.
    revision: u64,
}

type Gateways = BTreeMap<IpAddr, Gateway>;
/// The best is first.
type Paths = SmallVec<[Arc<Path>; 2]>;

#[derive(Default)]
pub(super) struct Rib {
    table: BTreeMap<IpNet, Paths>,
    gateways: Gateways,
    /// Goes up whenever a gateway comes or goes.
    pub gateway_revision: u64,
    watched_asn: Option<u32>,
    /// How many paths lead through that AS: by peer, by gateway, and by whether they are a last resort.
    upstream_paths: HashMap<(IpAddr, IpAddr, bool), usize>,
}

fn cost(gateways: &Gateways, path: &Path) -> Option<u32> {
    path.gateway().map_or(Some(0), |gateway| gateways.get(&gateway)?.cost)
}

fn usable_first<'a>(gateways: &Gateways, paths: &'a Paths) -> Option<&'a Arc<Path>> {
    paths.first().filter(|path| cost(gateways, path).is_some())
}

fn is_different(before: Option<&Arc<Path>>, after: Option<&Arc<Path>>) -> bool {
    before.zip(after).map_or(before.is_some() != after.is_some(), |(before, after)| {
        !Arc::ptr_eq(before, after) && !before.says_the_same(after)
    })
}

impl Rib {
    pub fn best(&self, prefix: IpNet) -> Option<&Arc<Path>> {
        usable_first(&self.gateways, self.table.get(&prefix)?)
    }

    pub fn best_paths(&self) -> impl Iterator<Item = (IpNet, &Arc<Path>)> {
        self.table.iter().filter_map(|(prefix, paths)| Some((*prefix, usable_first(&self.gateways, paths)?)))
    }

    /// Every path, with its place among its prefix's. One that cannot be used has none.
    pub fn all(&self) -> impl Iterator<Item = (IpNet, &Arc<Path>, Option<usize>)> {
        self.table.iter().flat_map(move |(prefix, paths)| {
            paths
                .iter()
                .enumerate()
                .map(move |(place, path)| (*prefix, path, cost(&self.gateways, path).map(|_| place)))
        })
    }

    pub fn path(&self, prefix: IpNet, peer: IpAddr) -> Option<&Arc<Path>> {
        self.table.get(&prefix)?.iter().find(|path| path.peer() == Some(peer))
    }

    /// Sets or removes one peer's path, and says whether the best path is now a different one.
    pub fn set(&mut self, prefix: IpNet, peer: Option<IpAddr>, path: Option<Arc<Path>>) -> bool {
        if let Some(new) = &path {
            self.count(new, 1);
        }
        let mut entry = match self.table.entry(prefix) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => {
                return path.is_some_and(|only| {
                    usable_first(&self.gateways, entry.insert(smallvec::smallvec![only])).is_some()
                });
            }
        };
        let paths = entry.get_mut();
        let before = usable_first(&self.gateways, paths).cloned();
        let old = paths.iter().position(|other| other.peer() == peer).map(|at| paths.swap_remove(at));
        paths.extend(path);
        select(&self.gateways, paths);
        let has_changed = is_different(before.as_ref(), usable_first(&self.gateways, paths));
        if paths.is_empty() {
            entry.remove();
        }
        if let Some(old) = &old {
            self.count(old, -1);
        }
        has_changed
    }

    fn count(&mut self, path: &Path, step: isize) {
        let Some(address) = path.gateway() else { return };
        let gateway = self.gateways.entry(address).or_insert_with(|| {
            self.gateway_revision += 1;
            Gateway { paths: 0, cost: None, revision: self.gateway_revision }
        });
        gateway.paths = gateway.paths.saturating_add_signed(step);
        if gateway.paths == 0 {
            self.gateways.remove(&address);
            self.gateway_revision += 1;
        }
        if let Some(key) = self.upstream_path(path) {
            let count = self.upstream_paths.remove(&key).unwrap_or_default().saturating_add_signed(step);
            self.upstream_paths.extend((count > 0).then_some((key, count)));
        }
    }

    pub fn gateways(&self) -> impl Iterator<Item = IpAddr> {
        self.gateways.keys().copied()
    }

    /// Returns the prefixes whose best path is now a different one.
    pub fn set_costs(&mut self, cost_of: impl Fn(IpAddr) -> Option<u32>) -> Vec<IpNet> {
        let mut old_costs = BTreeMap::new();
        for (address, gateway) in &mut self.gateways {
            let old = std::mem::replace(&mut gateway.cost, cost_of(*address));
            old_costs.extend((old != gateway.cost).then_some((*address, old)));
        }
        let old_cost = |path: &Path| old_costs.get(&path.gateway()?).copied();
        let affected = (!old_costs.is_empty()).then(|| self.table.iter_mut()).into_iter().flatten();
        let affected = affected.filter(|(_, paths)| paths.iter().any(|path| old_cost(path).is_some()));
        let reselect = |(prefix, paths): (&IpNet, &mut Paths)| {
            let was_usable = |path: &&Arc<Path>| old_cost(path).unwrap_or_else(|| cost(&self.gateways, path)).is_some();
            let before = paths.first().filter(was_usable).cloned();
            select(&self.gateways, paths);
            is_different(before.as_ref(), usable_first(&self.gateways, paths)).then_some(*prefix)
        };
        affected.filter_map(reselect).collect()
    }

    fn upstream_path(&self, path: &Path) -> Option<(IpAddr, IpAddr, bool)> {
        path.attributes.as_path.hops_to(self.watched_asn?)?;
        Some((path.peer()?, path.gateway()?, path.local_preference() <= LAST_RESORT))
    }

    pub fn watch(&mut self, asn: Option<u32>) {
        if std::mem::replace(&mut self.watched_asn, asn) != asn {
            let mut upstream_paths = HashMap::new();
            for key in self.table.values().flatten().filter_map(|path| self.upstream_path(path)) {
                *upstream_paths.entry(key).or_default() += 1;
            }
            self.upstream_paths = upstream_paths;
        }
    }

    /// The peers that have a usable path through the watched AS, each with whether that is a last resort. A gateway that
    /// came after the revision `looked_up` has the benefit of the doubt.
    pub fn upstream_paths(&self, looked_up: u64) -> impl Iterator<Item = (IpAddr, bool)> {
        let is_usable = move |gateway: &IpAddr| {
            self.gateways.get(gateway).is_some_and(|gateway| gateway.cost.is_some() || gateway.revision > looked_up)
        };
        self.upstream_paths
            .keys()
            .filter(move |(_, gateway, _)| is_usable(gateway))
            .map(|(peer, _, is_last_resort)| (*peer, *is_last_resort))
    }
}

/// Puts the best usable path first. It works by elimination, because MED orders only some pairs, and comparing two at
/// a time would make the winner depend on the order of arrival.
fn select(gateways: &Gateways, paths: &mut Paths) {
    let usable = || paths.iter().enumerate().filter(|(_, path)| cost(gateways, path).is_some());
    let rank = |path: &Path| {
        (
            Reverse(path.local_preference()),
            path.sender.is_some(),
            path.attributes.as_path.length(),
            path.attributes.origin,
        )
    };
    let Some(top) = usable().map(|(_, path)| rank(path)).min() else { return };
    let finalists = || usable().filter(|(_, path)| rank(path) == top);
    let loses_on_med = |path: &Path| {
        let med = path.attributes.med.unwrap_or_default();
        med > 0
            && finalists().any(|(_, other)| {
                other.attributes.as_path.neighbor() == path.attributes.as_path.neighbor()
                    && other.attributes.med.unwrap_or_default() < med
            })
    };
    let tie_break = |path: &Path| {
        let is_inside = path.relation().is_none_or(Relation::is_inside);
        (is_inside, cost(gateways, path), path.originator, path.attributes.cluster_list.len(), path.peer())
    };
    if let Some((best, _)) = finalists().filter(|(_, path)| !loses_on_med(path)).min_by_key(|(_, path)| tie_break(path))
    {
        paths.swap(0, best);
    }
}

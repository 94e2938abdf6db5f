//! The routing table.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ipnet::IpNet;
use smallvec::SmallVec;

use super::decision;
use super::path::{LAST_RESORT, Path};
use crate::net::{PrefixMap, ScopedAddress};
use crate::plan::NextHops;

struct Gateway {
    paths: usize,
    /// None while it cannot be reached, or has not been looked up yet.
    cost: Option<u32>,
    /// The revision that brought it.
    revision: u64,
}

type Gateways = BTreeMap<ScopedAddress, Gateway>;

/// The best is first. Most prefixes have one, which then takes no allocation.
enum Paths {
    One([Arc<Path>; 1]),
    Many(Box<[Arc<Path>]>),
}

impl Default for Paths {
    fn default() -> Self {
        Self::Many(Box::default())
    }
}

impl Paths {
    fn all(&self) -> &[Arc<Path>] {
        match self {
            Self::One(paths) => paths,
            Self::Many(paths) => paths,
        }
    }

    /// Returns the path that the peer had.
    fn replace(&mut self, peer: Option<ScopedAddress>, path: Option<Arc<Path>>) -> Option<Arc<Path>> {
        let mut paths: SmallVec<[Arc<Path>; 4]> = self.all().into();
        let old = paths.iter().position(|other| other.peer() == peer).map(|at| paths.swap_remove(at));
        paths.extend(path);
        *self = match paths.as_slice() {
            [only] => Self::One([only.clone()]),
            many => Self::Many(many.into()),
        };
        old
    }

    fn select(&mut self, gateways: &Gateways) {
        if let Self::Many(paths) = self
            && let Some(best) = decision::best(paths, |path| cost(gateways, path))
        {
            paths.swap(0, best);
        }
    }
}

/// What a change to the table comes to for one prefix.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effect {
    None,
    /// The best path stays, but those that are as good may be others.
    Alternatives,
    NewBest,
}

#[derive(Default)]
pub(super) struct Rib {
    table: PrefixMap<Paths>,
    gateways: Gateways,
    /// Goes up whenever a gateway comes or goes.
    pub gateway_revision: u64,
    watched_asn: Option<u32>,
    /// How many paths lead through that AS: by peer, by gateway, and by whether they are a last resort.
    upstream_paths: HashMap<(ScopedAddress, ScopedAddress, bool), usize>,
}

fn cost(gateways: &Gateways, path: &Path) -> Option<u32> {
    path.gateway().map_or(Some(0), |gateway| gateways.get(&gateway)?.cost)
}

fn usable_first<'a>(gateways: &Gateways, paths: &'a Paths) -> Option<&'a Arc<Path>> {
    paths.all().first().filter(|path| cost(gateways, path).is_some())
}

fn effect(before: Option<&Arc<Path>>, after: Option<&Arc<Path>>) -> Effect {
    match (before, after) {
        (None, None) => Effect::None,
        (Some(before), Some(after)) if Arc::ptr_eq(before, after) || before.says_the_same(after) => {
            Effect::Alternatives
        }
        _ => Effect::NewBest,
    }
}

impl Rib {
    pub fn best(&self, prefix: IpNet) -> Option<&Arc<Path>> {
        usable_first(&self.gateways, self.table.get(prefix)?)
    }

    pub fn best_paths(&self) -> impl Iterator<Item = (IpNet, &Arc<Path>)> {
        self.table.iter().filter_map(|(prefix, paths)| Some((prefix, usable_first(&self.gateways, paths)?)))
    }

    /// The gateways of the best path and of those as good, at most `most` of them.
    pub fn next_hops(&self, prefix: IpNet, most: usize) -> NextHops {
        let paths = self.table.get(prefix).map_or(&[][..], Paths::all);
        if most == 1 || paths.len() == 1 {
            return self.best(prefix).and_then(|path| path.gateway()).into_iter().collect();
        }
        let mut next_hops = NextHops::new();
        for at in decision::equally_good(paths, |path| cost(&self.gateways, path)) {
            let gateway = paths.get(at).and_then(|path| path.gateway());
            next_hops.extend(gateway.filter(|gateway| next_hops.len() < most && !next_hops.contains(gateway)));
        }
        next_hops.sort_unstable();
        next_hops
    }

    /// The prefixes that follow `last`, each with its paths.
    pub fn after(&self, last: Option<IpNet>) -> impl Iterator<Item = (IpNet, &[Arc<Path>])> {
        self.table.after(last).map(|(prefix, paths)| (prefix, paths.all()))
    }

    pub fn is_usable(&self, path: &Path) -> bool {
        cost(&self.gateways, path).is_some()
    }

    pub fn path(&self, prefix: IpNet, peer: ScopedAddress) -> Option<&Arc<Path>> {
        self.table.get(prefix)?.all().iter().find(|path| path.peer() == Some(peer))
    }

    /// Sets or removes one peer's path.
    pub fn set(&mut self, prefix: IpNet, peer: Option<ScopedAddress>, path: Option<Arc<Path>>) -> Effect {
        match &path {
            Some(new) => self.count(new, 1),
            None if !self.table.contains(prefix) => return Effect::None,
            None => {}
        }
        let paths = self.table.get_or_default(prefix);
        let before = usable_first(&self.gateways, paths).cloned();
        let old = paths.replace(peer, path);
        paths.select(&self.gateways);
        let effect = effect(before.as_ref(), usable_first(&self.gateways, paths));
        if paths.all().is_empty() {
            self.table.remove(prefix);
        }
        if let Some(old) = &old {
            self.count(old, -1);
        }
        effect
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

    pub fn gateways(&self) -> impl Iterator<Item = ScopedAddress> {
        self.gateways.keys().copied()
    }

    /// Returns the prefixes that have a path whose cost has changed.
    pub fn set_costs(&mut self, cost_of: impl Fn(ScopedAddress) -> Option<u32>) -> Vec<(IpNet, Effect)> {
        let mut old_costs = BTreeMap::new();
        for (address, gateway) in &mut self.gateways {
            let old = std::mem::replace(&mut gateway.cost, cost_of(*address));
            old_costs.extend((old != gateway.cost).then_some((*address, old)));
        }
        let old_cost = |path: &Path| old_costs.get(&path.gateway()?).copied();
        let affected = (!old_costs.is_empty()).then(|| self.table.iter_mut()).into_iter().flatten();
        let affected = affected.filter(|(_, paths)| paths.all().iter().any(|path| old_cost(path).is_some()));
        let reselect = |(prefix, paths): (IpNet, &mut Paths)| {
            let was_usable = |path: &&Arc<Path>| old_cost(path).unwrap_or_else(|| cost(&self.gateways, path)).is_some();
            let before = paths.all().first().filter(was_usable).cloned();
            paths.select(&self.gateways);
            (prefix, effect(before.as_ref(), usable_first(&self.gateways, paths)))
        };
        affected.map(reselect).collect()
    }

    fn upstream_path(&self, path: &Path) -> Option<(ScopedAddress, ScopedAddress, bool)> {
        path.attributes.as_path.hops_to(self.watched_asn?)?;
        Some((path.peer()?, path.gateway()?, path.local_preference() <= LAST_RESORT))
    }

    pub fn watch(&mut self, asn: Option<u32>) {
        if std::mem::replace(&mut self.watched_asn, asn) != asn {
            let mut upstream_paths = HashMap::new();
            for key in self.table.iter().flat_map(|(_, paths)| paths.all()).filter_map(|path| self.upstream_path(path))
            {
                *upstream_paths.entry(key).or_default() += 1;
            }
            self.upstream_paths = upstream_paths;
        }
    }

    /// The peers that have a usable path through the watched AS, each with whether that is a last resort. A gateway that
    /// came after the revision `looked_up` has the benefit of the doubt.
    pub fn upstream_paths(&self, looked_up: u64) -> impl Iterator<Item = (ScopedAddress, bool)> {
        let is_usable = move |gateway: &ScopedAddress| {
            self.gateways.get(gateway).is_some_and(|gateway| gateway.cost.is_some() || gateway.revision > looked_up)
        };
        self.upstream_paths
            .keys()
            .filter(move |(_, gateway, _)| is_usable(gateway))
            .map(|(peer, _, is_last_resort)| (*peer, *is_last_resort))
    }
}

//! Choosing a path for each of this node's computed routes, in one pass over them all.

use std::collections::{BTreeMap, HashSet};

use super::load::{Flow, History, Load};
use super::network::LinkState;
use super::placement::Placement;
use super::route::{Context, Route};
use super::{Demand, Snapshot, Topology};
use crate::api::ComputedPath;
use crate::intent::PathChoice;
use crate::support::stable_hash;

#[derive(Default)]
pub struct Pathfinder {
    routes: BTreeMap<String, Route>,
    /// The paths of the last run, until their routes are known.
    pub inherited: Vec<ComputedPath>,
    history: History,
    /// None after the objects have changed.
    last_states: Option<Vec<LinkState>>,
}

impl Pathfinder {
    /// Call it whenever the routes or the topology have changed.
    pub fn follow(&mut self, demands: impl Iterator<Item = (String, Demand)>, topology: &Topology, node_name: &str) {
        let (mut old, mut tags) = (std::mem::take(&mut self.routes), HashSet::from([0]));
        let mut inherited: BTreeMap<_, _> = self.inherited.drain(..).map(|path| (path.route.clone(), path)).collect();
        for (name, demand) in demands {
            let first_choice = stable_hash(&format!("{node_name}/{name}")) as u16;
            let tag =
                (0..=u16::MAX).map(|step| first_choice.wrapping_add(step)).find(|tag| tags.insert(*tag)).unwrap_or(0);
            let known = old.remove(&name).filter(|_| !inherited.contains_key(&name));
            let first = inherited.remove(&name).unwrap_or(ComputedPath { route: name.clone(), ..Default::default() });
            let (placement, chosen) = match known {
                Some(route) => (route.placement, route.chosen),
                None => (Placement::restored(first), PathChoice::default()),
            };
            let links = topology.resolve(&placement.path.links);
            self.routes.insert(name, Route { demand, tag, placement, links, chosen, is_unpinned: true });
        }
        (self.history, self.last_states) = (History::default(), None);
    }

    pub fn is_idle(&self) -> bool {
        self.routes.is_empty()
    }

    pub fn tags(&self) -> impl Iterator<Item = u16> {
        self.routes.values().map(|route| route.tag)
    }

    pub fn tag_of(&self, route: &str) -> Option<u16> {
        self.routes.get(route).map(|route| route.tag)
    }

    pub fn paths(&self) -> impl Iterator<Item = &ComputedPath> {
        self.routes.values().map(|route| &route.placement.path).filter(|path| !path.links.is_empty())
    }

    pub fn choices(&self) -> impl Iterator<Item = (&str, &PathChoice)> {
        self.routes.iter().map(|(name, route)| (name.as_str(), &route.chosen))
    }

    /// The links as this node can use them. Linux cannot start a route with one of its own End.X SIDs, so a first
    /// link is of use only if the IGP takes it to the neighbour.
    fn link_states(snapshot: &Snapshot<'_>, from: Option<usize>) -> Vec<LinkState> {
        let (topology, mut states) = (snapshot.topology, snapshot.network.links(snapshot.topology));
        for (link, state) in states.iter_mut().enumerate().filter(|(link, _)| Some(topology.ends(*link).0) == from) {
            let way = topology.routers[topology.ends(link).1].any_sid.and_then(snapshot.leaves_by);
            let is_detour = way != Some(topology.links[link].device);
            state.fault = state.fault.or(is_detour.then_some("is not the kernel's way to the neighbour's SIDs"));
        }
        states
    }

    pub fn update(&mut self, snapshot: &Snapshot<'_>) {
        let Snapshot { topology, network, now, .. } = *snapshot;
        if !network.is_known() {
            return;
        }
        let from = topology.on_node(&network.node_name);
        let states = Self::link_states(snapshot, from);
        let has_changed = self.last_states.as_ref() != Some(&states);
        // With nothing measured, the outcome must not depend on the past, so that `apply` and an agent agree.
        let starts_afresh = has_changed && !network.is_measured();

        let remote: Vec<(&ComputedPath, Vec<usize>)> = (network.others().flat_map(|report| &report.paths))
            .filter_map(|path| Some((path, topology.resolve(&path.links)?)))
            .collect();
        let remote_flows =
            remote.iter().map(|(path, links)| Flow { links, bandwidth: path.bandwidth, rate: path.rate.unwrap_or(0) });
        let own_flows = self.routes.values().filter(|_| !starts_afresh).map(|route| route.flow(snapshot));
        let mut load = Load::new(&states, remote_flows.chain(own_flows), &mut self.history, now);
        let distances = from.map(|from| topology.graph.distances(from, |link| states[link].fault.is_none()));

        // The last to arrive is the first to be asked to leave, and new routes get what is left.
        let mut order: Vec<&mut Route> = self.routes.values_mut().collect();
        if network.is_measured() {
            order.sort_by(|first, second| second.placement.path.changed_at.cmp(&first.placement.path.changed_at));
        }
        for route in order {
            let flow = route.flow(snapshot);
            let weight = i128::from(flow.bandwidth.max(flow.rate));
            load.book(flow.links, if starts_afresh { 0 } else { -weight });
            let before = route.links.clone();
            let context =
                Context { snapshot, load: &load, remote: &remote, distances: distances.as_deref(), starts_afresh };
            route.chosen.problem = route.reconsider(from, &context).err();
            let weight = if route.links == before { weight } else { route.demand.bandwidth().into() };
            load.book(route.links.as_deref().unwrap_or_default(), weight);
        }
        self.last_states = Some(states);
    }
}

//! One computed route: from its request to its segments.

use std::net::Ipv6Addr;

use super::load::{Flow, Load};
use super::placement::{Move, MoveReason, Placement, Search};
use super::{Demand, Snapshot};
use crate::api::{ComputedPath, Problem, Reason};
use crate::intent::{PathChoice, Tunnel};

const MAX_SEGMENTS: usize = 32;

pub struct Route {
    pub demand: Demand,
    /// Its packets carry this, so that they can be counted.
    pub tag: u16,
    pub placement: Placement,
    /// Its path in today's topology.
    pub links: Option<Vec<usize>>,
    pub chosen: PathChoice,
    /// Its segments have to be worked out again.
    pub is_unpinned: bool,
}

/// What one pass has worked out for all routes.
pub struct Context<'a> {
    pub snapshot: &'a Snapshot<'a>,
    pub load: &'a Load<'a>,
    pub remote: &'a [(&'a ComputedPath, Vec<usize>)],
    pub distances: Option<&'a [Option<usize>]>,
    pub starts_afresh: bool,
}

fn no_path(message: impl std::fmt::Display) -> Problem {
    Problem::new(Reason::NoPath, message)
}

impl Route {
    pub fn flow(&self, snapshot: &Snapshot<'_>) -> Flow<'_> {
        let bandwidth = self.demand.bandwidth();
        let rate = (snapshot.rate_of)(self.tag).or(self.placement.path.rate).unwrap_or(bandwidth);
        Flow { links: self.links.as_deref().unwrap_or_default(), bandwidth, rate }
    }

    /// The routers at the two ends, and the SID that the path ends with.
    fn ends(&self, from: Option<usize>, snapshot: &Snapshot<'_>) -> Result<(usize, usize, Ipv6Addr), Problem> {
        let (Snapshot { topology, network, .. }, name) = (snapshot, &self.demand.request.to);
        let from = from.ok_or_else(|| no_path("this node has no SRv6Node with nodeName and links: create one"))?;
        let to = topology.named(name).ok_or_else(|| {
            no_path(format_args!(
                "path.to names {name}, which is no SRv6Node with a nodeName: create it, or correct the name"
            ))
        })?;
        if to == from {
            return Err(Problem::new(
                Reason::Mismatch,
                "path.to is this node itself: leave it out of the route's nodes",
            ));
        }
        let exit = topology.routers[to].exit(self.demand.families).ok_or_else(|| {
            no_path(format_args!("{name} has no one SID that unwraps this traffic: give it an End.DT46 with table 254"))
        })?;
        let report = network.report(&topology.routers[to].name);
        if network.is_measured() && !report.is_some_and(|report| report.exits.contains(&exit.to_string())) {
            return Err(no_path(format_args!(
                "{name} has not reported {exit} as installed: see its SRv6Node's status"
            )));
        }
        Ok((from, to, exit))
    }

    /// On an error it keeps the path that it has, so that its traffic does not leak onto another route.
    pub fn reconsider(&mut self, from: Option<usize>, context: &Context<'_>) -> Result<(), Problem> {
        let (snapshot, demand) = (context.snapshot, self.demand.clone());
        let (from, to, exit) = self.ends(from, snapshot)?;
        let avoided: Vec<usize> =
            demand.request.avoid.iter().filter_map(|name| snapshot.topology.named(name)).collect();
        let search = Search { snapshot, demand: &demand, load: context.load, from, to, avoided: &avoided };
        let next = self.next_move(&search, context)?;
        let has_moved = next.is_some();
        let links = next.as_ref().map(|next| &next.links).or(self.links.as_ref()).cloned().unwrap_or_default();
        // First, because a path that cannot be pinned must be neither reported nor booked.
        self.pin(&links, exit, has_moved, context)?;
        if let Some(next) = next {
            self.links = Some(links.clone());
            self.placement.make(next, snapshot);
        }
        let rate = (snapshot.rate_of)(self.tag);
        self.placement.refresh_figures(&search, &links, rate, has_moved);
        match demand.request.avoid.iter().find(|name| snapshot.topology.named(name).is_none()) {
            Some(name) => Err(Problem::new(
                Reason::Mismatch,
                format_args!("path.avoid names {name}, which is no SRv6Node: correct or remove it"),
            )),
            None => Ok(()),
        }
    }

    fn next_move(&mut self, search: &Search<'_>, context: &Context<'_>) -> Result<Option<Move>, Problem> {
        let (path, Snapshot { network, now, .. }) = (&self.placement.path, *context.snapshot);
        let afresh = || {
            context
                .starts_afresh
                .then(|| (MoveReason::Recomputed, "the objects or this node's links changed".to_owned()))
        };
        if let Some((why, message)) = search.reason_to_move(path, self.links.as_deref()).or_else(afresh) {
            let links = search.best().ok_or_else(|| {
                let (to, unusable) = (&search.demand.request.to, search.unusable_links(&[]).join(", "));
                let cause = if unusable.is_empty() { "check the SRv6Nodes' links" } else { &unusable };
                no_path(format_args!(
                    "no working links lead to {to} ({cause}): `fibula show topology` has their states"
                ))
            })?;
            return Ok(Some(Move { links, why, message }));
        }
        let current = self.links.as_deref().unwrap_or_default();
        if !network.is_current(now) {
            return Ok(self.placement.wait_out(None, 0, now));
        }
        let fewest_hops = context.distances.and_then(|distances| distances[search.to]).unwrap_or(0);
        let better = search.improvement(current, fewest_hops);
        let is_newer = |(other, links): &&(&ComputedPath, Vec<usize>)| {
            Placement::recency(other) > Placement::recency(path)
                && other.bandwidth > 0
                && context.load.bottleneck(current).is_some_and(|(link, _)| links.contains(&link))
        };
        let newer_paths = better.as_ref().map_or(0, |_| context.remote.iter().filter(is_newer).count());
        Ok(self.placement.wait_out(better, newer_paths, now))
    }

    fn pin(&mut self, links: &[usize], exit: Ipv6Addr, has_moved: bool, context: &Context<'_>) -> Result<(), Problem> {
        let Snapshot { topology, leaves_by, .. } = context.snapshot;
        let device = links.first().map(|first| topology.links[*first].device);
        let starts_right = |segments: &[Ipv6Addr]| segments.first().and_then(|first| leaves_by(*first)) == device;
        let kept = self.chosen.tunnel.as_ref().map(|tunnel| &tunnel.segments);
        let segments = match kept.filter(|kept| !has_moved && !self.is_unpinned && starts_right(kept)) {
            Some(kept) => kept.clone(),
            None => {
                let segments_for = |pins: &[usize]| -> Vec<Ipv6Addr> {
                    pins.iter().map(|link| topology.links[*link].sid.0).chain([exit]).collect()
                };
                let every_hop = segments_for(links.get(1..).unwrap_or_default());
                let fewest = segments_for(&topology.graph.pins(links, topology.graph.unaided_reach(links).max(1)));
                // The IGP may know better than to count hops, or may not have converged yet.
                self.is_unpinned = !starts_right(&fewest);
                if self.is_unpinned || self.demand.request.strict == Some(true) { every_hop } else { fewest }
            }
        };
        if segments.len() > MAX_SEGMENTS {
            self.is_unpinned = true;
            return Err(no_path(format_args!("the best path needs more than {MAX_SEGMENTS} segments: ask for less")));
        }
        let mtu = links.iter().filter_map(|link| context.load.states[*link].mtu).min();
        self.placement.path.segments = segments.iter().map(Ipv6Addr::to_string).collect();
        self.chosen.tunnel = Some(Tunnel { segments, mtu, tag: self.tag });
        Ok(())
    }
}

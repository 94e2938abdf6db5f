//! One route's path, and when to leave it.

use std::time::{Duration, Instant};

use super::load::{Headroom, Load};
use super::{Demand, Snapshot, TICK, settled_use};
use crate::api::{ComputedPath, rough_rate};
use crate::support::stable_hash;

/// How long a shorter path must have had room before a route goes back to it.
const RETURN_DELAY: Duration = Duration::from_secs(10);
/// How long a route waits for each later arrival from another node to leave a link that they have overbooked.
const DELAY_PER_NEWER_PATH: Duration = Duration::from_secs(3);
/// A change this soon after the last doubles the delay for the next.
const FLAP_WINDOW: Duration = Duration::from_secs(60);
const MAX_BACKOFF: u32 = 16;
const MAX_LISTED_LINKS: usize = 5;

/// The `reason` for a change. These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveReason {
    Placed,
    Edited,
    PathLost,
    Congestion,
    ShorterPath,
    Recomputed,
}

pub struct Move {
    pub links: Vec<usize>,
    pub why: MoveReason,
    pub message: String,
}

#[derive(Default)]
pub struct Placement {
    pub path: ComputedPath,
    /// The move that is being waited out, and since when it has been the better choice.
    pending: Option<(MoveReason, Instant)>,
    last_move: Option<Instant>,
    doublings: u32,
}

/// A route whose ends are known, among everyone else's traffic.
pub struct Search<'a> {
    pub snapshot: &'a Snapshot<'a>,
    pub demand: &'a Demand,
    pub load: &'a Load<'a>,
    pub from: usize,
    pub to: usize,
    pub avoided: &'a [usize],
}

impl Search<'_> {
    /// A route that asks for nothing fits anywhere.
    fn wanted(&self) -> i64 {
        self.demand.request.bandwidth.map_or(i64::MIN, |rate| rate.get() as i64)
    }

    fn room(&self, link: usize, headroom: Headroom) -> Option<i64> {
        self.load.room(link, headroom).filter(|_| !self.avoided.contains(&self.snapshot.topology.ends(link).1))
    }

    fn least_room(&self, path: &[usize]) -> i64 {
        self.load.bottleneck(path).map_or(i64::MAX, |(_, room)| room)
    }

    pub fn best(&self) -> Option<Vec<usize>> {
        self.snapshot.topology.graph.best(self.from, self.to, self.wanted(), |link| self.room(link, Headroom::ToStay))
    }

    /// The first links that the route cannot take, each with the reason. Faults come first.
    pub fn unusable_links(&self, own: &[usize]) -> Vec<String> {
        let (topology, states) = (self.snapshot.topology, self.load.states);
        let faulty = states.iter().enumerate().filter_map(|(link, state)| Some((link, state.fault?)));
        let working = (0..states.len()).filter(|link| states[*link].fault.is_none() && !own.contains(link));
        let unsuited = working.filter_map(|link| match self.room(link, Headroom::ToStay) {
            None => Some((link, "leads to a node in avoid")),
            Some(room) => (room < self.wanted()).then_some((link, "lacks the bandwidth")),
        });
        let describe = |(link, why): (usize, &str)| {
            format!("{} {why} on {}", topology.describe(link), topology.links[link].device)
        };
        faulty.chain(unsuited).take(MAX_LISTED_LINKS).map(describe).collect()
    }

    /// Why a route cannot stay where it is, whatever the load.
    pub fn reason_to_move(&self, path: &ComputedPath, links: Option<&[usize]>) -> Option<(MoveReason, String)> {
        let topology = self.snapshot.topology;
        let ends = links.and_then(|links| Some((topology.ends(*links.first()?).0, topology.ends(*links.last()?).1)));
        let Some((links, ends)) = links.zip(ends) else {
            return Some(match path.links.is_empty() {
                true => (MoveReason::Placed, "it is the route's first path".to_owned()),
                false => (MoveReason::PathLost, "a link of its last path was removed".to_owned()),
            });
        };
        let is_avoided = |link: &usize| self.avoided.contains(&topology.ends(*link).1);
        if ends != (self.from, self.to) || links.iter().any(is_avoided) || path.bandwidth != self.demand.bandwidth() {
            return Some((MoveReason::Edited, "the route was edited".to_owned()));
        }
        let fault = |link: &usize| Some(format!("{} {}", topology.describe(*link), self.load.states[*link].fault?));
        links.iter().find_map(fault).map(|fault| (MoveReason::PathLost, fault))
    }

    /// A path that is better than a working one. `fewest_hops` saves the search when none can be shorter.
    pub fn improvement(&self, current: &[usize], fewest_hops: usize) -> Option<Move> {
        let (wanted, topology) = (self.wanted(), self.snapshot.topology);
        if let Some((link, room)) = self.load.bottleneck(current).filter(|(_, room)| *room < wanted) {
            let links =
                self.best().filter(|best| self.least_room(best) >= wanted.min(room.saturating_add(wanted / 4)))?;
            let (room, asked) = (rough_rate(room.max(0) as u64), rough_rate(wanted as u64));
            let message = format!("{} had room for {room} of {asked}", topology.describe(link));
            return (links != current).then_some(Move { links, why: MoveReason::Congestion, message });
        }
        let has_room = |link: usize| self.room(link, Headroom::ToReturn).is_some_and(|room| room >= wanted);
        let shorter = (fewest_hops < current.len()).then(|| topology.graph.fewest_hops(self.from, self.to, has_room));
        let links = shorter.flatten().filter(|links| links.len() < current.len())?;
        Some(Move { links, why: MoveReason::ShorterPath, message: "a shorter path has room".to_owned() })
    }
}

impl Placement {
    pub fn restored(path: ComputedPath) -> Self {
        Self { path, ..Self::default() }
    }

    /// Of routes that have overbooked a link, the one that is greatest by this leaves first. Every node compares
    /// the same published values, so their clocks need not agree.
    pub fn recency(path: &ComputedPath) -> (&str, Option<&String>, &str) {
        (&path.changed_at, path.nodes.first(), &path.route)
    }

    /// Lets a move through once it has been the better choice for long enough.
    pub fn wait_out(&mut self, better: Option<Move>, newer_paths: usize, now: Instant) -> Option<Move> {
        self.pending.take_if(|(why, _)| better.as_ref().is_none_or(|better| better.why != *why));
        let better = better?;
        let backoff = 1 << self.doublings;
        let delay = match better.why {
            // Nodes differ by up to 3 s, so that they do not all take the same room at once.
            MoveReason::ShorterPath => {
                let node = self.path.nodes.first().map_or(0, stable_hash);
                RETURN_DELAY * backoff + Duration::from_secs(node % 4)
            }
            _ => TICK * backoff.min(4) - TICK / 2 + DELAY_PER_NEWER_PATH * newer_paths.min(5) as u32,
        };
        (now - self.pending.get_or_insert((better.why, now)).1 >= delay).then_some(better)
    }

    pub fn make(&mut self, Move { links, why, message }: Move, snapshot: &Snapshot<'_>) {
        let topology = snapshot.topology;
        let sids: Vec<String> = links.iter().map(|link| topology.links[*link].sid.to_string()).collect();
        let routers = links
            .iter()
            .take(1)
            .map(|link| topology.ends(*link).0)
            .chain(links.iter().map(|link| topology.ends(*link).1));
        self.path.nodes = routers.map(|router| topology.routers[router].name.clone()).collect();
        self.pending = None;
        if sids != self.path.links {
            let is_networks_doing =
                matches!(why, MoveReason::Congestion | MoveReason::ShorterPath | MoveReason::PathLost);
            let is_flapping = is_networks_doing
                && self.last_move.is_some_and(|last| snapshot.now - last < FLAP_WINDOW * (1 << self.doublings));
            self.doublings = if is_flapping { (self.doublings + 1).min(MAX_BACKOFF.ilog2()) } else { 0 };
            self.last_move = is_networks_doing.then_some(snapshot.now);
            (self.path.links, self.path.reason, self.path.message) = (sids, format!("{why:?}"), message);
            self.path.changed_at = format!("{:.3}", snapshot.wall_clock);
        }
    }

    /// Brings the reported figures up to date, if they are materially wrong.
    pub fn refresh_figures(&mut self, search: &Search<'_>, links: &[usize], rate: Option<u64>, is_forced: bool) {
        let (path, bandwidth) = (&mut self.path, search.demand.bandwidth());
        let bottleneck = search.load.bottleneck(links).map(|(link, room)| (link, room.max(0) as u64));
        let scale = bottleneck.and_then(|(link, _)| search.load.states[link].capacity).unwrap_or(u64::MAX);
        let is_wrong = |(_, free): (usize, u64)| {
            path.free.is_none_or(|old| (old < bandwidth) != (free < bandwidth) || old.abs_diff(free) > scale / 5)
        };
        // A shortage that is about to be left behind is not worth a report.
        let is_leaving = matches!(self.pending, Some((MoveReason::Congestion, _)));
        if is_forced || (!is_leaving && bottleneck.is_none_or(is_wrong)) {
            let described = bottleneck.map(|(link, free)| (search.snapshot.topology.describe(link), free));
            (path.bottleneck, path.free) = described.unzip();
        }
        path.unusable_links = search.unusable_links(links);
        path.rate = rate.map(|rate| settled_use(path.rate.unwrap_or(0), rate, scale)).or(path.rate);
        (path.bandwidth, path.measured) = (bandwidth, search.snapshot.network.is_measured());
    }
}

//! The other nodes' reports, and how far they can be believed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::Topology;
use crate::api::SRv6Report;
use crate::kube::{Heartbeat, Seen};

/// A report takes up to 600 ms to be written. If ours takes longer to come back, then others' are late too.
const MAX_ECHO_DELAY: Duration = Duration::from_millis(700);
/// How long the other nodes get to write their reports again after an outage, which is any echo that took this long.
const RECOVERY_TIME: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub enum NetworkUpdate {
    Reports(Seen<(String, SRv6Report)>),
    Heartbeats(Seen<Option<Heartbeat>>),
}

/// What is known of one direction of a link.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinkState {
    /// Why it cannot be used.
    pub fault: Option<&'static str>,
    pub capacity: Option<u64>,
    pub used: u64,
    pub mtu: Option<u32>,
}

#[derive(Default)]
pub struct Network {
    /// None when running from files.
    cluster: Option<Cluster>,
    pub node_name: String,
    /// What this node says of itself, which is newer than what the API server has.
    pub own: SRv6Report,
}

#[derive(Default)]
struct Cluster {
    reports: Option<HashMap<String, SRv6Report>>,
    /// By node: its latest renewal, and when that runs out.
    heartbeats: Option<HashMap<String, (i64, Instant)>>,
    /// When this node's own heartbeat last came back. Others' run out by this clock, which stops in an outage.
    heard_self: Option<Instant>,
    /// Since when a change to this node's own report has been on its way.
    unechoed: Option<Instant>,
    recovered: Option<Instant>,
    /// Whether the watch of the reports, and that of the heartbeats, is failing.
    is_failing: [bool; 2],
}

impl Network {
    pub fn in_cluster() -> Self {
        Self { cluster: Some(Cluster::default()), ..Self::default() }
    }

    pub fn is_measured(&self) -> bool {
        self.cluster.is_some()
    }

    pub fn is_known(&self) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.reports.is_some() && cluster.heartbeats.is_some())
    }

    /// For when the watches stop.
    pub fn forget_others(&mut self) {
        self.cluster = self.cluster.take().map(|_| Cluster::default());
    }

    /// Whether the reports are fresh enough to move a working path for.
    pub fn is_current(&self, now: Instant) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| {
            cluster.is_failing == [false; 2]
                && cluster.recovered.is_none_or(|since| now - since > RECOVERY_TIME)
                && cluster.unechoed.is_none_or(|since| now - since <= MAX_ECHO_DELAY)
        })
    }

    pub fn set_own(&mut self, report: SRv6Report, now: Instant) {
        if let Some(cluster) = &mut self.cluster {
            let is_echoed = cluster.reports.as_ref().and_then(|reports| reports.get(&self.node_name)) == Some(&report);
            cluster.unechoed = cluster.unechoed.or((report != self.own).then_some(now)).filter(|_| !is_echoed);
        }
        self.own = report;
    }

    pub fn take(&mut self, update: NetworkUpdate, now: Instant) {
        let Some(cluster) = &mut self.cluster else { return };
        if cluster.is_failing != [false; 2] {
            cluster.recovered = Some(now);
        }
        match update {
            NetworkUpdate::Reports(Seen::All(all)) => {
                (cluster.reports, cluster.unechoed) = (Some(all.into_iter().collect()), None);
            }
            NetworkUpdate::Reports(Seen::Put((node, report))) => {
                if cluster.unechoed.take_if(|_| node == self.node_name).is_some_and(|since| now - since > RECOVERY_TIME)
                {
                    cluster.recovered = Some(now);
                }
                cluster.reports.as_mut().map(|reports| reports.insert(node, report));
            }
            NetworkUpdate::Reports(Seen::Deleted { name: node, .. }) => {
                _ = cluster.reports.as_mut().map(|reports| reports.remove(&node))
            }
            NetworkUpdate::Reports(Seen::Failing(failure)) => cluster.is_failing[0] = failure.is_some(),
            NetworkUpdate::Heartbeats(Seen::All(all)) => {
                cluster.heartbeats.get_or_insert_default();
                cluster.heard_self.get_or_insert(now);
                for heartbeat in all.into_iter().flatten() {
                    cluster.beat(heartbeat, &self.node_name, now);
                }
            }
            NetworkUpdate::Heartbeats(Seen::Put(Some(heartbeat))) => cluster.beat(heartbeat, &self.node_name, now),
            NetworkUpdate::Heartbeats(Seen::Put(None) | Seen::Deleted { .. }) => {}
            NetworkUpdate::Heartbeats(Seen::Failing(failure)) => cluster.is_failing[1] = failure.is_some(),
        }
    }

    pub fn report(&self, node: &str) -> Option<&SRv6Report> {
        if node == self.node_name { Some(&self.own) } else { self.cluster.as_ref()?.reports.as_ref()?.get(node) }
    }

    fn is_stale(&self, node: &str) -> bool {
        node != self.node_name
            && self.cluster.as_ref().is_some_and(|cluster| {
                let expiry = cluster.heartbeats.as_ref().and_then(|heartbeats| Some(heartbeats.get(node)?.1));
                expiry <= cluster.heard_self
            })
    }

    /// The reports of the other nodes that are alive.
    pub fn others(&self) -> impl Iterator<Item = &SRv6Report> {
        let all = self.cluster.iter().flat_map(|cluster| cluster.reports.iter().flatten());
        all.filter(|(node, _)| **node != self.node_name && !self.is_stale(node)).map(|(_, report)| report)
    }

    /// The state of each of the topology's links.
    pub fn links(&self, topology: &Topology) -> Vec<LinkState> {
        let mut states: Vec<LinkState> = (topology.links.iter())
            .map(|link| LinkState {
                fault: self.is_measured().then_some("has not been reported"),
                capacity: link.capacity.map(crate::api::Rate::get),
                ..LinkState::default()
            })
            .collect();
        // By pair of routers: whether any link from the first to the second works, as far as the first can tell.
        let mut works: HashMap<(usize, usize), bool> = HashMap::new();
        for (router, name) in topology.routers.iter().map(|router| &router.name).enumerate() {
            let is_stale = self.is_stale(name);
            for reported in self.report(name).into_iter().flat_map(|report| &report.links) {
                let link = topology.link_with(&reported.sid).filter(|link| topology.ends(*link).0 == router);
                let Some(link) = link else { continue };
                *works.entry(topology.ends(link)).or_default() |= reported.up || is_stale;
                states[link] = LinkState {
                    fault: if is_stale { Some("is no longer reported") } else { (!reported.up).then_some("is down") },
                    capacity: states[link].capacity.or(reported.capacity),
                    used: reported.used,
                    mtu: Some(reported.mtu),
                };
            }
        }
        for (link, state) in states.iter_mut().enumerate() {
            let (from, to) = topology.ends(link);
            state.fault = state.fault.or((works.get(&(to, from)) == Some(&false)).then_some("is down"));
        }
        states
    }
}

impl Cluster {
    fn beat(&mut self, heartbeat: Heartbeat, own_name: &str, now: Instant) {
        let Some(heartbeats) = &mut self.heartbeats else { return };
        let Some(age) = heartbeat.age_after(heartbeats.get(&heartbeat.node).map(|(renewed, _)| *renewed)) else {
            return;
        };
        if heartbeat.node == own_name
            && let Some(before) = self.heard_self.replace(now).filter(|before| now - *before > heartbeat.lasts / 2)
        {
            // Nobody could be heard meanwhile, so that time counts against nobody.
            for (_, expiry) in heartbeats.values_mut() {
                *expiry += now - before;
            }
        }
        let expiry = (now + heartbeat.lasts).checked_sub(age).unwrap_or(now);
        heartbeats.insert(heartbeat.node, (heartbeat.renewed, expiry));
    }
}

//! One change that has not yet been shown to leave the API server in reach, and how to undo it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::api::{Object, ObjectId};
use crate::kernel::model::{Change, Key, LearnedTarget, Value};
use crate::plan::{Delta, LearnedRoutes, SelectedObjects};

/// How long peers get to act on an edit before the server is asked.
const PEER_DELAY: Duration = Duration::from_secs(3);
/// How long an undo gets to bring the server back. A balancer may have to notice, or a peer to take a session again.
const SHORT_UNDO: Duration = Duration::from_secs(3);
const LONG_UNDO: Duration = Duration::from_secs(20);
const PEER_UNDO: Duration = Duration::from_secs(90);
/// How long a restarted speaker keeps the routes of a peer that does not come back, unless its timers say otherwise.
const KEPT_ROUTES: Duration = Duration::from_secs(120);
const HEAD_START: Duration = Duration::from_secs(6);
const FIRST_REPEATED_UNDO: Duration = Duration::from_secs(30);
const FIRST_RETRY: Duration = Duration::from_secs(60);
const MAX_RETRIES: u32 = 3;

/// The part of the planner that an undo acts on.
pub struct Desired<'a> {
    pub objects: &'a mut SelectedObjects,
    pub delta: &'a mut Delta,
    pub routes: &'a mut LearnedRoutes,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    /// Another version of an object applies here, or none does any more.
    Edit(ObjectId),
    /// A Secret has other contents. They are never part of the trial, which may be written to disk.
    Secret(String),
    /// An object changed the kernel with no edit, as when its device came up.
    Change(ObjectId),
    /// What an earlier run left was removed.
    Orphans,
    Learned(IpNet),
    /// The route to the IPv4 side of a learned mapping.
    LearnedMapping(IpNet),
}

/// How much a change has to do with the way to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Suspicion {
    Remote,
    Possible,
    Likely,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    InForce,
    /// It waits for the server to come back.
    Undone,
    /// Undone, and waiting for its turn to be tried again.
    Queued,
    RolledBack,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trial {
    pub subject: Subject,
    pub phase: Phase,
    pub suspicion: Suspicion,
    /// For an edit, the version to go back to.
    pub earlier: Option<Arc<Object>>,
    /// The version on trial.
    pub tried: Option<Arc<Object>>,
    /// The earlier version is not known, so what an earlier run left stands for it.
    pub keeps_orphans: bool,
    /// It is about peers, and the way to the server may depend on them.
    pub needs_peers: bool,
    /// How long it must have been in force to pass, because a session that it has cut keeps its routes for a while.
    #[serde(default, skip_serializing_if = "Duration::is_zero")]
    pub min_age: Duration,
    /// It is to be rolled back although the server answers.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_harmful: bool,
    /// What each key held before.
    #[serde(serialize_with = "as_pairs", deserialize_with = "from_pairs")]
    pub before: BTreeMap<Key, Option<Value>>,
    /// How many outages have ended while it was undone.
    pub outages: u32,
    /// How often undoing it has not brought the server back.
    pub useless_undos: u32,
    /// How often it has been tried again since it was first rolled back.
    pub retries: u32,
    /// When it entered its phase.
    #[serde(skip, default = "Instant::now")]
    pub since: Instant,
    /// Only a probe that starts at this time or later can confirm it.
    #[serde(skip, default = "Instant::now")]
    pub verify_after: Instant,
}

fn as_pairs<S: Serializer>(map: &BTreeMap<Key, Option<Value>>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(map)
}

fn from_pairs<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<Key, Option<Value>>, D::Error> {
    Vec::deserialize(deserializer).map(BTreeMap::from_iter)
}

impl fmt::Display for Subject {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Edit(id) => write!(formatter, "the edit to {id}"),
            Self::Secret(name) => write!(formatter, "the change to the Secret {name}"),
            Self::Change(id) => write!(formatter, "the last change for {id}"),
            Self::Orphans => write!(formatter, "the removal of what deleted objects left"),
            Self::Learned(prefix) | Self::LearnedMapping(prefix) => write!(formatter, "the learned route to {prefix}"),
        }
    }
}

impl Subject {
    pub fn of(change: &Change) -> Self {
        match (&change.cause, &change.key) {
            (Some(cause), Key::Route(route)) if cause.is_learned_owner() => {
                let mut values = change.before.iter().chain(&change.after);
                match values.any(|value| matches!(value, Value::Route(route) if route.group.is_some())) {
                    true => Self::Learned(route.destination),
                    false => Self::LearnedMapping(route.destination),
                }
            }
            (Some(cause), _) => Self::Change(cause.id.clone()),
            (None, _) => Self::Orphans,
        }
    }

    pub fn object(&self) -> Option<&ObjectId> {
        match self {
            Self::Edit(id) | Self::Change(id) => Some(id),
            Self::Secret(_) | Self::Orphans | Self::Learned(_) | Self::LearnedMapping(_) => None,
        }
    }

    fn talks_to_peers(&self) -> bool {
        matches!(self, Self::Secret(_)) || matches!(self, Self::Edit(id) if id.kind.talks_to_peers())
    }
}

impl Trial {
    pub fn new(subject: Subject, tried: Option<Arc<Object>>, now: Instant) -> Self {
        let mut trial = Self {
            suspicion: Suspicion::Remote,
            subject,
            phase: Phase::InForce,
            earlier: None,
            tried,
            keeps_orphans: false,
            needs_peers: false,
            min_age: Duration::ZERO,
            is_harmful: false,
            before: BTreeMap::new(),
            outages: 0,
            useless_undos: 0,
            retries: 0,
            since: now,
            verify_after: now,
        };
        trial.enter(Phase::InForce, now);
        trial
    }

    pub fn given(self, way_needs_peers: bool) -> Self {
        let needs_peers = way_needs_peers && self.subject.talks_to_peers();
        Self { needs_peers, suspicion: if needs_peers { Suspicion::Possible } else { self.suspicion }, ..self }
    }

    pub fn is_edit(&self) -> bool {
        matches!(self.subject, Subject::Edit(_) | Subject::Secret(_))
    }

    pub fn enter(&mut self, phase: Phase, now: Instant) {
        let delay = if self.subject.talks_to_peers() { PEER_DELAY } else { Duration::ZERO };
        (self.phase, self.since, self.verify_after, self.is_harmful) = (phase, now, now + delay, false);
    }

    /// Keeps it on trial until a session that it has cut just now would have ended.
    pub fn outlast(&mut self, hold_time: Duration, now: Instant) {
        self.min_age = self.min_age.max(now - self.since + hold_time + Duration::from_secs(1));
        self.needs_peers = true;
    }

    /// Whether a probe that started then, and reached the server, ends it. If it is too young, another follows.
    pub fn passes(&mut self, started: Instant, has_lost_all_peers: bool) -> bool {
        if self.phase != Phase::InForce || self.verify_after > started || self.is_harmful {
            return false;
        }
        self.verify_after = started + PEER_DELAY;
        // With no session, as after a restart, the server is reached by routes that may only be kept.
        let kept_for = if has_lost_all_peers { KEPT_ROUTES } else { Duration::ZERO };
        self.min_age.is_zero() || started >= self.since + self.min_age + kept_for
    }

    /// Whether a failed probe should undo it. Once that has not helped, the server is probably away by itself. A likely
    /// cause is still undone now and then, or the node would stay cut off when the server is back.
    pub fn is_undo_due(&self, now: Instant) -> bool {
        let Some(repeats) = self.useless_undos.checked_sub(1) else { return true };
        (self.suspicion == Suspicion::Likely || self.needs_peers)
            && now >= self.since + FIRST_REPEATED_UNDO * (1 << repeats.min(4))
    }

    /// Whether less likely causes should stay in force, because undoing this one may yet be enough.
    pub fn comes_first(&self, now: Instant) -> bool {
        match self.phase {
            Phase::InForce => self.is_undo_due(now),
            phase => phase == Phase::Undone && now < self.since + HEAD_START,
        }
    }

    pub fn has_undo_failed(&self, now: Instant) -> bool {
        let patience = match self.suspicion {
            _ if self.needs_peers => PEER_UNDO,
            Suspicion::Remote | Suspicion::Possible if !self.is_edit() => SHORT_UNDO,
            _ => LONG_UNDO,
        };
        now >= self.since + patience
    }

    /// When to try again what was rolled back. A change that nobody made may only have come too early, as before a
    /// switch's port forwards. An edit may have needed the same one on the peer, which has it by `stranded_at`.
    pub fn retry_time(&self, stranded_at: Option<Instant>) -> Option<Instant> {
        let has_retries =
            self.retries < MAX_RETRIES || matches!(self.subject, Subject::Learned(_) | Subject::LearnedMapping(_));
        match self.phase {
            Phase::RolledBack if self.is_edit() => stranded_at.filter(|_| self.subject.talks_to_peers()),
            Phase::RolledBack if has_retries => {
                Some(self.since + FIRST_RETRY * 4_u32.pow(self.retries.min(MAX_RETRIES)))
            }
            _ => None,
        }
    }

    /// The prefix, if this is about a route in the table of learned ones.
    pub fn learned_route(&self) -> Option<IpNet> {
        if let Subject::Learned(prefix) = self.subject { Some(prefix) } else { None }
    }

    pub fn undo(&self, desired: &mut Desired<'_>) {
        if let Subject::Edit(id) = &self.subject {
            desired.objects.hold(id, self.earlier.clone());
        }
        for (key, value) in &self.before {
            match (self.learned_route(), value) {
                (Some(prefix), Some(Value::Route(route))) => desired.routes.pin(prefix, LearnedTarget::of(route)),
                (Some(prefix), _) => desired.routes.pin(prefix, None),
                (None, _) => desired.delta.pin(key.clone(), value.clone()),
            }
        }
    }

    pub fn give_up_undo(&mut self, desired: &mut Desired<'_>, now: Instant) {
        self.reinstate(desired);
        self.enter(Phase::InForce, now);
        self.useless_undos = self.useless_undos.saturating_add(1);
    }

    pub fn reinstate(&self, desired: &mut Desired<'_>) {
        if self.phase == Phase::InForce {
            return;
        }
        if let Subject::Edit(id) = &self.subject {
            desired.objects.release(id);
        }
        for key in self.before.keys() {
            match self.learned_route() {
                Some(prefix) => desired.routes.unpin(prefix),
                None => desired.delta.unpin(key.clone(), self.tried.clone()),
            }
        }
    }
}

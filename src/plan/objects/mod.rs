//! Which objects apply to this node, and keeping their claims in the delta current.

mod answers;
mod inputs;
mod reservations;
mod update;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use self::answers::{Answers, RecordedAnswer};
use self::inputs::InputTable;
use self::reservations::Reservations;
use crate::api::{BGPSpeakerSpec, Kind, Node, Object, ObjectId, Problem, Reason, Spec};
use crate::intent::{InputKey, Inputs, Intent, MatchTables, Reservation};
use crate::kernel::model::{ForeignRule, Key};
use crate::plan::packed::PackedMap;

#[derive(Default)]
struct Versions {
    /// None once it has been deleted.
    latest: Option<Arc<Object>>,
    /// The newest version that was valid. This is the one that counts.
    good: Option<Arc<Object>>,
    /// The version that holds reservations, if it applies here.
    selected: Option<Arc<Object>>,
    installed: Option<Installed>,
}

/// What one version of an object has put into the delta.
struct Installed {
    object: Arc<Object>,
    /// Sorted.
    keys: Box<[Key]>,
    /// None if the object has nothing to say but its claims, as is so for most.
    details: Option<Box<Details>>,
}

#[derive(Default, PartialEq)]
struct Details {
    /// Sorted.
    asked: Box<[RecordedAnswer]>,
    /// Its claims have moved into the delta.
    intent: Intent,
}

impl Installed {
    fn asked(&self) -> &[RecordedAnswer] {
        self.details.as_ref().map_or(&[], |details| &details.asked)
    }

    fn inputs(&self) -> &[InputKey] {
        self.intent().map_or(&[], |intent| &intent.inputs)
    }

    fn intent(&self) -> Option<&Intent> {
        Some(&self.details.as_ref()?.intent)
    }
}

/// An object that concerns this node, and any problem that its intent has.
pub struct ObjectState<'a> {
    pub object: &'a Object,
    pub problem: Option<Problem>,
    pub needs_agent: Option<&'static str>,
    pub advisories: &'a [String],
}

/// How often objects of one kind have come, gone or changed.
#[derive(Clone, Copy, Default)]
struct Revisions {
    on_this_node: u64,
    anywhere: u64,
}

#[derive(Default)]
pub struct SelectedObjects {
    node: Node,
    has_agent: bool,
    by_id: PackedMap<ObjectId, Versions>,
    reservations: Reservations,
    answers: Answers,
    inputs: InputTable,
    /// These two are as of the last asking.
    local_addresses: BTreeSet<IpAddr>,
    foreign_rules: Arc<[ForeignRule]>,
    held: BTreeMap<ObjectId, Option<Arc<Object>>>,
    /// Invalid, with no good version known, and perhaps meant for this node.
    never_valid: BTreeSet<ObjectId>,
    to_select: BTreeSet<ObjectId>,
    to_describe: BTreeSet<ObjectId>,
    revision: u64,
    revisions_by_kind: BTreeMap<Kind, Revisions>,
    /// The objects with a `match` that apply here.
    steered: BTreeSet<ObjectId>,
    has_steering_changed: bool,
    match_tables: MatchTables,
}

impl SelectedObjects {
    pub fn new(has_agent: bool) -> Self {
        Self { has_agent, ..Self::default() }
    }

    /// A command that makes one pass has none, so no probe or protocol runs.
    pub fn has_agent(&self) -> bool {
        self.has_agent
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Says whether that changed anything.
    pub fn set_node(&mut self, node: Node) -> bool {
        let has_changed = node != self.node;
        if (&node.name, &node.labels) != (&self.node.name, &self.node.labels) {
            self.to_select.extend(self.by_id.keys().cloned());
        }
        self.node = node;
        has_changed
    }

    /// Says whether that changed anything.
    pub fn put(&mut self, object: Object) -> bool {
        let id = object.id.clone();
        let versions = self.by_id.get_or_default(id.clone());
        if versions.latest.as_deref() == Some(&object) {
            return false;
        }
        let object = Arc::new(object);
        if object.spec.is_ok() {
            versions.good = Some(object.clone());
        }
        versions.latest = Some(object);
        self.to_select.insert(id);
        true
    }

    /// The version that counts of each object of a kind, on whichever node.
    pub fn valid(&self, kind: Kind) -> impl Iterator<Item = &Object> {
        self.of_kind(kind).filter_map(|(id, versions)| self.held.get(id).unwrap_or(&versions.good).as_deref())
    }

    /// Says whether that changed anything.
    pub fn delete(&mut self, id: &ObjectId) -> bool {
        let Some(versions) = self.by_id.get_mut(id).filter(|versions| versions.latest.is_some()) else { return false };
        (versions.latest, versions.good) = (None, None);
        self.to_select.insert(id.clone());
        true
    }

    /// Keeps this version selected, or none, whatever the object and the node's labels say.
    pub fn hold(&mut self, id: &ObjectId, version: Option<Arc<Object>>) {
        self.by_id.get_or_default(id.clone());
        self.held.insert(id.clone(), version);
        self.to_select.insert(id.clone());
    }

    pub fn release(&mut self, id: &ObjectId) {
        self.to_select.extend(self.held.remove_entry(id).map(|(id, _)| id));
    }

    pub fn latest(&self, id: &ObjectId) -> Option<&Arc<Object>> {
        self.by_id.get(id)?.latest.as_ref()
    }

    /// The version that is in force here.
    pub fn selected(&self, id: &ObjectId) -> Option<&Arc<Object>> {
        self.by_id.get(id)?.selected.as_ref()
    }

    pub fn all_selected(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.by_id.values().filter_map(|versions| versions.selected.as_ref())
    }

    /// The version that would be in force if none were held. A speaker is as this node's labels make it, so that a
    /// change to those is an edit that can be undone.
    pub fn wanted(&self, id: &ObjectId) -> Option<Arc<Object>> {
        let good = self.by_id.get(id)?.good.as_ref().filter(|good| self.is_concerned_by(good))?;
        let local = if let Ok(Spec::BGPSpeaker(spec)) = &good.spec { spec.on_node(&self.node) } else { None };
        let with_spec =
            |spec: BGPSpeakerSpec| Arc::new(Object { spec: Ok(Spec::BGPSpeaker(spec.into())), ..Object::clone(good) });
        Some(local.map_or_else(|| good.clone(), with_spec))
    }

    pub fn is_concerned_by(&self, object: &Object) -> bool {
        object.may_concern(&self.node, self.singleton(Kind::Translator).map(Arc::as_ref))
    }

    /// Puts `inputs` in place of all those that `is_replaced` picks.
    pub fn set_inputs(&mut self, is_replaced: fn(&InputKey) -> bool, inputs: Inputs) {
        self.inputs.replace(is_replaced, inputs, &mut self.to_describe);
    }

    /// The inputs that intents have read, whether or not anyone has supplied them.
    pub fn wanted_inputs(&self) -> impl Iterator<Item = &InputKey> {
        self.inputs.wanted()
    }

    /// Goes up whenever an intent is made anew.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Goes up whenever an object of these kinds comes, goes or changes on this node.
    pub fn revision_of(&self, kinds: &[Kind]) -> u64 {
        kinds.iter().filter_map(|kind| self.revisions_by_kind.get(kind)).map(|revisions| revisions.on_this_node).sum()
    }

    /// The same, for objects on whichever node.
    pub fn revision_anywhere_of(&self, kinds: &[Kind]) -> u64 {
        kinds.iter().filter_map(|kind| self.revisions_by_kind.get(kind)).map(|revisions| revisions.anywhere).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    fn of_kind(&self, kind: Kind) -> impl Iterator<Item = (&ObjectId, &Versions)> {
        self.by_id.range(ObjectId { kind, name: "".into() }..).take_while(move |(id, _)| id.kind == kind)
    }

    pub fn ids(&self, kind: Kind) -> impl Iterator<Item = &ObjectId> {
        self.of_kind(kind).map(|(id, _)| id)
    }

    /// An object that is invalid and has no good version here. What an earlier run left may be its last good state.
    pub fn never_valid(&self) -> Option<&ObjectId> {
        self.never_valid.first()
    }

    /// The object that has won here, of a kind that a node has only one of.
    pub fn singleton(&self, kind: Kind) -> Option<&Arc<Object>> {
        self.reservations.holder(Reservation::Singleton(kind))
    }

    pub fn holders(&self) -> impl Iterator<Item = (Reservation, &Arc<Object>)> {
        self.reservations.holders()
    }

    /// The objects of a kind that apply here and hold all their reservations.
    pub fn active(&self, kind: Kind) -> impl Iterator<Item = &Arc<Object>> {
        let selected = self.of_kind(kind).filter_map(|(_, versions)| versions.selected.as_ref());
        selected.filter(|object| self.lost_reservation(object).is_none())
    }

    /// The object's intent without its claims. None if claims are all that it has.
    pub fn intent(&self, id: &ObjectId) -> Option<&Intent> {
        self.by_id.get(id)?.installed.as_ref()?.intent()
    }

    pub fn intents(&self, kind: Kind) -> impl Iterator<Item = (&ObjectId, &Intent)> {
        self.of_kind(kind).filter_map(|(id, versions)| Some((id, versions.installed.as_ref()?.intent()?)))
    }

    pub fn answers(&self) -> &Answers {
        &self.answers
    }

    pub fn has_work(&self) -> bool {
        !self.to_select.is_empty() || !self.to_describe.is_empty()
    }

    fn lost_reservation(&self, object: &Object) -> Option<Problem> {
        self.reservations.conflict(object, &self.node.name)
    }

    /// Every object that applies here, and every invalid one that might, by kind and name.
    pub fn states(&self) -> impl Iterator<Item = ObjectState<'_>> {
        self.by_id.values().filter_map(|versions| {
            let (object, installed) = (versions.latest.as_deref()?, versions.installed.as_ref());
            let intent = installed.and_then(Installed::intent);
            let problem = match &object.spec {
                Err(error) if installed.is_some() => {
                    Some(Problem::new(Reason::Invalid, format_args!("{error}; its last valid version stays in force")))
                }
                Err(_) if !self.is_concerned_by(object) => return None,
                Err(error) => Some(Problem::new(Reason::Invalid, error)),
                Ok(_) if installed.is_none() && self.held.contains_key(&object.id) => None,
                Ok(_) => installed?.intent().and_then(|intent| intent.problem.clone()),
            };
            let advisories = intent.map_or(&[][..], |intent| &intent.advisories);
            Some(ObjectState { object, problem, advisories, needs_agent: intent.and_then(|intent| intent.needs_agent) })
        })
    }
}

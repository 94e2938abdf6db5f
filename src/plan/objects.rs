//! Which objects apply to this node, and keeping their claims in the delta current.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;

use super::Delta;
use super::answers::{Answer, Answers};
use super::packed::PackedMap;
use super::reservations::Reservations;
use crate::api::{DeviceName, ExplicitAddressMappingSpec, Kind, Node, Object, ObjectId, Problem, Reason, Spec};
use crate::intent::{
    self, Claim, Facts, HopCheck, HopInUse, Intent, Leases, Liveness, MatchTables, Outcomes, PathChoice, Recorder,
    Reservation,
};
use crate::kernel::model::{Host, Key, Route};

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
    notes: Option<Box<Notes>>,
}

#[derive(Default, PartialEq)]
struct Notes {
    /// Sorted.
    asked: Box<[Answer]>,
    /// Less its claims.
    intent: Intent,
}

impl Installed {
    fn asked(&self) -> &[Answer] {
        self.notes.as_ref().map_or(&[], |notes| &notes.asked)
    }

    fn intent(&self) -> Option<&Intent> {
        Some(&self.notes.as_ref()?.intent)
    }
}

/// An object that concerns this node, and any problem that its intent has.
pub struct ObjectState<'a> {
    pub object: &'a Object,
    pub problem: Option<Problem>,
    pub needs_agent: Option<&'static str>,
}

#[derive(Default)]
pub struct SelectedObjects {
    node: Node,
    by_id: PackedMap<ObjectId, Versions>,
    reservations: Reservations,
    answers: Answers,
    /// As of the last asking.
    local_addresses: BTreeSet<IpAddr>,
    /// Invalid, with no good version known.
    unreadable: BTreeSet<ObjectId>,
    to_place: BTreeSet<ObjectId>,
    to_describe: BTreeSet<ObjectId>,
    /// Goes up whenever an object is described anew.
    pub revision: u64,
    /// Goes up whenever a translator, a speaker, a peering or a mapping comes, goes or changes.
    pub reservation_revision: u64,
    /// Goes up whenever something that computed paths depend on changes.
    pub srv6_revision: u64,
    /// Goes up whenever a one-way link comes, goes or changes.
    pub link_revision: u64,
    /// The objects with a `match` that apply here.
    steered: BTreeSet<ObjectId>,
    has_steering_changed: bool,
    match_tables: MatchTables,
    outcomes: Outcomes,
    chosen: HashMap<ObjectId, PathChoice>,
    link_leases: BTreeMap<DeviceName, Leases>,
    /// The old and the new last segment of each SRv6 route that changed, for the agent to collect.
    pub moved_exits: Vec<(Option<Ipv6Addr>, Option<Ipv6Addr>)>,
}

impl SelectedObjects {
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Says whether that changed anything.
    pub fn set_node(&mut self, node: Node) -> bool {
        let has_changed = node != self.node;
        if has_changed {
            self.node = node;
            self.srv6_revision += 1;
            self.to_place.extend(self.by_id.keys().cloned());
        }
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
        self.touch(id);
        true
    }

    fn touch(&mut self, id: ObjectId) {
        self.srv6_revision += u64::from(matches!(id.kind, Kind::SRv6Node | Kind::SRv6Route));
        self.to_place.insert(id);
    }

    /// Says whether this is the route's first tunnel.
    pub fn set_chosen(&mut self, id: ObjectId, chosen: &PathChoice) -> bool {
        if self.chosen.get(&id) == Some(chosen) {
            return false;
        }
        self.to_describe.insert(id.clone());
        self.chosen.insert(id, chosen.clone()).is_none_or(|old| old.tunnel.is_none()) && chosen.tunnel.is_some()
    }

    /// So that a route which is computed again later does not start from segments that are long out of date.
    pub fn keep_chosen(&mut self, is_computed: impl Fn(&str) -> bool) {
        self.chosen.retain(|id, _| is_computed(&id.name));
    }

    pub fn leases(&self, device: DeviceName) -> Option<&Leases> {
        self.link_leases.get(&device)
    }

    pub fn set_leases(&mut self, all: &BTreeMap<DeviceName, Leases>) {
        let changed = all.iter().filter(|(device, new)| self.link_leases.get(device) != Some(new));
        let holders = changed.filter_map(|(device, _)| self.reservations.holder(Reservation::OneWayDevice(*device)));
        self.to_describe.extend(holders.map(|holder| holder.id.clone()));
        self.link_leases.clone_from(all);
    }

    /// The last valid version of each object of a kind, on whichever node.
    pub fn valid(&self, kind: Kind) -> impl Iterator<Item = &Object> {
        self.ids(kind).filter_map(|id| self.by_id.get(id)?.good.as_deref())
    }

    /// Says whether that changed anything.
    pub fn delete(&mut self, id: &ObjectId) -> bool {
        let Some(versions) = self.by_id.get_mut(id).filter(|versions| versions.latest.is_some()) else { return false };
        (versions.latest, versions.good) = (None, None);
        self.touch(id.clone());
        true
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn ids(&self, kind: Kind) -> impl Iterator<Item = &ObjectId> {
        self.by_id.range(ObjectId { kind, name: "".into() }..).map(|(id, _)| id).take_while(move |id| id.kind == kind)
    }

    /// An object that is invalid and has no good version here. What an earlier run left may be its last good state.
    pub fn unreadable(&self) -> Option<&ObjectId> {
        self.unreadable.first()
    }

    pub fn translator(&self) -> Option<&Arc<Object>> {
        self.reservations.holder(Reservation::Translator)
    }

    pub fn speaker(&self) -> Option<&Arc<Object>> {
        self.reservations.holder(Reservation::Speaker)
    }

    pub fn peering(&self) -> Option<&Arc<Object>> {
        self.reservations.holder(Reservation::Peering)
    }

    /// Those that have won their devices.
    pub fn one_way_links(&self) -> impl Iterator<Item = &Object> {
        let selected = self.ids(Kind::UnidirectionalLink).filter_map(|id| self.by_id.get(id)?.selected.as_deref());
        selected.filter(|link| self.lost_reservation(link).is_none())
    }

    fn intent(&self, id: &ObjectId) -> Option<&Intent> {
        self.by_id.get(id)?.installed.as_ref()?.intent()
    }

    fn intents(&self, kind: Kind) -> impl Iterator<Item = (&ObjectId, &Intent)> {
        self.ids(kind).filter_map(|id| Some((id, self.intent(id)?)))
    }

    pub fn hops(&self) -> impl Iterator<Item = (&ObjectId, &HopInUse)> {
        self.intents(Kind::StaticLSP).flat_map(|(id, intent)| intent.hops.iter().map(move |hop| (id, hop)))
    }

    pub fn checks(&self) -> impl Iterator<Item = (&ObjectId, &HopCheck)> {
        self.intents(Kind::StaticRoute).flat_map(|(id, intent)| intent.checks.iter().map(move |check| (id, check)))
    }

    /// Says whether one of them is a check's first.
    pub fn set_outcomes(&mut self, outcomes: BTreeMap<HopCheck, Liveness>) -> bool {
        let old = self.outcomes.take().unwrap_or_default();
        let known = |all: &BTreeMap<HopCheck, Liveness>, check: HopCheck| all.get(&check).cloned().unwrap_or_default();
        let changed = self.checks().filter(|(_, check)| known(&old, **check) != known(&outcomes, **check));
        let changed: Vec<ObjectId> = changed.map(|(id, _)| id.clone()).collect();
        self.to_describe.extend(changed);
        let is_first = |check: &HopCheck| {
            known(&old, *check) == Liveness::Unknown && known(&outcomes, *check) != Liveness::Unknown
        };
        let has_first = outcomes.keys().any(is_first);
        self.outcomes = Some(outcomes);
        has_first
    }

    pub fn problem(&self, id: &ObjectId) -> Option<&Problem> {
        self.intent(id)?.problem.as_ref()
    }

    pub fn standby(&self, id: &ObjectId) -> Option<&Route> {
        self.intent(id)?.standby.as_deref()
    }

    pub fn static_mapping_sides(&self) -> impl Iterator<Item = IpNet> {
        self.reservations.holders().filter_map(|(reservation, _)| {
            if let Reservation::MappingSide(side) = reservation { Some(side) } else { None }
        })
    }

    pub fn advertised_mappings(&self) -> impl Iterator<Item = &ExplicitAddressMappingSpec> {
        self.reservations.holders().filter_map(|(reservation, holder)| match (reservation, &holder.spec) {
            (Reservation::Announcement(_), Ok(Spec::ExplicitAddressMapping(spec))) => Some(spec.as_ref()),
            _ => None,
        })
    }

    pub fn answers(&self) -> &Answers {
        &self.answers
    }

    /// Whether the object exists and applies to this node.
    pub fn applies(&self, id: &ObjectId) -> bool {
        self.by_id.get(id).is_some_and(|versions| versions.selected.is_some())
    }

    /// Asks each question again, and marks the objects that would now get another answer.
    pub fn ask_again(&mut self, host: &mut dyn Host) {
        self.to_describe.extend(self.answers.take_outdated(host));
        let addresses = host.local_addresses();
        for address in addresses.difference(&self.local_addresses) {
            let mapping = self.reservations.holder(Reservation::MappingSide((*address).into()));
            self.to_describe.extend(mapping.map(|mapping| mapping.id.clone()));
        }
        self.local_addresses = addresses;
    }

    pub fn has_work(&self) -> bool {
        !self.to_place.is_empty() || !self.to_describe.is_empty()
    }

    /// Brings the delta's claims up to date.
    pub fn update(&mut self, host: &mut dyn Host, delta: &mut Delta) {
        // Translators go first, because the one that wins decides where mappings go.
        let before = self.translator().cloned();
        let translators: Vec<_> = self.to_place.extract_if(.., |id| id.kind == Kind::Translator).collect();
        translators.into_iter().for_each(|id| self.place(id));
        if before.as_ref() != self.translator() {
            let mappings: Vec<_> = self.ids(Kind::ExplicitAddressMapping).cloned().collect();
            self.to_place.extend(mappings);
        }
        std::mem::take(&mut self.to_place).into_iter().for_each(|id| self.place(id));
        if std::mem::take(&mut self.has_steering_changed) {
            self.order_matches();
        }
        std::mem::take(&mut self.to_describe).into_iter().for_each(|id| self.describe(&id, host, delta));
    }

    fn order_matches(&mut self) {
        let selected = self.steered.iter().filter_map(|id| self.by_id.get(id)?.selected.as_deref());
        let holders = selected.filter(|object| self.reservations.conflict(object, &self.node.name).is_none());
        self.to_describe.extend(self.match_tables.update(holders, &self.node.name));
    }

    fn place(&mut self, id: ObjectId) {
        let translator = self.translator().cloned();
        let Some(versions) = self.by_id.get_mut(&id) else { return };
        if versions.latest.is_some() && versions.good.is_none() {
            self.unreadable.insert(id.clone());
        } else {
            self.unreadable.remove(&id);
        }
        let applies = versions.good.clone().filter(|object| object.applies_to(&self.node, translator.as_deref()));
        let leaving = std::mem::replace(&mut versions.selected, applies.clone());
        self.has_steering_changed |= self.steered.remove(&id);
        for (object, joins) in [(leaving, false), (applies, true)] {
            let Some(object) = object else { continue };
            for (reservation, share_key) in intent::reservations(&object, &self.node.name) {
                self.reservation_revision +=
                    u64::from(!matches!(reservation, Reservation::Table(_) | Reservation::OneWayDevice(_)));
                self.link_revision += u64::from(matches!(reservation, Reservation::OneWayDevice(_)));
                if matches!(reservation, Reservation::Table(_)) && joins {
                    self.steered.insert(id.clone());
                    self.has_steering_changed = true;
                }
                self.to_describe.extend(self.reservations.set(reservation, &object, share_key, joins));
            }
        }
        self.to_describe.insert(id);
    }

    fn lost_reservation(&self, object: &Object) -> Option<Problem> {
        self.reservations.conflict(object, &self.node.name)
    }

    fn describe(&mut self, id: &ObjectId, host: &mut dyn Host, delta: &mut Delta) {
        let Some(versions) = self.by_id.get_mut(id) else { return };
        self.revision += 1;
        let (old, selected) = (versions.installed.take(), versions.selected.clone());
        if versions.latest.is_none() {
            self.by_id.remove(id);
        }
        let earlier_keys = old.as_ref().map_or(&[][..], |old| &old.keys);
        let new = selected.map(|object| self.install(object, earlier_keys, host, delta));
        if let Some(old) = &old {
            // A new version of the same rank has replaced the old one's claims on the keys that they share.
            let replaced =
                new.as_ref().filter(|new| new.object.rank() == old.object.rank()).map_or(&[][..], |new| &new.keys);
            old.keys
                .iter()
                .filter(|key| replaced.binary_search(key).is_err())
                .for_each(|key| delta.release(key, &old.object));
        }
        self.answers.replace(
            id,
            old.as_ref().map_or(&[], Installed::asked),
            new.as_ref().map_or(&[], Installed::asked),
        );
        let exit = |installed: &Option<Installed>| installed.as_ref()?.intent()?.tunnel_exit;
        let exits = (exit(&old), exit(&new));
        self.moved_exits.extend((exits.0 != exits.1).then_some(exits));
        if let Some(versions) = self.by_id.get_mut(id) {
            versions.installed = new;
        }
    }

    fn install(
        &mut self,
        object: Arc<Object>,
        earlier_keys: &[Key],
        host: &mut dyn Host,
        delta: &mut Delta,
    ) -> Installed {
        let mut recorder = Recorder { host, asked: Vec::new() };
        let mut intent = match self.lost_reservation(&object) {
            Some(problem) => Intent { problem: Some(problem), ..Intent::default() },
            None => intent::of(
                &object,
                Facts {
                    node_name: &self.node.name,
                    translator: self.translator().map(Arc::as_ref),
                    chosen: self.chosen.get(&object.id),
                    link_leases: &self.link_leases,
                    match_tables: &self.match_tables,
                    outcomes: &self.outcomes,
                    host: &mut recorder,
                },
            ),
        };
        let mut claims = std::mem::take(&mut intent.claims);
        if intent.keeps_earlier_claims {
            claims.extend(earlier_keys.iter().map(|key| (key.clone(), Claim { value: None, is_shared: true })));
        }
        let keys = sorted_set(claims.iter().map(|(key, _)| key.clone()).collect());
        claims.into_iter().for_each(|(key, claim)| delta.claim(key, &object, claim));
        // A mapping asks only whether it is an address of this node. A no would take more memory than the mapping, so
        // `ask_again` goes from each new address to its mapping instead.
        if object.is_static_mapping() && intent.problem.is_none() {
            recorder.asked.clear();
        }
        let asked = sorted_set(recorder.asked);
        let notes = Some(Notes { asked, intent }).filter(|notes| *notes != Notes::default());
        Installed { object, keys, notes: notes.map(Box::new) }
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
                Err(error) => Some(Problem::new(Reason::Invalid, error)),
                Ok(_) => installed?.intent().and_then(|intent| intent.problem.clone()),
            };
            Some(ObjectState { object, problem, needs_agent: intent.and_then(|intent| intent.needs_agent) })
        })
    }
}

fn sorted_set<T: Ord>(mut list: Vec<T>) -> Box<[T]> {
    list.sort_unstable();
    list.dedup();
    list.into_boxed_slice()
}

//! Which objects apply to this node, and keeping their claims in the ledger current.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;

use super::Ledger;
use super::answers::{Answer, Answers};
use super::packed::PackedMap;
use super::seats::Seats;
use crate::api::{DeviceName, ExplicitAddressMappingSpec, Kind, Node, Object, ObjectId, Problem, Reason, Spec};
use crate::dtcp::Tenancy;
use crate::intent::{
    self, Chosen, Claim, Facts, HopCheck, HopInUse, Host, Intent, Liveness, MatchTables, Outcomes, Recorder, Seat,
};
use crate::kernel::model::{Key, Route};

#[derive(Default)]
struct Member {
    /// None once it has been deleted.
    latest: Option<Arc<Object>>,
    /// The newest version that was valid. This is the one that counts.
    good: Option<Arc<Object>>,
    /// The version that holds seats, if it applies here.
    seated: Option<Arc<Object>>,
    installed: Option<Installed>,
}

/// What one version of an object has put into the ledger.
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
pub struct Standing<'a> {
    pub object: &'a Object,
    pub problem: Option<Problem>,
    pub needs_agent: Option<&'static str>,
}

#[derive(Default)]
pub struct Roster {
    node: Node,
    members: PackedMap<ObjectId, Member>,
    seats: Seats,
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
    pub seat_revision: u64,
    /// Goes up whenever something that computed paths depend on changes.
    pub srv6_revision: u64,
    /// Goes up whenever a one-way link comes, goes or changes.
    pub link_revision: u64,
    /// The objects with a `match` that apply here.
    steered: BTreeSet<ObjectId>,
    has_steering_changed: bool,
    match_tables: MatchTables,
    outcomes: Outcomes,
    chosen: HashMap<ObjectId, Chosen>,
    tenancies: BTreeMap<DeviceName, Tenancy>,
    /// The old and the new last segment of each SRv6 route that changed, for the agent to collect.
    pub moved_exits: Vec<(Option<Ipv6Addr>, Option<Ipv6Addr>)>,
}

impl Roster {
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Says whether that changed anything.
    pub fn set_node(&mut self, node: Node) -> bool {
        let has_changed = node != self.node;
        if has_changed {
            self.node = node;
            self.srv6_revision += 1;
            self.to_place.extend(self.members.keys().cloned());
        }
        has_changed
    }

    /// Says whether that changed anything.
    pub fn put(&mut self, object: Object) -> bool {
        let id = object.id.clone();
        let member = self.members.get_or_default(id.clone());
        if member.latest.as_deref() == Some(&object) {
            return false;
        }
        let object = Arc::new(object);
        if object.spec.is_ok() {
            member.good = Some(object.clone());
        }
        member.latest = Some(object);
        self.touch(id);
        true
    }

    fn touch(&mut self, id: ObjectId) {
        self.srv6_revision += u64::from(matches!(id.kind, Kind::SRv6Node | Kind::SRv6Route));
        self.to_place.insert(id);
    }

    /// Says whether this is the route's first tunnel.
    pub fn set_chosen(&mut self, id: ObjectId, chosen: &Chosen) -> bool {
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

    pub fn tenancy(&self, device: DeviceName) -> Option<&Tenancy> {
        self.tenancies.get(&device)
    }

    pub fn set_tenancies(&mut self, all: &BTreeMap<DeviceName, Tenancy>) {
        let changed = all.iter().filter(|(device, new)| self.tenancies.get(device) != Some(new));
        let holders = changed.filter_map(|(device, _)| self.seats.holder(Seat::OneWayDevice(*device)));
        self.to_describe.extend(holders.map(|holder| holder.id.clone()));
        self.tenancies.clone_from(all);
    }

    /// The last valid version of each object of a kind, on whichever node.
    pub fn valid(&self, kind: Kind) -> impl Iterator<Item = &Object> {
        self.ids(kind).filter_map(|id| self.members.get(id)?.good.as_deref())
    }

    /// Says whether that changed anything.
    pub fn delete(&mut self, id: &ObjectId) -> bool {
        let Some(member) = self.members.get_mut(id).filter(|member| member.latest.is_some()) else { return false };
        (member.latest, member.good) = (None, None);
        self.touch(id.clone());
        true
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn ids(&self, kind: Kind) -> impl Iterator<Item = &ObjectId> {
        self.members.range(ObjectId { kind, name: "".into() }..).map(|(id, _)| id).take_while(move |id| id.kind == kind)
    }

    /// An object that is invalid and has no good version here. What an earlier run left may be its last good state.
    pub fn unreadable(&self) -> Option<&ObjectId> {
        self.unreadable.first()
    }

    pub fn translator(&self) -> Option<&Arc<Object>> {
        self.seats.holder(Seat::Translator)
    }

    pub fn speaker(&self) -> Option<&Arc<Object>> {
        self.seats.holder(Seat::Speaker)
    }

    pub fn peering(&self) -> Option<&Arc<Object>> {
        self.seats.holder(Seat::Peering)
    }

    /// Those that have won their devices.
    pub fn one_way_links(&self) -> impl Iterator<Item = &Object> {
        let seated = self.ids(Kind::UnidirectionalLink).filter_map(|id| self.members.get(id)?.seated.as_deref());
        seated.filter(|link| self.lost_seat(link).is_none())
    }

    fn intent(&self, id: &ObjectId) -> Option<&Intent> {
        self.members.get(id)?.installed.as_ref()?.intent()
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
        self.seats.holders().filter_map(|(seat, _)| if let Seat::MappingSide(side) = seat { Some(side) } else { None })
    }

    pub fn advertised_mappings(&self) -> impl Iterator<Item = &ExplicitAddressMappingSpec> {
        self.seats.holders().filter_map(|(seat, holder)| match (seat, &holder.spec) {
            (Seat::Announcement(_), Ok(Spec::ExplicitAddressMapping(spec))) => Some(spec.as_ref()),
            _ => None,
        })
    }

    pub fn answers(&self) -> &Answers {
        &self.answers
    }

    /// Whether the object exists and applies to this node.
    pub fn applies(&self, id: &ObjectId) -> bool {
        self.members.get(id).is_some_and(|member| member.seated.is_some())
    }

    /// Asks each question again, and marks the objects that would now get another answer.
    pub fn ask_again(&mut self, host: &mut dyn Host) {
        self.to_describe.extend(self.answers.take_outdated(host));
        let addresses = host.local_addresses();
        for address in addresses.difference(&self.local_addresses) {
            let mapping = self.seats.holder(Seat::MappingSide((*address).into()));
            self.to_describe.extend(mapping.map(|mapping| mapping.id.clone()));
        }
        self.local_addresses = addresses;
    }

    pub fn has_work(&self) -> bool {
        !self.to_place.is_empty() || !self.to_describe.is_empty()
    }

    /// Brings the ledger's claims up to date.
    pub fn update(&mut self, host: &mut dyn Host, ledger: &mut Ledger) {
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
        std::mem::take(&mut self.to_describe).into_iter().for_each(|id| self.describe(&id, host, ledger));
    }

    fn order_matches(&mut self) {
        let seated = self.steered.iter().filter_map(|id| self.members.get(id)?.seated.as_deref());
        let holders = seated.filter(|object| self.seats.conflict(object, &self.node.name).is_none());
        self.to_describe.extend(self.match_tables.update(holders, &self.node.name));
    }

    fn place(&mut self, id: ObjectId) {
        let translator = self.translator().cloned();
        let Some(member) = self.members.get_mut(&id) else { return };
        if member.latest.is_some() && member.good.is_none() {
            self.unreadable.insert(id.clone());
        } else {
            self.unreadable.remove(&id);
        }
        let applies = member.good.clone().filter(|object| object.applies_to(&self.node, translator.as_deref()));
        let leaving = std::mem::replace(&mut member.seated, applies.clone());
        self.has_steering_changed |= self.steered.remove(&id);
        for (object, joins) in [(leaving, false), (applies, true)] {
            let Some(object) = object else { continue };
            for (seat, ticket) in intent::seats(&object, &self.node.name) {
                self.seat_revision += u64::from(!matches!(seat, Seat::Table(_) | Seat::OneWayDevice(_)));
                self.link_revision += u64::from(matches!(seat, Seat::OneWayDevice(_)));
                if matches!(seat, Seat::Table(_)) && joins {
                    self.steered.insert(id.clone());
                    self.has_steering_changed = true;
                }
                self.to_describe.extend(self.seats.set(seat, &object, ticket, joins));
            }
        }
        self.to_describe.insert(id);
    }

    fn lost_seat(&self, object: &Object) -> Option<Problem> {
        self.seats.conflict(object, &self.node.name)
    }

    fn describe(&mut self, id: &ObjectId, host: &mut dyn Host, ledger: &mut Ledger) {
        let Some(member) = self.members.get_mut(id) else { return };
        self.revision += 1;
        let (old, seated) = (member.installed.take(), member.seated.clone());
        if member.latest.is_none() {
            self.members.remove(id);
        }
        let earlier_keys = old.as_ref().map_or(&[][..], |old| &old.keys);
        let new = seated.map(|object| self.install(object, earlier_keys, host, ledger));
        if let Some(old) = &old {
            // A new version of the same rank has replaced the old one's claims on the keys that they share.
            let replaced =
                new.as_ref().filter(|new| new.object.rank() == old.object.rank()).map_or(&[][..], |new| &new.keys);
            old.keys
                .iter()
                .filter(|key| replaced.binary_search(key).is_err())
                .for_each(|key| ledger.release(key, &old.object));
        }
        self.answers.replace(
            id,
            old.as_ref().map_or(&[], Installed::asked),
            new.as_ref().map_or(&[], Installed::asked),
        );
        let exit = |installed: &Option<Installed>| installed.as_ref()?.intent()?.tunnel_exit;
        let exits = (exit(&old), exit(&new));
        self.moved_exits.extend((exits.0 != exits.1).then_some(exits));
        if let Some(member) = self.members.get_mut(id) {
            member.installed = new;
        }
    }

    fn install(
        &mut self,
        object: Arc<Object>,
        earlier_keys: &[Key],
        host: &mut dyn Host,
        ledger: &mut Ledger,
    ) -> Installed {
        let mut recorder = Recorder { host, asked: Vec::new() };
        let mut intent = match self.lost_seat(&object) {
            Some(problem) => Intent { problem: Some(problem), ..Intent::default() },
            None => intent::of(
                &object,
                Facts {
                    node_name: &self.node.name,
                    translator: self.translator().map(Arc::as_ref),
                    chosen: self.chosen.get(&object.id),
                    tenancies: &self.tenancies,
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
        claims.into_iter().for_each(|(key, claim)| ledger.claim(key, &object, claim));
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
    pub fn standings(&self) -> impl Iterator<Item = Standing<'_>> {
        self.members.values().filter_map(|member| {
            let (object, installed) = (member.latest.as_deref()?, member.installed.as_ref());
            let intent = installed.and_then(Installed::intent);
            let problem = match &object.spec {
                Err(error) if installed.is_some() => {
                    Some(Problem::new(Reason::Invalid, format_args!("{error}; its last valid version stays in force")))
                }
                Err(error) => Some(Problem::new(Reason::Invalid, error)),
                Ok(_) => installed?.intent().and_then(|intent| intent.problem.clone()),
            };
            Some(Standing { object, problem, needs_agent: intent.and_then(|intent| intent.needs_agent) })
        })
    }
}

fn sorted_set<T: Ord>(mut list: Vec<T>) -> Box<[T]> {
    list.sort_unstable();
    list.dedup();
    list.into_boxed_slice()
}

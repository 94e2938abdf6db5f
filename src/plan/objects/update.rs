//! From a changed object to its claims: where it applies, what it reserves, and then its intent.

use std::sync::Arc;

use super::{Details, Installed, SelectedObjects};
use crate::api::{Kind, Object, ObjectId};
use crate::intent::Question;
use crate::intent::{self, Claim, Facts, Intent, Recorder, Reservation};
use crate::kernel::model::{Host, Key};
use crate::plan::Delta;
use ipnet::IpNet;

impl SelectedObjects {
    /// Asks each question again, and marks the objects that would now get another answer.
    pub fn ask_again(&mut self, host: &mut dyn Host) {
        self.to_describe.extend(self.answers.take_outdated(host));
        let addresses = host.local_addresses();
        for address in addresses.difference(&self.local_addresses) {
            let mapping = self.reservations.holder(Reservation::MappingSide((*address).into()));
            self.to_describe.extend(mapping.map(|mapping| mapping.id.clone()));
        }
        self.local_addresses = addresses;
        let rules = host.foreign_rules();
        for rule in rules.iter().filter(|rule| rule.asks_only_for_destination() && !self.foreign_rules.contains(rule)) {
            let is_concerned =
                |side: IpNet| rule.is_inverted || rule.destination.is_none_or(|prefix| prefix.contains(&side));
            let sides = self
                .reservations
                .holders()
                .filter(|(held, _)| matches!(held, Reservation::MappingSide(side) if is_concerned(*side)));
            self.to_describe.extend(sides.map(|(_, mapping)| mapping.id.clone()));
        }
        self.foreign_rules = rules;
    }

    /// Decides where each changed object applies, and which reservations it holds.
    pub fn select(&mut self) {
        // Translators go first, because the one that wins decides where mappings go.
        let before = self.singleton(Kind::Translator).cloned();
        for id in Vec::from_iter(self.to_select.extract_if(.., |id| id.kind == Kind::Translator)) {
            self.select_one(id);
        }
        if before.as_ref() != self.singleton(Kind::Translator) {
            let mappings: Vec<ObjectId> = self.ids(Kind::ExplicitAddressMapping).cloned().collect();
            self.to_select.extend(mappings);
        }
        for id in std::mem::take(&mut self.to_select) {
            self.select_one(id);
        }
        if std::mem::take(&mut self.has_steering_changed) {
            self.order_matches();
        }
    }

    /// Brings the delta's claims up to date.
    pub fn update(&mut self, host: &mut dyn Host, delta: &mut Delta) {
        self.select();
        for id in std::mem::take(&mut self.to_describe) {
            self.describe(&id, host, delta);
        }
    }

    fn order_matches(&mut self) {
        let selected = self.steered.iter().filter_map(|id| self.by_id.get(id)?.selected.as_deref());
        let holders = selected.filter(|object| self.reservations.conflict(object, &self.node.name).is_none());
        let marks = self.match_tables.marks();
        self.to_describe.extend(self.match_tables.update(holders, &self.node.name));
        if marks != self.match_tables.marks() {
            self.to_describe.extend(Vec::from_iter(self.ids(Kind::SRv6Route).cloned()));
        }
    }

    fn select_one(&mut self, id: ObjectId) {
        let applies = self.held.get(&id).cloned().unwrap_or_else(|| self.wanted(&id));
        let is_unknown = self.by_id.get(&id).is_some_and(|versions| versions.good.is_none());
        if is_unknown && self.latest(&id).is_some_and(|latest| self.is_concerned_by(latest)) {
            self.never_valid.insert(id.clone());
        } else {
            self.never_valid.remove(&id);
        }
        let Some(versions) = self.by_id.get_mut(&id) else { return };
        let leaving = std::mem::replace(&mut versions.selected, applies.clone());
        let revisions = self.revisions_by_kind.entry(id.kind).or_default();
        revisions.anywhere += 1;
        revisions.on_this_node += u64::from(leaving.is_some() || applies.is_some());
        self.has_steering_changed |= self.steered.remove(&id);
        for (object, joins) in [(leaving, false), (applies, true)] {
            let Some(object) = object else { continue };
            for (reservation, share_key) in intent::reservations(&object, &self.node.name) {
                if matches!(reservation, Reservation::Table(_)) && joins {
                    self.steered.insert(id.clone());
                    self.has_steering_changed = true;
                }
                self.to_describe.extend(self.reservations.set(reservation, &object, share_key, joins));
            }
        }
        self.to_describe.insert(id);
    }

    fn describe(&mut self, id: &ObjectId, host: &mut dyn Host, delta: &mut Delta) {
        let Some(versions) = self.by_id.get_mut(id) else { return };
        self.revision += 1;
        let (old, selected) = (versions.installed.take(), versions.selected.clone());
        if versions.latest.is_none() && !self.held.contains_key(id) {
            self.by_id.remove(id);
        }
        let earlier_keys = old.as_ref().map_or(&[][..], |old| &old.keys);
        let new = selected.map(|object| self.install(object, earlier_keys, host, delta));
        if let Some(old) = &old {
            // A new version of the same rank has replaced the old one's claims on the keys that they share.
            let replaced =
                new.as_ref().filter(|new| new.object.rank() == old.object.rank()).map_or(&[][..], |new| &new.keys);
            for key in old.keys.iter().filter(|key| replaced.binary_search(key).is_err()) {
                delta.release(key, &old.object);
            }
        }
        self.answers.replace(
            id,
            old.as_ref().map_or(&[], Installed::asked),
            new.as_ref().map_or(&[], Installed::asked),
        );
        self.inputs.replace_reads(
            id,
            old.as_ref().map_or(&[], Installed::inputs),
            new.as_ref().map_or(&[], Installed::inputs),
        );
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
                    translator: self.singleton(Kind::Translator).map(Arc::as_ref),
                    match_tables: &self.match_tables,
                    inputs: self.inputs.values(),
                    has_agent: self.has_agent,
                    host: &mut recorder,
                },
            ),
        };
        let mut claims = std::mem::take(&mut intent.claims);
        let is_kept = |key: &&Key| match key {
            Key::Route(route) if intent.keeps_own_table => Some(route.table) == intent.own_table,
            _ => intent.keeps_earlier_claims,
        };
        // A claim that it makes now comes later, and takes the place of one of these.
        claims.splice(
            ..0,
            earlier_keys.iter().filter(is_kept).map(|key| (key.clone(), Claim { value: None, is_shared: true })),
        );
        let keys = sorted_set(claims.iter().map(|(key, _)| key.clone()).collect());
        for (key, claim) in claims {
            delta.claim(key, &object, claim);
        }
        // Recording the usual answers, that a mapping is no address of this node and that no rule might take it, would
        // need more memory than the mapping itself. So `ask_again` finds the mappings that those concern.
        let is_unusual =
            |(question, _): &(Question, u64)| matches!(question, Question::RuleTakes(..) | Question::PathTo(_));
        if object.is_static_mapping() && intent.problem.is_none() && !recorder.asked.iter().any(is_unusual) {
            recorder.asked.clear();
        }
        let asked = sorted_set(recorder.asked);
        let details = Some(Details { asked, intent }).filter(|details| *details != Details::default());
        Installed { object, keys, details: details.map(Box::new) }
    }
}

fn sorted_set<T: Ord>(mut list: Vec<T>) -> Box<[T]> {
    list.sort_unstable();
    list.dedup();
    list.into_boxed_slice()
}

//! Mappings that were learned over BGP: which of them to use, and their claims in the delta.
//!
//! Whether one is used depends only on what is offered now, never on the order in which it came, so
//! every relay ends up with the same table.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::joint::JointPrefixSet;
use smallvec::SmallVec;

use crate::api::{Kind, Object, Role, Spec, TranslatorSpec};
use crate::intent::{self, Reservation};
use crate::kernel::model::{Host, Mapping, NAT64_IPV6};
use crate::plan::{Delta, SelectedObjects};

/// The best path for one IPv4 prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Learned {
    pub ipv6: Ipv6Net,
    pub originator: Ipv4Addr,
    pub local_preference: u32,
}

/// BGP offers mappings to it, and the translator uses them.
pub type SharedMappings = Rc<RefCell<LearnedMappings>>;

/// Why a learned mapping is not used. These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MappingConflict {
    /// One of its sides overlaps a static mapping's.
    StaticMapping,
    /// Another has the same IPv6 side, and a higher preference or else a lower IPv4 side.
    SameIPv6,
}

#[derive(Default)]
pub struct LearnedMappings {
    offered: BTreeMap<Ipv4Net, Learned>,
    by_ipv6: HashMap<Ipv6Net, SmallVec<[Ipv4Net; 1]>>,
    /// Those that have claims in the delta.
    used: BTreeMap<Ipv4Net, Ipv6Net>,
    conflicts: BTreeMap<Ipv4Net, MappingConflict>,
    dirty: Vec<Ipv4Net>,
    /// Who claims them, and for which kind of translator. None while the node has no speaker or no translator.
    claimant: Option<(Arc<Object>, Role)>,
    static_sides: JointPrefixSet<IpNet>,
    /// The revision of the objects as last synced.
    synced: Option<u64>,
    /// Goes up whenever `used` may have changed.
    revision: u64,
}

/// Both sides of each static mapping on this node.
pub(super) fn static_sides(objects: &SelectedObjects) -> impl Iterator<Item = IpNet> {
    objects.holders().filter_map(|(reservation, _)| match reservation {
        Reservation::MappingSide(side) => Some(side),
        _ => None,
    })
}

pub(super) fn translator(objects: &SelectedObjects) -> Option<&TranslatorSpec> {
    if let Ok(Spec::Translator(spec)) = &objects.singleton(Kind::Translator)?.spec { Some(spec) } else { None }
}

impl LearnedMappings {
    pub fn offer(&mut self, ipv4: Ipv4Net, learned: Option<Learned>) {
        let old = match learned {
            Some(learned) => self.offered.insert(ipv4, learned),
            None => self.offered.remove(&ipv4),
        };
        if let Some((ipv6, mut competitors)) = old.and_then(|old| self.by_ipv6.remove_entry(&old.ipv6)) {
            competitors.retain(|competitor| *competitor != ipv4);
            self.dirty.extend(&competitors);
            self.by_ipv6.extend((!competitors.is_empty()).then_some((ipv6, competitors)));
        }
        if let Some(new) = learned {
            let competitors = self.by_ipv6.entry(new.ipv6).or_default();
            self.dirty.extend(&*competitors);
            competitors.push(ipv4);
        }
        self.dirty.push(ipv4);
    }

    pub fn forget_all(&mut self) {
        self.dirty.extend(std::mem::take(&mut self.offered).into_keys());
        self.by_ipv6.clear();
    }

    pub fn update(&mut self, objects: &SelectedObjects, delta: &mut Delta, host: &mut dyn Host) {
        let revision = objects.revision_of(&[Kind::Translator, Kind::BGPSpeaker, Kind::ExplicitAddressMapping]);
        if self.synced.replace(revision) != Some(revision) {
            self.follow_objects(objects, delta);
        }
        let mut dirty = std::mem::take(&mut self.dirty);
        dirty.sort_unstable();
        dirty.dedup();
        self.revision += u64::from(!dirty.is_empty());
        // All releases come first, because one mapping may take over a route that another gives up.
        let mut winners = HashMap::new();
        let newly_used: Vec<Mapping> =
            dirty.into_iter().filter_map(|ipv4| self.evaluate(ipv4, &mut winners, delta)).collect();
        for mapping in newly_used {
            self.used.insert(mapping.ipv4, mapping.ipv6);
            self.claim(mapping, objects, delta, host);
        }
    }

    /// Which mappings are an edge relay's own depends on the node's routes. Says whether there are any to follow.
    pub fn follow_routes(&self, objects: &SelectedObjects, delta: &mut Delta, host: &mut dyn Host) -> bool {
        let is_edge = matches!(self.claimant, Some((_, Role::EdgeRelay)));
        for (&ipv4, &ipv6) in self.used.iter().take_while(|_| is_edge) {
            self.claim(Mapping { ipv4, ipv6 }, objects, delta, host);
        }
        is_edge
    }

    fn claim(&self, mapping: Mapping, objects: &SelectedObjects, delta: &mut Delta, host: &mut dyn Host) {
        let Some(((owner, role), translator)) = self.claimant.as_ref().zip(translator(objects)) else { return };
        let [(entry_key, entry), (route_key, route)] = intent::mapping_claims(mapping, *role);
        delta.claim(entry_key, owner, entry);
        if intent::is_steered(mapping, translator, host) {
            delta.claim(route_key, owner, route);
        } else {
            delta.release(&route_key, owner);
        }
    }

    fn follow_objects(&mut self, objects: &SelectedObjects, delta: &mut Delta) {
        let role = translator(objects).map(|spec| spec.role.unwrap_or_default());
        let claimant =
            objects.singleton(Kind::BGPSpeaker).map(|speaker| Arc::new(speaker.as_learned_owner())).zip(role);
        let identity =
            |claimant: &Option<(Arc<Object>, Role)>| claimant.as_ref().map(|(owner, role)| (owner.id.clone(), *role));
        if identity(&claimant) != identity(&self.claimant) {
            for (ipv4, ipv6) in std::mem::take(&mut self.used) {
                self.release(Mapping { ipv4, ipv6 }, delta);
            }
            self.claimant = claimant;
        }
        self.static_sides =
            static_sides(objects).chain([IpNet::V6(NAT64_IPV6.into())]).filter(|_| self.claimant.is_some()).collect();
        self.dirty.extend(self.offered.keys());
    }

    fn release(&self, mapping: Mapping, delta: &mut Delta) {
        if let Some((owner, role)) = &self.claimant {
            for (key, _) in &intent::mapping_claims(mapping, *role) {
                delta.release(key, owner);
            }
        }
    }

    fn overlaps_static(&self, side: IpNet) -> bool {
        self.static_sides.get_lpm(&side).is_some() || self.static_sides.children(&side).next().is_some()
    }

    /// The best of the mappings that share an IPv6 side, among those that no static mapping shuts out.
    fn winner(&self, ipv6: Ipv6Net) -> Option<Ipv4Net> {
        let competitors =
            self.by_ipv6.get(&ipv6)?.iter().copied().filter(|competitor| !self.overlaps_static((*competitor).into()));
        competitors.min_by_key(|competitor| {
            (std::cmp::Reverse(self.offered.get(competitor).map(|learned| learned.local_preference)), *competitor)
        })
    }

    /// Gives up the prefix's claims if they are no longer right, and returns what it must claim instead.
    fn evaluate(
        &mut self,
        ipv4: Ipv4Net,
        winners: &mut HashMap<Ipv6Net, Option<Ipv4Net>>,
        delta: &mut Delta,
    ) -> Option<Mapping> {
        let offered = self.offered.get(&ipv4).map(|learned| learned.ipv6).filter(|_| self.claimant.is_some());
        let conflict = offered.and_then(|ipv6| match self.by_ipv6.get(&ipv6).map(SmallVec::len) {
            _ if self.overlaps_static(ipv4.into()) || self.overlaps_static(ipv6.into()) => {
                Some(MappingConflict::StaticMapping)
            }
            Some(2..) if *winners.entry(ipv6).or_insert_with(|| self.winner(ipv6)) != Some(ipv4) => {
                Some(MappingConflict::SameIPv6)
            }
            _ => None,
        });
        match conflict {
            Some(conflict) => self.conflicts.insert(ipv4, conflict),
            None => self.conflicts.remove(&ipv4),
        };
        let wanted = offered.filter(|_| conflict.is_none());
        if wanted == self.used.get(&ipv4).copied() {
            return None;
        }
        if let Some(ipv6) = self.used.remove(&ipv4) {
            self.release(Mapping { ipv4, ipv6 }, delta);
        }
        wanted.map(|ipv6| Mapping { ipv4, ipv6 })
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    pub(super) fn ipv6_sides(&self) -> impl Iterator<Item = Ipv6Net> {
        self.used.values().copied()
    }

    /// Sorted by their IPv4 sides.
    pub fn in_use(&self) -> impl ExactSizeIterator<Item = Ipv4Net> {
        self.used.keys().copied()
    }

    pub fn get(&self, ipv4: Ipv4Net) -> Option<&Learned> {
        self.offered.get(&ipv4)
    }

    pub fn conflicts(&self) -> impl ExactSizeIterator<Item = (Ipv4Net, MappingConflict)> {
        self.conflicts.iter().map(|(ipv4, conflict)| (*ipv4, *conflict))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::time::Instant;

    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::api::Labels;
    use crate::intent::IdealHost;
    use crate::support::property;

    type Offer = (u32, Option<Learned>);

    fn learned(host: u8, local_preference: u32) -> Learned {
        Learned {
            ipv6: format!("2001:db8::{host}/128").parse().unwrap(),
            originator: [192, 0, 2, 1].into(),
            local_preference,
        }
    }

    /// What the kernel ends up with, and what is ignored, after a relay has heard these in turn.
    fn relay_after(history: &[Offer]) -> (BTreeSet<String>, Vec<MappingConflict>) {
        let (mut objects, mut delta, now) = (SelectedObjects::default(), Delta::default(), Instant::now());
        for (kind, spec) in [
            (Kind::Translator, json!({"prefix": "2001:db8:64::/96"})),
            (Kind::BGPSpeaker, json!({"asn": 65001, "peers": []})),
            (Kind::ExplicitAddressMapping, json!({"ipv4": "203.0.113.0", "ipv6": "2001:db8::"})),
        ] {
            objects.put(Object::new(kind, "one", Labels::new(), spec));
        }
        objects.update(&mut IdealHost, &mut delta);
        let mut mappings = LearnedMappings::default();
        for (host, offer) in history {
            mappings.offer(Ipv4Addr::from(0xcb00_7100 + host).into(), *offer);
            mappings.update(&objects, &mut delta, &mut IdealHost);
            let mut changes = delta.additions(now);
            changes.extend(delta.removals(|_, _| false, now));
            for change in changes {
                delta.set_observed(change.key, change.after, now);
            }
        }
        let installed = delta.all_observed().map(|(key, value)| format!("{key} {value}"));
        (installed.collect(), mappings.conflicts().map(|(_, conflict)| conflict).collect())
    }

    #[test]
    fn static_mappings_win_and_then_the_higher_preference() {
        let (installed, ignored) =
            relay_after(&[(1, Some(learned(0, 9))), (2, Some(learned(5, 1))), (3, Some(learned(5, 2)))]);
        assert_eq!(ignored, [MappingConflict::StaticMapping, MappingConflict::SameIPv6]);
        assert!(installed.contains("mapping 203.0.113.3/32 to 2001:db8::5/128"));
    }

    #[test]
    fn mappings_conflict_the_same_way_whatever_came_before() {
        let offer =
            prop::option::weighted(0.75, (0..4_u8, 0..2_u32).prop_map(|(host, preference)| learned(host, preference)));
        let histories = prop::collection::vec((0..6_u32, offer), 1..30).prop_flat_map(|history| {
            let only_the_last = Vec::from_iter(BTreeMap::from_iter(history.clone()));
            (Just(history), Just(only_the_last).prop_shuffle())
        });
        property::check(100, histories, |(history, only_the_last)| {
            assert_eq!(relay_after(&history), relay_after(&only_the_last))
        });
    }
}

//! The nexthop groups that learned routes lead to: their IDs, and their claims in the delta.
//!
//! Each gateway has a group of its own, and each set of gateways that some route uses has a multipath group. When a
//! gateway fails it leaves its multipath groups, and no route is written. It never returns to them, because it may come
//! back with fewer routes: each route moves to a new group when BGP says so.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::NextHops;
use super::gateways::Gateways;
use crate::api::Object;
use crate::intent::{Claim, GatewayClaims, IDS_PER_GATEWAY};
use crate::kernel::model::{Key, Value};
use crate::net::ScopedAddress;
use crate::plan::Delta;
use crate::support::stable_hash;

/// Far above the IDs that routing daemons count up from.
const FIRST_ID: u32 = 1 << 31;
/// Above every gateway's, so that a multipath group is made after its members and goes before them.
pub(super) const FIRST_MULTIPATH_ID: u32 = 0xfff0_0000;
/// How many IDs are tried for one group.
const MAX_TRIES: usize = 4096;

type KeyClaim = (Key, Claim);
/// Claims that are in the delta, with their owner.
pub(super) type Held = Option<(Arc<Object>, Vec<KeyClaim>)>;

#[derive(Default)]
pub(super) struct MultipathGroups {
    by_id: BTreeMap<u32, (NextHops, Held)>,
    ids: HashMap<NextHops, u32>,
}

/// The ID comes from the address, so that the next run finds the same group. Two addresses can hash alike, so a group
/// that an earlier run left is taken over only if it already leads the right way.
pub(super) fn gateway_id(
    address: ScopedAddress,
    is_taken: impl Fn(u32) -> bool,
    claims_at: impl Fn(u32) -> Option<GatewayClaims>,
    delta: &Delta,
) -> Option<u32> {
    let first = FIRST_ID | stable_hash(&address.to_string()) as u32 | (IDS_PER_GATEWAY - 1);
    let ids = std::iter::successors(Some(first), |id| Some(FIRST_ID | id.wrapping_add(IDS_PER_GATEWAY)));
    for id in ids.filter(|id| *id < FIRST_MULTIPATH_ID && !is_taken(*id)).take(MAX_TRIES) {
        let claims = claims_at(id)?;
        let mut members = claims.members.iter().filter(|(key, _)| matches!(key, Key::NextHop(_)));
        let is_free = (id - (IDS_PER_GATEWAY - 1)..=id).all(|id| delta.observed(&Key::NextHop(id)).is_none());
        let is_there = |(key, claim): &(Key, Claim)| {
            delta.observed(key).zip(claim.value.as_ref()).is_some_and(|(found, wanted)| found.satisfies(wanted))
        };
        if is_free || members.all(is_there) {
            return Some(id);
        }
    }
    None
}

fn hold(held: &mut Held, wanted: Option<(&Arc<Object>, &[KeyClaim])>, delta: &mut Delta) {
    let current = held.as_ref().map(|(owner, claims)| (&owner.id, claims.as_slice()));
    if wanted.map(|(owner, claims)| (&owner.id, claims)) == current {
        return;
    }
    if let Some((owner, claims)) = held.take() {
        for (key, _) in &claims {
            delta.release(key, &owner);
        }
    }
    if let Some((owner, claims)) = wanted {
        for (key, claim) in claims {
            delta.claim(key.clone(), owner, claim.clone());
        }
        *held = Some((owner.clone(), claims.to_vec()));
    }
}

/// With no value, whatever the kernel has there stays until the speaker has moved the routes.
fn next_hop_claim(id: u32, value: Option<Value>) -> (Key, Claim) {
    (Key::NextHop(id), Claim { value, is_shared: true })
}

/// None if one of the gateways cannot be reached.
fn multipath_value(next_hops: &NextHops, gateways: &Gateways) -> Option<Value> {
    let claims_of = |address: &ScopedAddress| {
        let gateway = gateways.get(*address)?;
        gateway.reach.and(gateway.wanted.as_ref()).map(|(_, claims)| claims)
    };
    Some(GatewayClaims::multipath_group(&next_hops.iter().map(claims_of).collect::<Option<Vec<_>>>()?))
}

impl MultipathGroups {
    pub fn next_hops(&self, id: u32) -> Option<&NextHops> {
        self.by_id.get(&id).map(|(next_hops, _)| next_hops)
    }

    /// Finds or adds the group for these gateways.
    pub fn id_for(&mut self, next_hops: &NextHops, gateways: &Gateways, delta: &Delta) -> Option<u32> {
        if let Some(id) = self.ids.get(next_hops) {
            return Some(*id);
        }
        let wanted = multipath_value(next_hops, gateways)?;
        let name: String = next_hops.iter().map(|address| format!("{address} ")).collect();
        let ids = std::iter::successors(Some(stable_hash(&name) as u32), |id| Some(id.wrapping_add(1)));
        let id = ids.map(|id| FIRST_MULTIPATH_ID | id).take(MAX_TRIES).find(|id| {
            !self.by_id.contains_key(id)
                && delta.observed(&Key::NextHop(*id)).is_none_or(|found| found.satisfies(&wanted))
        })?;
        self.by_id.insert(id, (next_hops.clone(), None));
        self.ids.insert(next_hops.clone(), id);
        Some(id)
    }

    /// Takes each failed gateway out of its groups, unless that would leave none.
    pub fn drop_failed(&mut self, gateways: &Gateways) {
        for (next_hops, _) in self.by_id.values_mut() {
            if next_hops.iter().any(|address| gateways.is_usable(*address)) {
                next_hops.retain(|address| gateways.is_usable(*address));
            }
        }
        self.ids.retain(|next_hops, id| self.by_id.get(id).is_some_and(|(now, _)| now == next_hops));
    }

    /// Only the groups in `used` are in the kernel, with their members.
    pub fn update_claims(
        &mut self,
        gateways: &mut Gateways,
        owner: Option<&Arc<Object>>,
        used: &HashSet<u32>,
        delta: &mut Delta,
    ) {
        let mut shared: HashSet<ScopedAddress> = HashSet::new();
        for (id, (next_hops, held)) in &mut self.by_id {
            let owner = owner.filter(|_| used.contains(id));
            shared.extend(owner.iter().flat_map(|_| next_hops.iter()));
            hold(held, owner.zip(Some(&[next_hop_claim(*id, multipath_value(next_hops, gateways))])), delta);
        }
        self.by_id.retain(|_, (_, held)| held.is_some());
        self.ids.retain(|_, id| self.by_id.contains_key(id));

        for ((_, address), gateway) in &mut gateways.all {
            let Some((id, claims)) = &gateway.wanted else { continue };
            let kept: Vec<(Key, Claim)>;
            let members = if gateway.reach.is_some() {
                &claims.members
            } else {
                let id_of = |(key, _): &(Key, Claim)| if let Key::NextHop(id) = key { Some(*id) } else { None };
                kept = claims.members.iter().filter_map(id_of).map(|id| next_hop_claim(id, None)).collect();
                &kept
            };
            let has_members = used.contains(id) || shared.contains(address);
            hold(&mut gateway.held_members, owner.filter(|_| has_members).zip(Some(members)), delta);
            let group = [next_hop_claim(*id, gateway.reach.map(|_| claims.own_group()))];
            hold(&mut gateway.held_group, owner.filter(|_| used.contains(id)).zip(Some(&group)), delta);
        }
        gateways.forget_unused();
    }
}

//! OnDemandPeering.

use super::Draft;
use crate::api::OnDemandPeeringSpec;
use crate::kernel::model::Family;

pub(super) fn describe(spec: &OnDemandPeeringSpec, draft: &mut Draft<'_>) {
    draft.device(spec.device);
    // A site that chose a provider which does not forward would lose all its traffic.
    let prefixes = spec.offer.iter().flat_map(|offer| &offer.sites).flat_map(|site| &site.prefixes);
    let families: Vec<Family> = prefixes.map(|range| Family::of(range.within().addr())).collect();
    draft.forward_from(spec.device, Family::BOTH.into_iter().filter(|family| families.contains(family)));
}

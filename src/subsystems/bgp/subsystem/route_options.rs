//! What `spec.kernel` comes to on this node.

use crate::api::{BGPSpeakerSpec, Problem, Reason};
use crate::kernel::Kernel;
use crate::kernel::model::{Family, Host, Place};
use crate::plan::RouteOptions;

/// No options means that there is nowhere to put the routes. A missing source costs only itself.
pub(super) fn of(spec: &BGPSpeakerSpec, kernel: &mut Kernel) -> (Option<RouteOptions>, Option<Problem>) {
    let Some(wanted) = &spec.kernel else { return (Some(RouteOptions::default()), None) };
    let table = match wanted.vrf.map(|vrf| kernel.vrf_table(vrf).ok_or(vrf)).transpose() {
        Ok(table) => table.or(wanted.table),
        Err(vrf) => {
            let advice = format_args!("there is no VRF {vrf} on this node: create it, or correct spec.kernel.vrf");
            return (None, Some(Problem::new(Reason::DeviceNotFound, advice)));
        }
    };
    let (usual, mut sources, mut problem) = (Place::default(), [None; 2], None);
    for prefix in &wanted.preferred_source {
        let found = kernel.local_addresses().into_iter().find(|address| prefix.0.contains(address));
        sources[Family::of(prefix.0.addr()) as usize] = found;
        if found.is_none() {
            let advice = format_args!(
                "this node has no address in {prefix}, so learned routes have no preferred source: add one, or correct spec.kernel.preferredSource"
            );
            problem = Some(Problem::new(Reason::Mismatch, advice));
        }
    }
    let place = Place { table: table.unwrap_or(usual.table), metric: wanted.metric.unwrap_or(usual.metric) };
    let resolves_via_default = wanted.resolve_via_default == Some(true);
    (Some(RouteOptions { place, vrf: wanted.vrf, sources, resolves_via_default }), problem)
}

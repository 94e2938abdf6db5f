//! The speaker's routes, as `fibula show` lists them.

use ipnet::IpNet;

use crate::api::Community;
use crate::kernel::model::Packet;
use crate::subsystems::bgp::speaker::{ListedPath, Standing};
use crate::subsystems::bgp::wire::Attributes;
use crate::subsystems::{Context, RouteRow};

fn communities(attributes: &Attributes) -> Vec<String> {
    let large = attributes.large_communities().map(|community| community.to_string());
    attributes.communities.iter().map(|community| Community(*community).to_string()).chain(large).collect()
}

/// Whether another program's route to the same prefix has a lower metric.
fn is_shadowed(prefix: IpNet, cx: &mut Context<'_>) -> bool {
    let options = cx.routes.options();
    let found = cx.kernel.route_for(&Packet { output_device: options.vrf, ..Packet::to(prefix.network()) });
    found.is_ok_and(|(key, _, is_ours)| !is_ours && (key.table, key.destination) == (options.place.table, prefix))
}

pub(super) fn route(listed: ListedPath, installs: bool, cx: &mut Context<'_>) -> RouteRow {
    let ListedPath { prefix, path, standing, is_stale } = listed;
    let state = match (standing, cx.routes.state(prefix, cx.delta)) {
        (Standing::Alternative | Standing::Unreachable, _) => format!("{standing:?}"),
        _ if path.sender.is_none() => "Announced".to_owned(),
        _ if !installs => "NotInstalled".to_owned(),
        (_, Some(why)) => format!("{why:?}"),
        _ if is_shadowed(prefix, cx) => "Shadowed".to_owned(),
        _ => "Installed".to_owned(),
    };
    let scope = path.gateway().into_iter().chain(path.peer()).find(|address| address.scope != 0);
    RouteRow {
        prefix: prefix.to_string(),
        next_hop: path.gateway().map(|gateway| gateway.address),
        peer: path.peer().map(|peer| peer.address),
        device: scope.and_then(|address| cx.kernel.device_name(address.scope)),
        as_path: path.attributes.as_path.to_string(),
        local_preference: path.local_preference(),
        med: path.attributes.med,
        communities: communities(&path.attributes),
        best: standing == Standing::Best,
        stale: is_stale,
        state,
        declared: None,
    }
}

//! The speaker's routes, as `fibula show` lists them.

use std::collections::HashSet;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::api::Community;
use crate::subsystems::bgp::speaker::{AdvertisedPath, ListedPath, Standing};
use crate::subsystems::bgp::wire::Attributes;
use crate::subsystems::{Context, RouteRow};

/// One row of `fibula show advertised`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct AdvertisedRow {
    pub prefix: String,
    /// Its name in the spec.
    pub peer: String,
    pub address: String,
    /// Sent, or why it is not.
    pub state: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_hop: Option<IpAddr>,
    pub as_path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_preference: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub med: Option<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub communities: Vec<String>,
}

impl From<AdvertisedPath> for AdvertisedRow {
    fn from(AdvertisedPath { prefix, peer_name, peer_address, sent }: AdvertisedPath) -> Self {
        let row = Self { prefix: prefix.to_string(), peer: peer_name, address: peer_address, ..Self::default() };
        match sent {
            Err(why) => Self { state: format!("{why:?}"), ..row },
            Ok((next_hop, attributes)) => Self {
                state: "Sent".to_owned(),
                next_hop: Some(next_hop),
                as_path: attributes.as_path.to_string(),
                local_preference: attributes.local_preference,
                med: attributes.med,
                communities: communities(&attributes),
                ..row
            },
        }
    }
}

fn communities(attributes: &Attributes) -> Vec<String> {
    let large = attributes.large_communities().map(|community| community.to_string());
    attributes.communities.iter().map(|community| Community(*community).to_string()).chain(large).collect()
}

pub(super) fn routes(page: Vec<ListedPath>, installs: bool, cx: &mut Context<'_>) -> Vec<RouteRow> {
    let options = cx.routes.options();
    let best =
        page.iter().filter(|listed| installs && listed.standing == Standing::Best && listed.path.sender.is_some());
    let shadowed = cx.kernel.shadowed(best.map(|listed| listed.prefix), options.place, options.vrf);
    page.into_iter().map(|listed| route(listed, installs, &shadowed, cx)).collect()
}

fn route(listed: ListedPath, installs: bool, shadowed: &HashSet<IpNet>, cx: &mut Context<'_>) -> RouteRow {
    let ListedPath { prefix, path, standing, is_stale } = listed;
    let state = match (standing, cx.routes.state(prefix, cx.delta)) {
        (Standing::Alternative | Standing::Unreachable, _) => format!("{standing:?}"),
        _ if path.sender.is_none() => "Announced".to_owned(),
        _ if !installs => "NotInstalled".to_owned(),
        (_, Some(why)) => format!("{why:?}"),
        _ if shadowed.contains(&prefix) => "Shadowed".to_owned(),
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

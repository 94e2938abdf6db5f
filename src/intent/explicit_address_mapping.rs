//! ExplicitAddressMapping.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};

use super::translator::steering_route;
use super::{Claim, Draft};
use crate::api::{Object, Reason, Role, Spec, TranslatorSpec};
use crate::kernel::model::{Host, Key, Mapping, TRANSLATOR_DEVICE, Value};

/// The side that arrives from outside, and so must be steered into the translator.
fn outer_side(mapping: Mapping, role: Role) -> IpNet {
    match role {
        Role::BorderRelay => mapping.ipv4.into(),
        Role::EdgeRelay => mapping.ipv6.into(),
    }
}

/// A mapping's entry and its route, whether it is static or learned.
pub fn mapping_claims(mapping: Mapping, role: Role) -> [(Key, Claim); 2] {
    let entry = Claim { value: Some(Value::Mapping(mapping.ipv6)), is_shared: false };
    [(Key::Mapping(mapping.ipv4), entry), steering_route(outer_side(mapping, role))]
}

/// An edge relay leaves other nodes' servers alone. A mapping is its own if some of the IPv4 side is on or behind the node.
pub fn is_steered(mapping: Mapping, translator: &TranslatorSpec, host: &mut dyn Host) -> bool {
    if translator.role != Some(Role::EdgeRelay) {
        return true;
    }
    let within = if mapping.ipv4.prefix_len() < 32 { host.routes_within(mapping.ipv4) } else { Vec::new() };
    within.into_iter().chain([mapping.ipv4]).map(|prefix| IpAddr::V4(prefix.network())).any(|address| {
        // The captured routes may not be in the kernel yet.
        let beats_capture = |length: u8| {
            translator.capture.iter().all(|captured| !captured.0.contains(&address) || captured.0.prefix_len() < length)
        };
        host.path_to(address).is_some_and(|path| path.device != TRANSLATOR_DEVICE && beats_capture(path.prefix_length))
            || host.is_local(address)
    })
}

pub(super) fn describe(mapping: Mapping, translator: Option<&Object>, draft: &mut Draft<'_>) {
    let Some(Ok(Spec::Translator(translator))) = translator.map(|translator| &translator.spec) else { return };
    let role = translator.role.unwrap_or_default();
    let [entry, route] = mapping_claims(mapping, role);
    draft.intent.claims.push(entry);
    if !is_steered(mapping, translator, draft.host) {
        if draft.host.path_to(mapping.ipv6.addr().into()).is_some_and(|path| path.device == TRANSLATOR_DEVICE) {
            let advice = "it is another node's, but a wider mapping of this node's steers its IPv6 side into the translator: narrow \
                          that one, or leave it out with mappingSelector";
            draft.fail(Reason::Shadowed, advice);
        }
        return;
    }
    if role == Role::EdgeRelay && translator.mapping_selector.is_none() {
        warn_if_only_aggregated(mapping, draft);
    }
    draft.intent.claims.push(route);
    let side = outer_side(mapping, role);
    draft.check_main_table([side].into_iter());
    if side.prefix_len() == side.max_prefix_len() && draft.host.local_address(side.addr()).is_some() {
        let advice = format_args!(
            "{} is an address of this node, so its packets never reach the translator: map another, or remove the address",
            side.addr()
        );
        draft.fail(Reason::Conflict, advice);
    }
}

/// Such a route may lead to this node's applications, or just to the rest of the IPv4 network.
fn warn_if_only_aggregated(mapping: Mapping, draft: &mut Draft<'_>) {
    let path = draft.host.path_to(mapping.ipv4.addr().into());
    if let Some(path) = path.filter(|path| !path.is_direct && path.prefix_length < mapping.ipv4.prefix_len()) {
        let route = Ipv4Net::new(mapping.ipv4.addr(), path.prefix_length).unwrap_or_default().trunc();
        draft.intent.advisories.push(format!(
            "the mappings within the route to {route} count as this edge relay's own, so it cannot reach their IPv6 sides: \
             choose its own with mappingSelector"
        ));
    }
}

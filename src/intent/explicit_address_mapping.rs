//! ExplicitAddressMapping.

use std::net::IpAddr;

use ipnet::IpNet;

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
        return;
    }
    draft.intent.claims.push(route);
    let side = outer_side(mapping, role);
    draft.check_main_table([side].into_iter());
    if side.prefix_len() == side.max_prefix_len() && draft.host.local_address(side.addr()).is_some() {
        let advice = format_args!(
            "{} is an address of this node, so its packets never reach the translator: remove the address",
            side.addr()
        );
        draft.fail(Reason::Conflict, advice);
    }
}

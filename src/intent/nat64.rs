//! A Translator's NAT64. Conntrack gives its hosts one IPv6 source, and the translator maps that like any other.

use std::net::IpAddr;
use std::sync::Arc;

use super::{DEFAULT_METRIC, Draft, mapping_claims};
use crate::api::{Nat64, Reason, Role};
use crate::kernel::model::{
    Key, MAIN_TABLE, Mapping, NAT64_IPV4, NAT64_IPV6, NetfilterRule, Route, RouteKey, RouteKind, Value,
};

pub(super) fn describe(spec: &Nat64, may_have_other_relays: bool, draft: &mut Draft<'_>) {
    for source in &spec.sources {
        draft.netfilter_rule(NetfilterRule::ShareSource(source.0));
    }
    // The node goes on using an address of its own, so only a second NAT can tell which answers are for the translator.
    let given = spec.ipv4.map(|address| address.0);
    let routed = given.filter(|address| draft.host.local_address((*address).into()).is_none());
    if routed.is_none() {
        draft.netfilter_rule(NetfilterRule::ShareIpv4(given));
    }
    draft.intent.advisories.extend(given.filter(|_| may_have_other_relays).map(|address| {
        format!(
            "any other relay of this Translator shares {address} too, and an answer that reaches the wrong one is lost: give \
             each relay a Translator with nodeName and an address of its own"
        )
    }));
    if given.is_none() && !has_ipv4_address(draft) {
        draft.fail(
            Reason::Mismatch,
            "this node has no IPv4 address for NAT64 to share: add one, or set spec.nat64.ipv4",
        );
    }
    let mapping = Mapping { ipv4: routed.unwrap_or(NAT64_IPV4).into(), ipv6: NAT64_IPV6.into() };
    draft.intent.claims.extend(mapping_claims(mapping, Role::BorderRelay));
    draft.check_main_table([mapping.ipv4.into()].into_iter());
    // What conntrack does not turn back to a host belongs to no flow.
    let unasked = RouteKey::new(MAIN_TABLE, mapping.ipv6.into(), DEFAULT_METRIC);
    draft.claim(Key::Route(unasked), Value::Route(Arc::new(Route::of_kind(RouteKind::Blackhole))));
}

fn has_ipv4_address(draft: &mut Draft<'_>) -> bool {
    let devices = draft.host.foreign_devices();
    devices.iter().any(|device| draft.host.source_address(device.name, IpAddr::V4(NAT64_IPV4)).is_some())
}

//! Translator.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;

use super::{Claim, DEFAULT_METRIC, Draft, Input, InputKey};
use crate::api::{Role, TranslatorSpec};
use crate::kernel::model::{
    Family, Key, Link, LinkKind, MAIN_TABLE, NetfilterRule, Route, RouteKey, Sysctl, TRANSLATOR_DEVICE,
    TranslatorConfig, Value,
};

/// The device is never the narrow link: the kernel checks sizes against the real ones on either side.
const MTU: u32 = 65535;

pub(super) fn describe(spec: &TranslatorSpec, draft: &mut Draft<'_>) {
    let config = TranslatorConfig::from(spec);
    draft.own_link(TRANSLATOR_DEVICE, Link::new(LinkKind::Tun, MTU));
    draft.claim(Key::Translator, Value::Translator(Arc::new(config)));
    draft.forward(Family::BOTH);
    draft.accept_any_source(TRANSLATOR_DEVICE);
    // `icmpSource` may be one of the node's own addresses, and the device has carrier only while an agent runs.
    for setting in [
        Sysctl::AcceptLocal(TRANSLATOR_DEVICE),
        Sysctl::EnableIpv6(TRANSLATOR_DEVICE),
        Sysctl::RouteWithoutCarrier(TRANSLATOR_DEVICE),
    ] {
        draft.sysctl(setting);
    }
    draft.intent.needs_agent =
        Some("only an agent translates ICMP errors and fragments, which path MTU discovery depends on");

    if spec.role.unwrap_or_default() == Role::BorderRelay {
        steer_in(config.prefix.into(), draft);
    }
    for prefix in &spec.capture {
        steer_in(prefix.0, draft);
    }
    get_past_conntrack(draft);
    // Reverse-path filtering lets our errors out only if their source has a route.
    let icmp_source = IpAddr::from(config.icmp_source);
    if draft.host.filters_reverse_paths(TRANSLATOR_DEVICE) && draft.host.local_address(icmp_source).is_none() {
        steer_in(icmp_source.into(), draft);
    }
}

/// A node with no firewall gets no rule, because each costs every packet some time.
fn get_past_conntrack(draft: &mut Draft<'_>) {
    let firewall = draft.host.firewall();
    if firewall.is_present {
        draft.netfilter_rule(NetfilterRule::SkipSyn);
        draft.netfilter_rule(NetfilterRule::UntrackInto(TRANSLATOR_DEVICE));
        draft.netfilter_rule(NetfilterRule::UntrackFrom(TRANSLATOR_DEVICE));
    }
    if firewall.has_ipv6_source_nat
        && let Some(Input::Prefixes(sources)) = draft.input(InputKey::MappedSources)
    {
        for source in sources {
            draft.netfilter_rule(NetfilterRule::KeepSource(*source));
        }
    }
}

fn steer_in(destination: IpNet, draft: &mut Draft<'_>) {
    draft.intent.claims.push(steering_route(destination));
}

pub(super) fn steering_route(destination: IpNet) -> (Key, Claim) {
    static ROUTE: LazyLock<Value> = LazyLock::new(|| Value::Route(Arc::new(Route::through(TRANSLATOR_DEVICE))));
    (
        Key::Route(RouteKey::new(MAIN_TABLE, destination, DEFAULT_METRIC)),
        Claim { value: Some(ROUTE.clone()), is_shared: true },
    )
}

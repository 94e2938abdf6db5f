//! Translator.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;

use super::{Claim, DEFAULT_METRIC, Draft, Input, InputKey, nat64, translator_ports};
use crate::api::{DeviceName, Role, TranslatorSpec};
use crate::kernel::model::{
    Device, Family, Key, Link, LinkKind, MAIN_TABLE, NetfilterRule, Route, RouteKey, Sysctl, TRANSLATOR_DEVICE,
    TRANSLATOR_FILTER, TranslatorConfig, Value,
};

const HEADER_GROWTH: u32 = 20;

pub(super) fn describe(spec: &TranslatorSpec, is_in_cluster: bool, draft: &mut Draft<'_>) {
    let config = TranslatorConfig::from(spec);
    let mtu = widest_link(draft);
    draft.own_link(TRANSLATOR_DEVICE, Link::new(LinkKind::Tun, mtu));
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
    draft.intent.needs_agent = Some("only an agent translates ICMP errors, which path MTU discovery depends on");

    let prefix = (spec.role.unwrap_or_default() == Role::BorderRelay).then_some(IpNet::V6(config.prefix));
    let steered = || prefix.into_iter().chain(spec.capture.iter().map(|prefix| prefix.0));
    let ipv4_mtu = prefix.is_none().then(|| way_to_prefix_mtu(&config, draft).unwrap_or(mtu).max(1280) - HEADER_GROWTH);
    for destination in steered() {
        let (key, mut claim) = steering_route(destination);
        if ipv4_mtu.is_some() && destination.addr().is_ipv4() {
            claim.value = Some(Value::Route(Arc::new(Route { mtu: ipv4_mtu, ..Route::through(TRANSLATOR_DEVICE) })));
        }
        draft.intent.claims.push((key, claim));
    }
    translator_ports::describe(spec, draft);
    draft.check_main_table(steered());
    draft.warn_if_not_first(TRANSLATOR_FILTER);
    get_past_conntrack(spec, draft);
    if let Some(nat64) = &spec.nat64 {
        nat64::describe(nat64, spec.node_selector.is_some() || (is_in_cluster && spec.node_name.is_none()), draft);
    }
    // Reverse-path filtering lets our errors out only if their source has a route.
    let icmp_source = IpAddr::from(config.icmp_source);
    if draft.host.filters_reverse_paths(TRANSLATOR_DEVICE) && draft.host.local_address(icmp_source).is_none() {
        draft.intent.claims.push(steering_route(icmp_source.into()));
    }
}

/// No packet that arrives is longer, so the device is never the narrow link. The node's own sockets take it for their
/// path's, and so must not be told of more.
fn widest_link(draft: &mut Draft<'_>) -> u32 {
    let is_link = |device: &Device| {
        device.link.up
            && !device.is_port
            && device.name != DeviceName::LOOPBACK
            && !matches!(device.link.kind, LinkKind::Vrf { .. })
    };
    let links = draft.host.foreign_devices().into_iter().filter(is_link);
    links.map(|device| device.link.mtu).max().unwrap_or(1500).clamp(1280, 65535)
}

/// An edge relay's applications must leave room for the longer header on that link (RFC 7756, section 4.2).
fn way_to_prefix_mtu(config: &TranslatorConfig, draft: &mut Draft<'_>) -> Option<u32> {
    let device = draft.host.path_to(config.prefix.addr().into())?.device;
    Some(draft.host.device(device).filter(|_| device != TRANSLATOR_DEVICE)?.link.mtu.min(65535))
}

/// A node with no firewall gets no rule, because each costs every packet some time.
fn get_past_conntrack(spec: &TranslatorSpec, draft: &mut Draft<'_>) {
    let firewall = draft.host.firewall();
    if firewall.is_present {
        draft.netfilter_rule(NetfilterRule::SkipSyn);
        draft.netfilter_rule(NetfilterRule::UntrackInto(TRANSLATOR_DEVICE));
        draft.netfilter_rule(NetfilterRule::UntrackFrom(TRANSLATOR_DEVICE));
    }
    if (firewall.has_ipv6_source_nat || spec.nat64.is_some())
        && let Some(Input::Prefixes(sources)) = draft.input(InputKey::MappedSources)
    {
        for source in sources {
            let is_any = source.prefix_len() == 0;
            draft.netfilter_rule(if is_any {
                NetfilterRule::KeepAnySource
            } else {
                NetfilterRule::KeepSource(*source)
            });
        }
    }
}

pub(super) fn steering_route(destination: IpNet) -> (Key, Claim) {
    static ROUTE: LazyLock<Value> = LazyLock::new(|| Value::Route(Arc::new(Route::through(TRANSLATOR_DEVICE))));
    (
        Key::Route(RouteKey::new(MAIN_TABLE, destination, DEFAULT_METRIC)),
        Claim { value: Some(ROUTE.clone()), is_shared: true },
    )
}

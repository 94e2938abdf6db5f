//! A feed's end (RFC 3077, section 6.2).

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::tunnel::{self, Tunnel};
use super::{filter, join_subnet};
use crate::api::{DeviceName, Encapsulation, Feed, MacAddress, Reason, UnidirectionalLinkSpec};
use crate::intent::{Draft, Leases, derived_name};
use crate::kernel::model::{Action, Device, Family, Gate, Hook, Key, Link, LinkKind, NetfilterHook, Selector, Value};

const BROADCAST: MacAddress = MacAddress([0xff; 6]);
const ZERO_MAC: MacAddress = MacAddress([0; 6]);
const COPY_SLOT: u16 = 100;

pub(super) fn describe(
    spec: &UnidirectionalLinkSpec,
    own: &Feed,
    device: &Device,
    leases: &Leases,
    draft: &mut Draft<'_>,
) {
    let (kind, local) = (spec.encapsulation.unwrap_or_default(), own.tunnel_address.0);
    if draft.host.local_address(local.into()).is_none() {
        let advice = format_args!("tunnelAddress {local} is not an address of this node: add it, or correct the field");
        draft.fail(Reason::Mismatch, advice);
    }
    // The tunnels end here.
    draft.needs_firewall_open(NetfilterHook::Input, Family::Ipv4);
    join_subnet(device, own.address.0, own.mac, draft);
    unwrap_from_receivers(kind, own, device, draft);
    let others: Vec<&Feed> = spec.feeds.iter().filter(|other| other.node_name != own.node_name).collect();
    join_feeds(kind, own, &others, device, leases, draft);

    let receivers: Vec<(Ipv4Addr, MacAddress, Option<Ipv4Addr>)> = match spec.dynamic {
        Some(_) => leases
            .receivers
            .iter()
            .map(|receiver| (receiver.address, receiver.mac, Some(receiver.return_address)))
            .collect(),
        None => spec
            .receivers
            .listed
            .iter()
            .map(|one| (one.address.0, one.mac, one.tunnel_address.map(|from| from.0)))
            .collect(),
    };
    for (address, mac, _) in &receivers {
        draft.claim(Key::Neighbor(device.name, *address), Value::Neighbor(*mac));
    }
    if spec.dynamic.is_some() || receivers.first().is_some_and(|(.., source)| source.is_some()) {
        let senders =
            receivers.iter().map(|(.., source)| *source).chain(others.iter().map(|other| Some(other.tunnel_address.0)));
        for source in senders.chain([None]) {
            draft.claim(Key::Gate(Gate { address: local, protocol: kind.protocol(), source }), Value::Present);
        }
    }
}

/// What makes a packet from a tunnel arrive on the link's device.
fn deliver(kind: Encapsulation, device: &Device) -> Vec<Action> {
    let frame = device.mac.filter(|_| kind == Encapsulation::Ipip).map(|to| Action::AddFrame { to, from: ZERO_MAC });
    frame.into_iter().chain([Action::Redirect(device.name, Hook::Ingress)]).collect()
}

/// One device serves every receiver.
fn unwrap_from_receivers(kind: Encapsulation, own: &Feed, device: &Device, draft: &mut Draft<'_>) {
    let (local, remote, any) = (own.tunnel_address.0, Ipv4Addr::UNSPECIFIED, Selector::default);
    let to_everyone = [Action::Copy(device.name), Action::Redirect(device.name, Hook::Ingress)];
    let (identity, link, rules) = match kind {
        Encapsulation::Gre => {
            let rules = vec![
                (Selector { to: device.mac, ..any() }, deliver(kind, device)),
                (Selector { to_group: true, ..any() }, to_everyone.into()),
                (any(), vec![Action::Redirect(device.name, Hook::Egress)]),
            ];
            ("GRE feed", tunnel::gretap(device, local, remote), rules)
        }
        // With no frame to go by, what one receiver sends to another is routed back onto the link.
        Encapsulation::Ipip => {
            draft.forward_from(device.name, [Family::Ipv4]);
            let frame = Action::AddFrame { to: BROADCAST, from: device.mac.unwrap_or(ZERO_MAC) };
            let subnet =
                Some(own.address.0).filter(|subnet| subnet.prefix_len() < 31).map(|subnet| subnet.broadcast().into());
            let groups = [Ipv4Net::new(Ipv4Addr::new(224, 0, 0, 0), 4).ok(), Some(Ipv4Addr::BROADCAST.into()), subnet];
            let relay =
                |group: Ipv4Net| (Selector { to_ipv4: Some(group), ..any() }, [&[frame][..], &to_everyone].concat());
            let rules = groups.into_iter().flatten().map(relay).chain([(any(), deliver(kind, device))]).collect();
            ("feed", Link::new(LinkKind::Ipip { local, remote, fragments_over: None }, 0), rules)
        }
    };
    let tunnel = derived_name("fib-udl", &format!("{identity} {}", device.name));
    draft.claim(Key::Link(tunnel), Value::Link(link));
    for ((selector, actions), slot) in rules.into_iter().zip(0..) {
        filter(tunnel, Hook::Ingress, slot, selector, &actions, draft);
    }
}

/// A feed that cannot hear the link is sent its frames, and every broadcast, through a tunnel. What comes from another
/// feed goes no further.
fn join_feeds(
    kind: Encapsulation,
    own: &Feed,
    others: &[&Feed],
    device: &Device,
    leases: &Leases,
    draft: &mut Draft<'_>,
) {
    let mut send_only: Vec<DeviceName> = Vec::new();
    for (other, number) in others.iter().zip(0..) {
        let tunnel = Tunnel::new(device, kind, own.tunnel_address.0, other.tunnel_address.0, draft);
        for name in tunnel.devices() {
            filter(name, Hook::Ingress, 0, Selector::default(), &deliver(kind, device), draft);
        }
        let address = other.address.0.addr();
        let mac = other.mac.or_else(|| Some(leases.feeds.iter().find(|known| known.address == address)?.mac));
        if let Some(mac) = mac {
            draft.claim(Key::Neighbor(device.name, address), Value::Neighbor(mac));
        }
        if other.receive_capable != Some(true) {
            send_only.extend(tunnel.devices().next());
            if let Some(mac) = mac {
                tunnel.take_frames(device.name, Some(mac), 2 * number, draft);
            }
        }
    }
    if !send_only.is_empty() {
        let copies: Vec<Action> = send_only.into_iter().map(Action::Copy).collect();
        filter(
            device.name,
            Hook::Egress,
            COPY_SLOT,
            Selector { to_group: true, ..Selector::default() },
            &copies,
            draft,
        );
    }
}

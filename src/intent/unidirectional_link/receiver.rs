//! A receiver's end (RFC 3077, section 6.1).

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::tunnel::{self, Tunnel};
use super::{filter, join_subnet};
use crate::api::{Encapsulation, MacAddress, Reason, UnidirectionalLinkSpec};
use crate::intent::{Draft, Leases};
use crate::kernel::model::{Action, Device, Hook, Key, Selector, Value};

/// The default feed's filters take any frame, so they come after every other feed's.
const DEFAULT_SLOT: u16 = 100;
const LAST_SLOT: u16 = DEFAULT_SLOT + 2;

struct Feed {
    address: Ipv4Addr,
    mac: Option<MacAddress>,
    tunnel_address: Ipv4Addr,
    encapsulation: Encapsulation,
}

pub(super) fn describe(
    spec: &UnidirectionalLinkSpec,
    node_name: &str,
    device: &Device,
    leases: &Leases,
    draft: &mut Draft<'_>,
) {
    // Whatever no tunnel takes must not reach the medium.
    filter(device.name, Hook::Egress, LAST_SLOT, Selector::default(), &[Action::Drop], draft);
    // The feed sends a receiver's broadcasts to everyone, the receiver included.
    filter(device.name, Hook::Ingress, 0, Selector { from: device.mac, ..Selector::default() }, &[Action::Drop], draft);
    let feeds = match spec.dynamic {
        Some(_) => leased(device, leases, draft),
        None => listed(spec, node_name, device, draft),
    };
    let mut has_default = false;
    for (feed, number) in feeds.iter().zip(0..) {
        let tunnel = Tunnel::new(device, feed.encapsulation, Ipv4Addr::UNSPECIFIED, feed.tunnel_address, draft);
        // Nothing comes back this way, so anything that does is forged.
        for name in tunnel.devices() {
            filter(name, Hook::Ingress, 0, Selector::default(), &[Action::Drop], draft);
        }
        if tunnel.devices().next().is_some() && !std::mem::replace(&mut has_default, true) {
            tunnel.take_frames(device.name, None, DEFAULT_SLOT, draft);
        } else if feed.mac.is_some() {
            tunnel.take_frames(device.name, feed.mac, 2 * number, draft);
        }
        if let Some(mac) = feed.mac {
            draft.claim(Key::Neighbor(device.name, feed.address), Value::Neighbor(mac));
        }
    }
}

/// With no lease there is no address, which is what takes the link out of routing.
fn leased(device: &Device, leases: &Leases, draft: &mut Draft<'_>) -> Vec<Feed> {
    for remote in &leases.heard {
        tunnel::pin_leases(device.name, *remote, draft);
    }
    let Some(address) = leases.address else { return Vec::new() };
    // IPIP carries no ARP, and the other receivers are not known. With ARP off, frames for them reach the default feed.
    if leases.feeds.iter().any(|feed| feed.encapsulation == Encapsulation::Ipip) {
        draft.claim(Key::NoArp(device.name), Value::Present);
    }
    join_subnet(device, address.0, None, draft);
    let feeds = leases.feeds.iter().map(|feed| Feed {
        address: feed.address,
        mac: Some(feed.mac),
        tunnel_address: feed.tunnel_address,
        encapsulation: feed.encapsulation,
    });
    feeds.collect()
}

fn listed(spec: &UnidirectionalLinkSpec, node_name: &str, device: &Device, draft: &mut Draft<'_>) -> Vec<Feed> {
    let (Some(own), Some(first)) = (spec.receiver_on(node_name), spec.feeds.first()) else {
        let advice =
            format_args!("{node_name} is selected as a receiver but has no address: add it to spec.receivers.static");
        draft.fail(Reason::Mismatch, advice);
        return Vec::new();
    };
    let address = Ipv4Net::new(own.address.0, first.address.0.prefix_len()).unwrap_or(own.address.0.into());
    join_subnet(device, address, Some(own.mac), draft);
    for other in spec.receivers.listed.iter().filter(|other| other.address != own.address) {
        draft.claim(Key::Neighbor(device.name, other.address.0), Value::Neighbor(other.mac));
    }
    let feeds = spec.feeds.iter().map(|feed| Feed {
        address: feed.address.0.addr(),
        mac: feed.mac,
        tunnel_address: feed.tunnel_address.0,
        encapsulation: spec.encapsulation.unwrap_or_default(),
    });
    feeds.collect()
}

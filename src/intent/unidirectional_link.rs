//! UnidirectionalLink.
//!
//! A receiver's filters take everything that it would send on the one-way device and put it into a tunnel to a feed.
//! The feed's filters make what leaves that tunnel arrive on its own one-way device, or go back out on it.

mod feed;
mod receiver;
mod tunnel;

use ipnet::Ipv4Net;

use super::{Draft, Input, InputKey, Leases};
use crate::api::{DeviceName, MacAddress, Reason, UnidirectionalLinkSpec};
use crate::kernel::model::{Action, Device, FilterKey, Hook, Key, Selector, Sysctl, Value};

/// Late enough that filters which others put on the device still see its packets.
const FIRST_PRIORITY: u16 = 60_000;

pub(super) fn describe(spec: &UnidirectionalLinkSpec, node_name: &str, draft: &mut Draft<'_>) {
    let name = spec.device_on(node_name);
    // With the device gone, all that hung on it has gone too.
    let Some(device) = draft.device(name) else { return };
    if device.mac.is_none() {
        return draft.fail(
            Reason::Mismatch,
            format_args!("{name} has no MAC address: name a device that carries Ethernet frames"),
        );
    }
    let leases = match draft.input(InputKey::Link(name)) {
        Some(Input::Leases(leases)) => leases,
        _ => &Leases::default(),
    };
    match spec.feed_on(node_name) {
        Some(own) => feed::describe(spec, own, &device, leases, draft),
        None => receiver::describe(spec, node_name, &device, leases, draft),
    }
}

fn join_subnet(device: &Device, address: Ipv4Net, given: Option<MacAddress>, draft: &mut Draft<'_>) {
    let name = device.name;
    if let Some((actual, given)) = device.mac.zip(given).filter(|(actual, given)| actual != given) {
        draft.fail(Reason::Mismatch, format_args!("{name} has the MAC address {actual}, not {given}: correct mac"));
    }
    // If someone has already given the device this address, it serves and stays theirs.
    let found = draft.host.local_address(address.addr().into());
    if !found.is_some_and(|found| !found.is_ours && found.device == name && found.subnet == address.into()) {
        draft.sysctl(Sysctl::PromoteSecondaries(name));
        draft.claim(Key::Address(name, address), Value::Present);
    }
}

fn filter(device: DeviceName, hook: Hook, slot: u16, selector: Selector, actions: &[Action], draft: &mut Draft<'_>) {
    draft.filter(FilterKey { device, hook, priority: FIRST_PRIORITY + slot, entry: 0 }, selector, actions);
}

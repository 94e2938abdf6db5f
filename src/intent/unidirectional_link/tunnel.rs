//! The tunnel to one feed, and the way that it takes.

use std::net::Ipv4Addr;
use std::sync::Arc;

use super::filter;
use crate::api::{DeviceName, Encapsulation, LEASE_PORT, MacAddress, PortRange, Reason};
use crate::intent::{Draft, derived_name, steering};
use crate::kernel::model::{Action, Device, Encap, Family, Hook, Key, Link, LinkKind, Route, Rule, Selector, Value};
use crate::net::protocol;
use crate::support::stable_hash;

/// Ahead of every `match`.
const RULE_PRIORITY: u32 = 19_999;

/// Sends this node's packets of one protocol to `remote` by a table of their own, which holds only a copy of the route
/// that avoids the link. So a routing protocol that offers `remote` over the link cannot lead the tunnel into itself.
fn pin(link: DeviceName, remote: Ipv4Addr, protocol: u8, draft: &mut Draft<'_>) -> Option<Route> {
    // Asking this is what has the agent follow the routes there.
    draft.host.path_to(remote.into());
    let way = draft.host.route_avoiding(remote, link);
    if way.as_ref().is_some_and(|way| way.encap == Some(Encap::Other)) {
        return way;
    }
    let table = steering::table(stable_hash(&format!("the way back from {link}")));
    let rule = Rule {
        protocol: Some(protocol),
        destination_ports: (protocol == protocol::UDP).then_some(PortRange { first: LEASE_PORT, last: LEASE_PORT }),
        input_device: Some(DeviceName::LOOPBACK),
        ..Rule::new(Family::Ipv4, RULE_PRIORITY, table)
    };
    draft.share(Key::Rule(Arc::new(rule)), Value::Present);
    draft.routes([std::net::IpAddr::from(remote).into()].into_iter(), table, None, way.clone());
    way
}

pub(super) fn pin_leases(link: DeviceName, remote: Ipv4Addr, draft: &mut Draft<'_>) {
    pin(link, remote, protocol::UDP, draft);
}

/// The devices that lead to one feed, each with whether it is only for low TTLs. There are none with no route there.
pub(super) struct Tunnel(Vec<(DeviceName, bool)>);

impl Tunnel {
    /// IPIP takes two devices, because one cannot both have its own TTL and fragment. Packets with a low TTL, like a
    /// routing protocol's, need the first to survive the return path. The rest need the second when they are full-size.
    pub fn new(link: &Device, kind: Encapsulation, local: Ipv4Addr, remote: Ipv4Addr, draft: &mut Draft<'_>) -> Self {
        pin_leases(link.name, remote, draft);
        let way = pin(link.name, remote, kind.protocol(), draft);
        let Some(out) = way.and_then(|way| draft.device(way.hops.first()?.device?)) else {
            let advice =
                format_args!("the feed's tunnelAddress, {remote}, needs a route over the return network: add one");
            draft.fail(Reason::NoRoute, advice);
            return Self(Vec::new());
        };
        let ipip = |fragments_over: Option<u32>| Link::new(LinkKind::Ipip { local, remote, fragments_over }, 0);
        let devices = match kind {
            Encapsulation::Ipip => vec![("true", ipip(None), true), ("false", ipip(Some(out.index)), false)],
            Encapsulation::Gre => vec![("gre", gretap(link, local, remote), false)],
        };
        let claim = |(which, wanted, low_ttl): (&str, Link, bool)| {
            let name = derived_name("fib-udl", &format!("receiver {} {remote} {which}", link.name));
            draft.claim(Key::Link(name), Value::Link(wanted));
            (name, low_ttl)
        };
        Self(devices.into_iter().map(claim).collect())
    }

    pub fn devices(&self) -> impl Iterator<Item = DeviceName> {
        self.0.iter().map(|(name, _)| *name)
    }

    /// Sends into it what `link` would send to one address, or to any. It uses two slots from `slot`.
    pub fn take_frames(&self, link: DeviceName, to: Option<MacAddress>, slot: u16, draft: &mut Draft<'_>) {
        for &(name, low_ttl) in &self.0 {
            let (selector, slot) = (Selector { to, low_ttl, ..Selector::default() }, slot + u16::from(!low_ttl));
            filter(link, Hook::Egress, slot, selector, &[Action::Redirect(name, Hook::Egress)], draft);
        }
    }
}

/// It takes the link's MTU, and fragments what it sends. It takes the link's MAC address, or the kernel would mark the
/// frames that it unwraps as another host's.
pub(super) fn gretap(link: &Device, local: Ipv4Addr, remote: Ipv4Addr) -> Link {
    Link::new(LinkKind::Gretap { local, remote, mac: link.mac }, link.link.mtu.min(65_000))
}

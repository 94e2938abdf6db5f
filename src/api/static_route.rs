//! StaticRoute.

use std::net::IpAddr;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{self, Checked, FieldError, each, require};
use super::placement::{PLACEMENT_RULE, Placement};
use super::schema::rules;
use super::{Address, Bfd, DeviceName, Duration, LabelSelector, Match, Prefix, Rollout, Status};

const NEXT_HOPS_RULE: &str = "a Unicast route needs nextHops, and the other types take none";
const FAMILY_RULE: &str = "IPv6 destinations cannot go via IPv4: move them to their own StaticRoute";
pub(super) const LOCAL_TABLE_RULE: (&str, &str) =
    ("!has(self.table) || self.table != 255", "table 255 is the kernel's own: use another, or 254 for main");
pub(super) const VRF_RULE: (&str, &str) = (
    "!has(self.vrf) || !(has(self.table) || has(self.match))",
    "vrf takes the place of table and of match: set only one of the three",
);
const EXCEPT_RULE: &str = "except needs match, or a table other than the main one";
const ONE_CHECK_RULE: &str = "set probe or bfd, not both";
const BFD_RULE: &str = "bfd needs via, the router to run it with";
const PROBE_RULE: &str = "with no via, a probe needs an address";
const ON_LINK_RULE: &str = "onLink needs via and device";
const HOP_RULE: &str = "set via, device or both";
pub(super) const LINK_LOCAL_RULE: &str = "a link-local next hop needs a device";
pub(super) const TABLE_RULE: (&str, &str) =
    ("!(has(self.table) && has(self.match))", "remove table: with match, Fibula allocates the table");

/// Where to send traffic for some destinations.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "StaticRoute", category = "fibula", shortname = "sroute")]
#[kube(status = "Status", doc = "IPv4 and IPv6 routes on the selected nodes.", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "Destination", type_ = "string", json_path = ".spec.destinations[0]"))]
#[kube(printcolumn(name = "Via", type_ = "string", json_path = ".spec.nextHops[0].via"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    PLACEMENT_RULE,
    TABLE_RULE,
    LOCAL_TABLE_RULE,
    VRF_RULE,
    ("!has(self.except) || size(self.except) == 0 || has(self.match) || has(self.table) && self.table != 254", EXCEPT_RULE),
    ("!has(self.nextHops) || self.nextHops.all(h, !has(h.via) || h.via.contains(':')) || self.destinations.all(d, !d.contains(':'))", FAMILY_RULE),
    ("(!has(self.type) || self.type == 'Unicast') == (has(self.nextHops) && size(self.nextHops) > 0)", NEXT_HOPS_RULE),
]))]
#[non_exhaustive]
pub struct StaticRouteSpec {
    /// The one node that gets these routes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub node_name: Option<String>,
    /// The nodes that get these routes. With neither this nor nodeName, every node does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// IPv4 and IPv6 prefixes. A bare address is a host route.
    #[schemars(length(min = 1, max = 10000))]
    pub destinations: Vec<Prefix>,
    /// With match or table: prefixes within the destinations that are routed as usual.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub except: Vec<Prefix>,
    /// Where to send the traffic. Several next hops share it by flow (ECMP).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub next_hops: Vec<NextHop>,
    /// Unicast (the default) forwards. Blackhole drops silently; Unreachable and Prohibit send an ICMP error.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub route_type: Option<RouteType>,
    /// The routing table. The default is 254, the main table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub table: Option<u32>,
    /// The VRF device whose table gets the routes, in place of table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vrf: Option<DeviceName>,
    /// The lowest metric wins among routes to one prefix. The default, 10, beats FRR and BIRD.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metric: Option<u32>,
    /// The largest packet to send on this route.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 68, max = 65520))]
    pub mtu: Option<u32>,
    /// The source address for local traffic to the destinations of its family. The node must have it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub preferred_source: Option<Address>,
    /// Steer only this traffic. Fibula allocates the table and the rules.
    #[serde(rename = "match", skip_serializing_if = "Option::is_none")]
    pub traffic: Option<Match>,
    /// Brings each edit to a few nodes at a time. Without it, all take an edit at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Rollout>,
}

/// One way out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    ("has(self.via) || has(self.device)", HOP_RULE),
    ("!has(self.onLink) || !self.onLink || has(self.via) && has(self.device)", ON_LINK_RULE),
    ("!(has(self.probe) && has(self.bfd))", ONE_CHECK_RULE),
    ("!has(self.bfd) || has(self.via)", BFD_RULE),
    ("!has(self.probe) || has(self.via) || has(self.probe.address)", PROBE_RULE),
    ("has(self.device) || !has(self.via) || !self.via.lowerAscii().startsWith('fe80:')", LINK_LOCAL_RULE),
]))]
#[non_exhaustive]
pub struct NextHop {
    /// The next router. IPv4 destinations may go via an IPv6 address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub via: Option<Address>,
    /// The outgoing device, by its name or an alternative name. The default is the one that the kernel would choose.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceName>,
    /// True says that `via` is a neighbour on `device`, although it is outside the device's subnets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_link: Option<bool>,
    /// This hop's share of the flows, from 1 (the default) to 256.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 256))]
    pub weight: Option<u16>,
    /// Ping through this hop, and count it as dead while there is no answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probe: Option<Probe>,
    /// Run BFD with `via`, and count this hop as dead while the session is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bfd: Option<Bfd>,
}

/// ICMP echo requests that always go through one next hop, whatever the routes say.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Probe {
    /// What to ping. An address beyond the hop also tests the provider's network. The default is via.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Address>,
    /// How often to ping. The default is 1s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval: Option<Duration>,
    /// How many lost pings in a row make the hop dead. As many answers in a row bring it back. The default is 3.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub failures: Option<u8>,
}

impl Probe {
    pub(crate) fn interval(&self) -> std::time::Duration {
        self.interval.map_or(std::time::Duration::from_secs(1), Duration::get)
    }

    pub(crate) fn failures(&self) -> u8 {
        self.failures.unwrap_or(3)
    }

    fn check(&self, via: Option<Address>) -> Checked {
        let Address(address) = self.address.or(via).ok_or_else(|| FieldError::new("probe.address", PROBE_RULE))?;
        let is_unicast = !address.is_unspecified() && !address.is_multicast() && !address.is_loopback();
        require(is_unicast, "probe.address", "must be another host's unicast address")?;
        require(self.failures() > 0, "probe.failures", "use 1 or more")?;
        require((20..=60_000).contains(&self.interval().as_millis()), "probe.interval", "use 20ms to 1m")
    }
}

/// What a route does with its traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "the field that holds it describes each")]
pub enum RouteType {
    #[default]
    Unicast,
    Blackhole,
    Unreachable,
    Prohibit,
}

impl StaticRouteSpec {
    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        vec![Placement::new(&self.node_name, &self.node_selector)]
    }

    pub(super) fn check(&self) -> Checked {
        Placement::new(&self.node_name, &self.node_selector).check()?;
        check::destinations(&self.destinations)?;
        check::route_options(&self.destinations, self.table, self.traffic.is_some(), self.mtu)?;
        require(self.vrf.is_none() || (self.table.is_none() && self.traffic.is_none()), "vrf", VRF_RULE.1)?;
        self.traffic.iter().try_for_each(|traffic| traffic.check(&self.destinations))?;
        self.check_except()?;

        let forwards = self.route_type.unwrap_or_default() == RouteType::Unicast;
        require(forwards != self.next_hops.is_empty(), "nextHops", NEXT_HOPS_RULE)?;
        let has_ipv6 = self.destinations.iter().any(|prefix| prefix.0.addr().is_ipv6());
        each(&self.next_hops, 64, "nextHops", |hop| hop.check(has_ipv6, self.next_hops.len() > 1))?;
        let repeats = |(at, hop): (usize, &NextHop)| {
            self.next_hops[..at].iter().any(|other| (other.via, other.device) == (hop.via, hop.device))
        };
        require(
            !self.next_hops.iter().enumerate().any(repeats),
            "nextHops",
            "lists one next hop twice: use weight instead",
        )?;

        check::preferred_source(self.preferred_source, &self.destinations)?;
        require(
            forwards || self.preferred_source.is_none(),
            "preferredSource",
            "only a Unicast route has a source: remove it",
        )
    }

    fn check_except(&self) -> Checked {
        let has_own_table = self.traffic.is_some() || self.table.is_some_and(|table| table != 254);
        require(self.except.is_empty() || has_own_table, "except", EXCEPT_RULE)?;
        check::at_most(&self.except, 1000, "except")?;
        for (at, Prefix(prefix)) in self.except.iter().enumerate() {
            let field = format_args!("except[{at}]");
            let is_listed = self.destinations.contains(&Prefix(*prefix));
            require(!is_listed, field, format_args!("{prefix} is also a destination: remove it from one list"))?;
            let is_within = self.destinations.iter().any(|destination| destination.0.contains(prefix));
            require(is_within, field, format_args!("{prefix} is within no destination: correct it or remove it"))?;
        }
        Ok(())
    }
}

impl NextHop {
    fn check(&self, to_ipv6: bool, is_one_of_several: bool) -> Checked {
        require(self.via.is_some() || self.device.is_some(), "via", HOP_RULE)?;
        require(self.on_link != Some(true) || (self.via.is_some() && self.device.is_some()), "onLink", ON_LINK_RULE)?;
        require(self.weight.is_none_or(|weight| (1..=256).contains(&weight)), "weight", "use 1 to 256")?;
        check_gateway(self.via.map(Address::get), self.device, "via")?;
        require(self.probe.is_none() || self.bfd.is_none(), "bfd", ONE_CHECK_RULE)?;
        require(self.bfd.is_none() || self.via.is_some(), "bfd", BFD_RULE)?;
        self.bfd.iter().try_for_each(Bfd::check)?;
        self.probe.iter().try_for_each(|probe| probe.check(self.via))?;
        let via_ipv4 = self.via.is_some_and(|via| via.0.is_ipv4());
        require(!(to_ipv6 && via_ipv4), "via", FAMILY_RULE)?;
        let by_device_only = self.via.is_none() && is_one_of_several;
        require(!(to_ipv6 && by_device_only), "via", "is needed on every next hop of an IPv6 ECMP route")
    }
}

pub(super) fn check_gateway(via: Option<IpAddr>, device: Option<DeviceName>, field: &str) -> Checked {
    let Some(via) = via else { return Ok(()) };
    require(!via.is_unspecified() && !via.is_multicast(), field, "must be a neighbour's unicast address")?;
    let link_local = matches!(via, IpAddr::V6(via) if via.is_unicast_link_local());
    require(!link_local || device.is_some(), "device", LINK_LOCAL_RULE)
}

//! SRv6Route.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{self, Checked, at_most, require};
use super::placement::{PLACEMENT_RULE, Placement};
use super::schema::rules;
use super::static_route::{LOCAL_TABLE_RULE, TABLE_RULE, VRF_RULE};
use super::{Address, DeviceName, Ipv6Address, LabelSelector, Match, Prefix, Rate, Rollout, SRv6RouteStatus};

const INLINE_RULE: &str = "Inline inserts a header into IPv6 packets only: use Encap for IPv4 destinations";
const PATH_RULE: &str = "set segments to list the SIDs or path to have them computed, not both";
const COMPUTED_RULE: &str =
    "a computed path chooses its own device, and ends by unwrapping: remove device, and mode Inline";

/// The segments that traffic for some destinations visits.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "SRv6Route", category = "fibula", shortname = "srv6r")]
#[kube(status = "SRv6RouteStatus", doc = "Steers traffic onto a list of SRv6 segments.", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "Destination", type_ = "string", json_path = ".spec.destinations[0]"))]
#[kube(printcolumn(name = "Segments", type_ = "string", json_path = ".spec.segments"))]
#[kube(printcolumn(name = "Path", type_ = "string", json_path = ".status.paths[0].nodes"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    PLACEMENT_RULE,
    TABLE_RULE,
    LOCAL_TABLE_RULE,
    VRF_RULE,
    ("!has(self.mode) || self.mode != 'Inline' || self.destinations.all(d, d.contains(':'))", INLINE_RULE),
    ("has(self.segments) != has(self.path)", PATH_RULE),
    ("!has(self.path) || (!has(self.device) && (!has(self.mode) || self.mode != 'Inline'))", COMPUTED_RULE),
]))]
#[non_exhaustive]
pub struct SRv6RouteSpec {
    /// The one node where the traffic enters.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub node_name: Option<String>,
    /// The nodes where the traffic enters. With neither this nor nodeName, every node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// IPv4 and IPv6 prefixes. A bare address is a host route.
    #[schemars(length(min = 1, max = 10000))]
    pub destinations: Vec<Prefix>,
    /// The SIDs to visit, in travel order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 32))]
    pub segments: Vec<Ipv6Address>,
    /// Have the segments computed instead, and recomputed as the network changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<PathRequest>,
    /// Encap (the default) wraps the packet in IPv6 with a segment routing header. EncapReduced leaves the first
    /// segment out of that header. Inline inserts the header into the IPv6 packet itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<SRv6Mode>,
    /// The route's device. The default follows the route to the first segment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceName>,
    /// The routing table. The default is 254, the main table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub table: Option<u32>,
    /// The VRF device whose traffic this is, in place of table. The segments are reached by the main table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vrf: Option<DeviceName>,
    /// The lowest metric wins among routes to one prefix. The default, 10, beats FRR and BIRD.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metric: Option<u32>,
    /// The MTU of the path, SRv6 headers included. The default is the device's.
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

/// The path with the fewest hops among those that have the bandwidth.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PathRequest {
    /// The SRv6Node where the traffic is unwrapped.
    #[schemars(length(min = 1, max = 253))]
    pub to: String,
    /// The room that every link must have, in bit/s, like 500M. By default any working link will do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<Rate>,
    /// SRv6Nodes to keep away from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(min = 1, max = 253)))]
    pub avoid: Vec<String>,
    /// True gives every hop a segment. Set it if the IGP's costs are not hop counts, or it has links that no SRv6Node lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strict: Option<bool>,
}

impl PathRequest {
    fn check(&self) -> Checked {
        require(!self.to.is_empty(), "to", "name an SRv6Node")?;
        at_most(&self.avoid, 64, "avoid")?;
        require(!self.avoid.contains(&self.to), "avoid", "lists the node that the path goes to: remove it")
    }
}

/// How the segments get into the packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "the field that holds it describes each")]
pub enum SRv6Mode {
    #[default]
    Encap,
    EncapReduced,
    Inline,
}

impl SRv6RouteSpec {
    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        vec![Placement::new(&self.node_name, &self.node_selector)]
    }

    pub(super) fn check(&self) -> Checked {
        Placement::new(&self.node_name, &self.node_selector).check()?;
        check::destinations(&self.destinations)?;
        check::route_options(&self.destinations, self.table, self.traffic.is_some(), self.mtu)?;
        require(self.vrf.is_none() || (self.table.is_none() && self.traffic.is_none()), "vrf", VRF_RULE.1)?;
        self.traffic.iter().try_for_each(|traffic| traffic.check(&self.destinations))?;
        require(!self.segments.is_empty() || self.path.is_some(), "segments", "list at least one SID, or set path")?;
        if let Some(path) = &self.path {
            require(self.segments.is_empty(), "path", PATH_RULE)?;
            require(self.device.is_none() && self.mode != Some(SRv6Mode::Inline), "path", COMPUTED_RULE)?;
            path.check().map_err(|error| error.within("path"))?;
        }
        check_segments(&self.segments)?;
        check::preferred_source(self.preferred_source, &self.destinations)?;
        let has_ipv4 = self.destinations.iter().any(|prefix| prefix.0.addr().is_ipv4());
        require(!(has_ipv4 && self.mode == Some(SRv6Mode::Inline)), "mode", INLINE_RULE)
    }
}

pub(super) fn check_segments(segments: &[Ipv6Address]) -> Checked {
    at_most(segments, 32, "segments")?;
    segments.iter().enumerate().try_for_each(|(at, Ipv6Address(sid))| {
        let routable =
            !(sid.is_unspecified() || sid.is_loopback() || sid.is_multicast() || sid.is_unicast_link_local());
        require(
            routable,
            format_args!("segments[{at}]"),
            format_args!("{sid} cannot be a SID: use a routable unicast address"),
        )
    })
}

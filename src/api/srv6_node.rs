//! SRv6Node.

use std::fmt;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{self, Checked, at_most, distinct, each, require};
use super::placement::{PLACEMENT_RULE, Placement};
use super::schema::rules;
use super::srv6_route::check_segments;
use super::static_route::check_gateway;
use super::{Address, DeviceName, Ipv6Address, Ipv6Prefix, LabelSelector, Rate, Rollout, Status};

/// The SIDs that a node answers to.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "SRv6Node", category = "fibula", shortname = "srv6n")]
#[kube(status = "Status", doc = "Makes the selected nodes SRv6 endpoints.", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "Node", type_ = "string", json_path = ".spec.nodeName"))]
#[kube(printcolumn(name = "SID", type_ = "string", json_path = ".spec.sids[0].sid"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[PLACEMENT_RULE]))]
#[non_exhaustive]
pub struct SRv6NodeSpec {
    /// The one node that gets these SIDs.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub node_name: Option<String>,
    /// The nodes that get these SIDs, as anycast. With neither this nor nodeName, every node does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The source of every packet that this node encapsulates. By default the kernel picks one of its addresses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tunnel_source: Option<Ipv6Address>,
    /// The devices on which packets to the node's own addresses may carry a segment routing header, as Inline
    /// traffic does at its destination. The default is every device. SIDs work on any device.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub in_devices: Vec<DeviceName>,
    /// The SIDs, and what each does.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub sids: Vec<Sid>,
    /// The links to other SRv6 nodes. Each installs an End.X SID.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub links: Vec<SRv6Link>,
    /// Brings each edit to a few nodes at a time. Without it, all take an edit at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Rollout>,
}

/// A SID and its behaviour (RFC 8986).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    ("has(self.nextHop) ? self.behavior in ['End.X', 'End.DX4', 'End.DX6'] : !(self.behavior in ['End.X', 'End.DX4', 'End.DX6'])", NEXT_HOP_RULE),
    ("!has(self.nextHop) || self.nextHop.contains(':') == (self.behavior != 'End.DX4')", FAMILY_RULE),
    ("self.behavior != 'End.DX2' || has(self.device)", DEVICE_RULE),
    ("(has(self.table) ? 1 : 0) + (has(self.vrf) ? 1 : 0) == (self.behavior in ['End.T', 'End.DT4', 'End.DT6', 'End.DT46'] ? 1 : 0)", TABLE_RULE),
    ("(has(self.segments) && size(self.segments) > 0) == (self.behavior == 'End.B6.Encaps')", SEGMENTS_RULE),
    ("!has(self.flavors) || self.behavior == 'End' || self.flavors.all(f, f == 'NextCSID' && self.behavior == 'End.X')", FLAVORS_RULE),
]))]
#[non_exhaustive]
pub struct Sid {
    /// The SID. With NextCSID, the prefix that holds the locator block and this node's CSID, like 2001:db8:100::/48.
    pub sid: Ipv6Prefix,
    /// What the node does with a packet that is addressed to the SID.
    pub behavior: Behavior,
    /// The neighbour that End.X, End.DX4 and End.DX6 send to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_hop: Option<Address>,
    /// The device that End.DX2 sends on. With any behaviour, the SID exists only while this device is up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceName>,
    /// The table that End.T, End.DT4, End.DT6 and End.DT46 look in. 254 is the main table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub table: Option<u32>,
    /// An existing VRF device whose table to look in, instead of `table`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vrf: Option<DeviceName>,
    /// The SIDs that End.B6.Encaps adds, in travel order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub segments: Vec<Ipv6Address>,
    /// PSP removes the segment routing header at the last but one segment. NextCSID reads compressed SIDs (RFC 9800).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 2))]
    pub flavors: Vec<Flavor>,
    /// With NextCSID, the bits in the locator block: a multiple of 8, by default 32. The rest of `sid` is the CSID.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 8, max = 120))]
    pub block_length: Option<u8>,
}

const NEXT_HOP_RULE: &str = "End.X, End.DX4 and End.DX6 need nextHop, and the other behaviours take none";
const FAMILY_RULE: &str = "nextHop must be IPv4 for End.DX4, and IPv6 for End.X and End.DX6";
const DEVICE_RULE: &str = "End.DX2 needs the device to send frames on";
const TABLE_RULE: &str = "End.T, End.DT4, End.DT6 and End.DT46 need one of table (254 is main) and vrf, and the other behaviours take neither";
const SEGMENTS_RULE: &str = "End.B6.Encaps needs segments, and the other behaviours take none";
const FLAVORS_RULE: &str = "Linux has PSP for End, and NextCSID for End and End.X: remove the others";

/// An endpoint behaviour of RFC 8986.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "the names are the RFC's own")]
#[non_exhaustive]
pub enum Behavior {
    End,
    #[serde(rename = "End.X")]
    EndX,
    #[serde(rename = "End.T")]
    EndT,
    #[serde(rename = "End.DX2")]
    EndDX2,
    #[serde(rename = "End.DX4")]
    EndDX4,
    #[serde(rename = "End.DX6")]
    EndDX6,
    #[serde(rename = "End.DT4")]
    EndDT4,
    #[serde(rename = "End.DT6")]
    EndDT6,
    #[serde(rename = "End.DT46")]
    EndDT46,
    #[serde(rename = "End.B6.Encaps")]
    EndB6Encaps,
}

impl fmt::Display for Behavior {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// A variation on a behaviour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "the field that holds it describes each")]
#[non_exhaustive]
pub enum Flavor {
    #[serde(rename = "PSP")]
    Psp,
    NextCSID,
}

/// A link to another SRv6 node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct SRv6Link {
    /// This node's device on the link.
    pub device: DeviceName,
    /// The name of the SRv6Node at the other end, for computed paths.
    #[schemars(length(min = 1, max = 253))]
    pub neighbor: String,
    /// The End.X SID that sends packets over this link.
    pub sid: Ipv6Address,
    /// The neighbour's address on the link.
    pub next_hop: Ipv6Address,
    /// The link's rate in bit/s, like 5G, for computed paths. The default is the device's speed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<Rate>,
}

impl SRv6NodeSpec {
    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        vec![Placement::new(&self.node_name, &self.node_selector)]
    }

    /// The listed SIDs, then each link's End.X.
    pub(crate) fn all_sids(&self) -> impl DoubleEndedIterator<Item = Sid> {
        self.sids.iter().cloned().chain(self.links.iter().map(SRv6Link::end_x))
    }

    pub(super) fn check(&self) -> Checked {
        Placement::new(&self.node_name, &self.node_selector).check()?;
        let is_unicast = |source: Ipv6Address| !source.0.is_unspecified() && !source.0.is_multicast();
        require(self.tunnel_source.is_none_or(is_unicast), "tunnelSource", "must be a unicast address")?;
        at_most(&self.in_devices, 256, "inDevices")?;
        each(&self.sids, 1024, "sids", Sid::check)?;
        each(&self.links, 256, "links", |link| link.end_x().check())?;
        distinct(self.all_sids().map(|sid| sid.sid), "sids")
    }
}

impl SRv6Link {
    fn end_x(&self) -> Sid {
        Sid {
            sid: Ipv6Prefix(self.sid.0.into()),
            behavior: Behavior::EndX,
            next_hop: Some(Address(self.next_hop.0.into())),
            device: Some(self.device),
            table: None,
            vrf: None,
            segments: Vec::new(),
            flavors: Vec::new(),
            block_length: None,
        }
    }
}

impl Sid {
    /// With NextCSID, the bits in the locator block and in one CSID.
    pub(crate) fn csid_lengths(&self) -> Option<(u8, u8)> {
        let block = self.block_length.unwrap_or(32);
        let csid = match self.sid.0.prefix_len() {
            128 => 16,
            length => length.saturating_sub(block),
        };
        self.flavors.contains(&Flavor::NextCSID).then_some((block, csid))
    }

    fn check(&self) -> Checked {
        use Behavior::{End, EndB6Encaps, EndDT4, EndDT6, EndDT46, EndDX2, EndDX4, EndDX6, EndT, EndX};
        let behavior = self.behavior;
        let sid = self.sid.0.addr();
        require(!sid.is_unspecified() && !sid.is_multicast(), "sid", "must be a unicast address or prefix")?;

        require(self.next_hop.is_some() == matches!(behavior, EndX | EndDX4 | EndDX6), "nextHop", NEXT_HOP_RULE)?;
        require(self.next_hop.is_none_or(|hop| hop.0.is_ipv4() == (behavior == EndDX4)), "nextHop", FAMILY_RULE)?;
        check_gateway(self.next_hop.map(Address::get), self.device, "nextHop")?;
        let link_local = |hop: Address| matches!(hop.0, std::net::IpAddr::V6(hop) if hop.is_unicast_link_local());
        let advice = "Linux cannot send End.DX6 to a link-local address: use the neighbour's global one";
        require(!(behavior == EndDX6 && self.next_hop.is_some_and(link_local)), "nextHop", advice)?;
        require(behavior != EndDX2 || self.device.is_some(), "device", DEVICE_RULE)?;

        let tables = usize::from(self.table.is_some()) + usize::from(self.vrf.is_some());
        let field = if self.vrf.is_some() && self.table.is_none() { "vrf" } else { "table" };
        require(tables == usize::from(matches!(behavior, EndT | EndDT4 | EndDT6 | EndDT46)), field, TABLE_RULE)?;
        check::table(self.table)?;
        require(self.segments.is_empty() != (behavior == EndB6Encaps), "segments", SEGMENTS_RULE)?;
        check_segments(&self.segments)?;

        let exists = |flavor: &Flavor| matches!((behavior, flavor), (End, _) | (EndX, Flavor::NextCSID));
        require(self.flavors.iter().all(exists), "flavors", FLAVORS_RULE)?;
        let Some((block, csid)) = self.csid_lengths() else {
            return require(
                self.block_length.is_none(),
                "blockLength",
                "only NextCSID uses it: remove it, or add that flavor",
            );
        };
        require(!self.flavors.contains(&Flavor::Psp), "flavors", "Linux ignores PSP beside NextCSID: keep one")?;
        require(
            block.is_multiple_of(8) && (8..=120).contains(&block),
            "blockLength",
            "use a multiple of 8 from 8 to 120",
        )?;
        let fits = csid > 0 && csid.is_multiple_of(8) && block + csid <= 128;
        require(
            fits,
            "sid",
            format_args!("with NextCSID its length is the block's {block} bits plus whole bytes, like /{}", block + 16),
        )
    }
}

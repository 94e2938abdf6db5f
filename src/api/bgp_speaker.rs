//! BGPSpeaker.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::bgp_peer::is_global_unicast;
use super::check::{Checked, at_most, distinct, each, require, table};
use super::placement::{PLACEMENT_RULE, Placement};
use super::schema::rules;
use super::{
    Address, BGPSpeakerStatus, DeviceName, Duration, Ipv4Address, Ipv6Prefix, LabelSelector, Node, Peer, Prefix,
    Rollout,
};

const ROUTER_ID_RULE: &str =
    "a routerID must be unique, so it cannot go with nodeSelector: remove it to get one for each node";
const PREFIX_RULE: &str = "mappingPrefix must be a /96, so that an IPv4 address fits after it";
const TABLE_RULE: &str = "set table or vrf, not both";
pub(super) const CLIENT_RULE: &str = "only a peer in the same AS can be a route reflector client";

/// A BGP speaker and its peers.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "BGPSpeaker", category = "fibula", shortname = "bgp")]
#[kube(doc = "Announces, reflects and learns routes and address mappings over BGP. At most one applies to a node.")]
#[kube(status = "BGPSpeakerStatus", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "ASN", type_ = "integer", json_path = ".spec.asn"))]
#[kube(printcolumn(name = "Sessions", type_ = "integer", json_path = ".status.established"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    PLACEMENT_RULE,
    ("!(has(self.routerID) && has(self.nodeSelector))", ROUTER_ID_RULE),
    ("!has(self.mappingPrefix) || self.mappingPrefix.endsWith('/96')", PREFIX_RULE),
    ("!has(self.peers) || self.peers.all(p, !has(p.routeReflectorClient) || !p.routeReflectorClient || (has(p.asn) && p.asn == self.asn))", CLIENT_RULE),
]))]
#[non_exhaustive]
pub struct BGPSpeakerSpec {
    /// The one node that runs this speaker.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub node_name: Option<String>,
    /// The nodes that run this speaker. With neither this nor nodeName, every node does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// This speaker's AS number. In a confederation, that of its member AS.
    #[schemars(range(min = 1))]
    pub asn: u32,
    /// A node that has this label takes its AS number from it, in place of `asn`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 317))]
    pub asn_label: Option<String>,
    /// The BGP identifier. The default is made from the node's name, and need not be an address that it has.
    #[serde(rename = "routerID", skip_serializing_if = "Option::is_none")]
    pub router_id: Option<Ipv4Address>,
    /// The TCP port to accept sessions on. The default is 179, and 0 accepts none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listen_port: Option<u16>,
    /// The addresses to accept sessions on. The default is all of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub listen_addresses: Vec<Address>,
    /// A reflector's cluster (RFC 4456). The default is its routerID.
    #[serde(rename = "clusterID", skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<Ipv4Address>,
    /// True asks peers to keep this speaker's routes while it restarts (RFC 4724). That suits a reflector, but makes
    /// a dead server linger unless BFD runs. A peer that asks the same of us is always obliged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub graceful_restart: Option<bool>,
    /// The /96 that a mapping's IPv4 address follows on the wire. The default is the prefix of this node's Translator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mapping_prefix: Option<Ipv6Prefix>,
    /// The confederation that this speaker's AS is a member of (RFC 5065).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub confederation: Option<Confederation>,
    /// The routes that start here. A peer hears those that its `export.routes` allows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub announce: Option<Announce>,
    /// The most equally good paths to install for one prefix, up to 32. The default is 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 32))]
    pub multipath: Option<u8>,
    /// Where learned routes go in the kernel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kernel: Option<KernelOptions>,
    /// The timers of every session.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timers: Option<Timers>,
    /// Who to speak to. Connections from any other address are refused.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub peers: Vec<Peer>,
    /// Brings each edit to a few nodes at a time. Without it, all take an edit at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Rollout>,
}

/// Several ASes that the world sees as one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Confederation {
    /// The AS number that the world sees.
    #[schemars(range(min = 1))]
    pub id: u32,
    /// The other members' AS numbers. A peer in any other AS is external.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub members: Vec<u32>,
}

/// The routes that a speaker originates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Announce {
    /// These, whatever peers announce.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 10000))]
    pub prefixes: Vec<Prefix>,
    /// A host route to each address that this node has within these prefixes, so that one object serves many nodes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub addresses: Vec<Prefix>,
    /// True adds this node's translation prefix and each mapping's IPv4 side, only while it can translate them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub translator: Option<bool>,
    /// True drains this node while it is cordoned, or has the label
    /// `node.kubernetes.io/exclude-from-external-load-balancers`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drain_on_cordon: Option<bool>,
    /// Drain this node while any of these devices is down or missing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub while_up: Vec<DeviceName>,
}

/// How learned routes are installed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[("!(has(self.table) && has(self.vrf))", TABLE_RULE)]))]
#[non_exhaustive]
pub struct KernelOptions {
    /// Their routing table. The default is the main one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub table: Option<u32>,
    /// The VRF device whose table they go into. The sessions run in it too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vrf: Option<DeviceName>,
    /// Their metric. The default is 40, which gives way to FRR's and BIRD's routes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 3_999_999_999_u32))]
    pub metric: Option<u32>,
    /// The source of this node's own packets, for each family. A prefix stands for the node's address within it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 2))]
    pub preferred_source: Vec<Prefix>,
    /// False installs no route, and passes routes on even if their next hops cannot be reached. That suits a reflector.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub install: Option<bool>,
    /// True lets a default route lead to a next hop, unless this speaker learned it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resolve_via_default: Option<bool>,
}

/// The timers of a speaker's sessions. A change applies to each session when it next comes up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Timers {
    /// How often to send a keepalive. The default is a third of the hold time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keepalive: Option<Duration>,
    /// How long a silent peer lasts, in whole seconds from 3s. The default is 9s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold: Option<Duration>,
    /// How long to wait before connecting again. The default is 5s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connect_retry: Option<Duration>,
    /// The longest that routes and learned mappings outlive a restart, unless an invalid object holds up all removals.
    /// The default is 2m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restart: Option<Duration>,
    /// How long routes carry GRACEFUL_SHUTDOWN before a drain withdraws them, or `shutdown` ends their session. The
    /// default is 5s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drain: Option<Duration>,
}

/// One key of a Secret in Fibula's own namespace, or in its files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretKeyRef {
    /// The Secret's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// The key within it.
    #[schemars(length(min = 1, max = 253))]
    pub key: String,
}

impl SecretKeyRef {
    /// The limit of TCP MD5 in Linux.
    pub(crate) const MAX_PASSWORD_BYTES: usize = 80;
    pub(crate) const MAX_KEY_BYTES: usize = 4096;
}

/// Bidirectional Forwarding Detection (RFC 5880).
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Bfd {
    /// How often to send, and to expect, a packet. The default is 300ms.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval: Option<Duration>,
    /// How many of our packets the peer may miss. The default is 3.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub multiplier: Option<u8>,
}

impl KernelOptions {
    fn check(&self) -> Checked {
        require(self.table.is_none() || self.vrf.is_none(), "vrf", TABLE_RULE)?;
        table(self.table)?;
        require(
            self.metric.is_none_or(|metric| (1..4_000_000_000).contains(&metric)),
            "metric",
            "use 1 to 3999999999",
        )?;
        let family = |source: &Prefix| if source.0.addr().is_ipv4() { "IPv4" } else { "IPv6" };
        distinct(self.preferred_source.iter().map(family), "preferredSource")
    }
}

impl Timers {
    pub(crate) fn hold(&self) -> std::time::Duration {
        self.hold.map_or(std::time::Duration::from_secs(9), Duration::get)
    }

    fn check(&self) -> Checked {
        check_timers(self.hold(), self.keepalive)?;
        require(
            self.restart.is_none_or(|restart| (1..=4095).contains(&restart.get().as_secs())),
            "restart",
            "use 1s to 4095s",
        )
    }
}

impl Bfd {
    pub(crate) fn interval(&self) -> std::time::Duration {
        self.interval.map_or(std::time::Duration::from_millis(300), Duration::get)
    }

    pub(crate) fn multiplier(&self) -> u8 {
        self.multiplier.unwrap_or(3)
    }

    pub(super) fn check(&self) -> Checked {
        require(self.multiplier != Some(0), "bfd.multiplier", "use 1 or more")?;
        let is_sane = |interval: Duration| (20..=60_000).contains(&interval.get().as_millis());
        require(self.interval.is_none_or(is_sane), "bfd.interval", "use 20ms to 1m")
    }
}

pub(super) fn check_timers(hold: std::time::Duration, keepalive: Option<Duration>) -> Checked {
    require(
        hold.subsec_nanos() == 0 && (3..=65535).contains(&hold.as_secs()),
        "hold",
        "use whole seconds from 3s to 65535s",
    )?;
    require(
        keepalive.is_none_or(|keepalive| keepalive.get() < hold),
        "keepalive",
        format_args!("must be shorter than hold, which is {}s", hold.as_secs()),
    )
}

pub(super) fn check_asn(asn: u32, field: &str) -> Checked {
    require(asn != 0 && asn != 23456, field, "0 and 23456 are reserved: use another")
}

impl BGPSpeakerSpec {
    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        vec![Placement::new(&self.node_name, &self.node_selector)]
    }

    /// The same speaker with all that depends on a node's labels settled, if anything does. Only a label that is no AS
    /// number leaves `asn_label` set.
    pub(crate) fn on_node(&self, node: &Node) -> Option<Self> {
        if self.asn_label.is_none() && self.peers.iter().all(|peer| peer.node_selector.is_none()) {
            return None;
        }
        let mut spec = self.clone();
        let labelled = self.asn_label.as_ref().and_then(|label| node.labels.get(label));
        if let Some(asn) =
            labelled.map_or(Some(self.asn), |text| text.parse().ok()).filter(|asn| check_asn(*asn, "").is_ok())
        {
            (spec.asn, spec.asn_label) = (asn, None);
        }
        spec.peers.retain(|peer| peer.node_selector.as_ref().is_none_or(|selector| selector.matches(&node.labels)));
        // It may be saved and read again, so it must stay valid.
        for peer in &mut spec.peers {
            peer.node_selector = peer.node_selector.take().map(|_| LabelSelector::default());
            peer.route_reflector_client.take_if(|_| peer.asn != spec.asn);
            if let Some(set) = peer.set.as_mut().filter(|_| peer.asn == spec.asn) {
                set.prepend = None;
            }
        }
        Some(spec)
    }

    pub(crate) fn installs_routes(&self) -> bool {
        self.kernel.as_ref().is_none_or(|kernel| kernel.install != Some(false))
    }

    pub(crate) fn carries_mappings(&self) -> bool {
        self.peers
            .iter()
            .flat_map(|peer| [&peer.import, &peer.export])
            .flatten()
            .any(|policy| !policy.mappings.is_empty())
    }

    pub(super) fn check(&self) -> Checked {
        Placement::new(&self.node_name, &self.node_selector).check()?;
        check_asn(self.asn, "asn")?;
        require(self.router_id.is_none() || self.node_selector.is_none(), "routerID", ROUTER_ID_RULE)?;
        require(
            self.router_id.is_none_or(|id| !id.0.is_unspecified()),
            "routerID",
            "0.0.0.0 is no identifier: use another",
        )?;
        require(self.mapping_prefix.is_none_or(|prefix| prefix.0.prefix_len() == 96), "mappingPrefix", PREFIX_RULE)?;
        if let Some(Confederation { id, members }) = &self.confederation {
            check_asn(*id, "confederation.id")?;
            at_most(members, 1024, "confederation.members")?;
            members.iter().try_for_each(|member| check_asn(*member, "confederation.members"))?;
        }
        if let Some(announce) = &self.announce {
            at_most(&announce.prefixes, 10_000, "announce.prefixes")?;
            at_most(&announce.addresses, 64, "announce.addresses")?;
            at_most(&announce.while_up, 32, "announce.whileUp")?;
        }
        self.timers.iter().try_for_each(|timers| timers.check().map_err(|error| error.within("timers")))?;
        require(self.multipath.is_none_or(|most| (1..=32).contains(&most)), "multipath", "use 1 to 32")?;
        self.kernel.iter().try_for_each(|kernel| kernel.check().map_err(|error| error.within("kernel")))?;
        each(&self.peers, 1024, "peers", |peer| peer.check(self))?;
        require(self.asn_label.as_deref() != Some(""), "asnLabel", "is empty: name a label, or remove the field")?;
        at_most(&self.listen_addresses, 16, "listenAddresses")?;
        distinct(self.listen_addresses.iter().map(|address| address.0), "listenAddresses")?;
        require(
            self.listen_addresses.iter().all(|address| is_global_unicast(address.0)),
            "listenAddresses",
            "use unicast addresses that are not link-local, or remove the field to listen on all",
        )?;
        let only_listens = self.peers.iter().any(|peer| peer.range.is_some());
        require(
            !(only_listens && self.listen_port == Some(0)),
            "listenPort",
            "a peer with a range can only connect to us: listen on a port",
        )?;
        distinct(self.peers.iter().map(|peer| peer.name.as_str()), "peers")?;
        // Racks may use one address for different switches.
        let on_every_node = self.peers.iter().filter(|peer| peer.node_selector.is_none());
        distinct(Vec::from_iter(on_every_node.map(Peer::location)).iter(), "peers")
    }
}

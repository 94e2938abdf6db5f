//! OnDemandPeering.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::bgp_speaker::check_asn;
use super::check::{Checked, at_most, distinct, each, require};
use super::placement::{PLACEMENT_RULE, Placement};
use super::schema::rules;
use super::{Bfd, DeviceName, Duration, LabelSelector, OnDemandPeeringStatus, PrefixRange, Rollout, SecretKeyRef};

const PART_RULE: &str = "set request to look for help, offer to give it, or both";

/// A port on an emergency exchange, and what the node's BGPSpeaker may do there.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "OnDemandPeering", category = "fibula", shortname = "odp")]
#[kube(
    doc = "Finds a provider on an emergency exchange when the upstream is lost, or is one. At most one applies to a node."
)]
#[kube(status = "OnDemandPeeringStatus", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "Device", type_ = "string", json_path = ".spec.device"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.exchanges[0].phase"))]
#[kube(printcolumn(name = "Provider", type_ = "integer", json_path = ".status.exchanges[0].provider"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[PLACEMENT_RULE, ("has(self.request) || has(self.offer)", PART_RULE)]))]
#[non_exhaustive]
pub struct OnDemandPeeringSpec {
    /// The one node that has the port.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub node_name: Option<String>,
    /// The nodes that have one. With neither this nor nodeName, every node does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The device on the exchange. It needs a link-local address, and an IPv4 or a global IPv6 address to peer from.
    pub device: DeviceName,
    /// The key that the members share.
    pub key_secret_ref: SecretKeyRef,
    /// Look for a provider when the upstream is lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<HelpRequest>,
    /// Be a provider to others.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offer: Option<HelpOffer>,
    /// Run BFD beside each session on the exchange. Set it at both ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bfd: Option<Bfd>,
    /// Brings each edit to a few nodes at a time. Without it, all take an edit at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Rollout>,
}

/// When to ask for help, and whom.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct HelpRequest {
    /// It is an emergency when the speaker has no route through this AS.
    #[serde(rename = "upstreamASN")]
    #[schemars(range(min = 1))]
    pub upstream_asn: u32,
    /// The providers to use, by their global AS numbers. Of two that are equally near the upstream, the earlier wins.
    #[serde(rename = "allowedASNs")]
    #[schemars(length(min = 1, max = 64))]
    pub allowed_asns: Vec<u32>,
    /// The site's routes to announce. The default is all that start in its AS or confederation. No other ever is.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub prefixes: Vec<PrefixRange>,
    /// How long the upstream must have been back before the emergency ends. The default is 15s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub return_after: Option<Duration>,
    /// While on standby, ask the providers this often whether they would help, which also tests the key. No session is
    /// made. By default nothing is sent until an emergency.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub check_interval: Option<Duration>,
}

/// Whom to help.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct HelpOffer {
    /// The sites that may ask. Any other is declined.
    #[schemars(length(min = 1, max = 256))]
    pub sites: Vec<Site>,
    /// End a site's session, and decline it for a minute, when more routes than this are accepted. The default is 100.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_prefixes: Option<u32>,
}

/// One site that may ask.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Site {
    /// Its global AS number.
    #[schemars(range(min = 1))]
    pub asn: u32,
    /// Accept its routes within these prefixes. Bounds on length may follow one, as in `203.0.113.0/24 le 24`.
    #[schemars(length(min = 1, max = 256))]
    pub prefixes: Vec<PrefixRange>,
}

impl HelpRequest {
    fn check(&self) -> Checked {
        check_asn(self.upstream_asn, "upstreamASN")?;
        require(!self.allowed_asns.is_empty(), "allowedASNs", "list at least one provider")?;
        at_most(&self.allowed_asns, 64, "allowedASNs")?;
        self.allowed_asns.iter().try_for_each(|asn| check_asn(*asn, "allowedASNs"))?;
        require(
            self.check_interval.is_none_or(|interval| interval.get().as_secs() >= 3),
            "checkInterval",
            "use 3s or more",
        )?;
        at_most(&self.prefixes, 1024, "prefixes")
    }
}

impl HelpOffer {
    fn check(&self) -> Checked {
        require(!self.sites.is_empty(), "sites", "list at least one site")?;
        each(&self.sites, 256, "sites", |site| {
            check_asn(site.asn, "asn")?;
            require(!site.prefixes.is_empty(), "prefixes", "list at least one prefix")?;
            at_most(&site.prefixes, 256, "prefixes")
        })?;
        distinct(self.sites.iter().map(|site| site.asn), "sites")?;
        require(self.max_prefixes != Some(0), "maxPrefixes", "use 1 or more")
    }
}

impl OnDemandPeeringSpec {
    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        vec![Placement::new(&self.node_name, &self.node_selector)]
    }

    pub(super) fn check(&self) -> Checked {
        Placement::new(&self.node_name, &self.node_selector).check()?;
        require(self.request.is_some() || self.offer.is_some(), "request", PART_RULE)?;
        self.request.iter().try_for_each(|request| request.check().map_err(|error| error.within("request")))?;
        self.offer.iter().try_for_each(|offer| offer.check().map_err(|error| error.within("offer")))?;
        self.bfd.iter().try_for_each(Bfd::check)
    }
}

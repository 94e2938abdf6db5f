//! StaticLSP.

use std::collections::HashSet;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{self, Checked, FieldError, at_most, each, require};
use super::placement::Placement;
use super::schema::rules;
use super::static_route::check_gateway;
use super::{Address, DeviceName, Label, Match, Prefix, Status};

const INGRESS_RULE: &str = "a hop with no inLabel is the ingress: it needs outLabels and via, and takes no inDevices";
const VIA_RULE: &str = "outLabels, device and backup need via, the next router";
const VRF_RULE: &str = "only the ends of a path are in a VRF: remove vrf from a hop that swaps labels";
const MATCH_RULE: &str = "the ingress's vrf takes the place of match: remove one";
const DESTINATIONS_RULE: &str = "an ingress hop needs destinations";

/// One whole label-switched path.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "StaticLSP", category = "fibula", shortname = "lsp")]
#[kube(status = "Status", doc = "An MPLS label-switched path across named nodes.", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "Destination", type_ = "string", json_path = ".spec.destinations[0]"))]
#[kube(printcolumn(name = "From", type_ = "string", json_path = ".spec.hops[0].nodeName"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    ("has(self.destinations) && size(self.destinations) > 0 || self.hops.all(h, has(h.inLabel))", DESTINATIONS_RULE),
    ("!has(self.match) || self.hops.all(h, has(h.inLabel) || !has(h.vrf))", MATCH_RULE),
    ("self.hops.all(h, !has(h.inLabel) || self.hops.exists_one(o, has(o.inLabel) && o.inLabel == h.inLabel && o.nodeName == h.nodeName))",
     "a label is claimed twice on one node: give each hop its own inLabel"),
]))]
#[non_exhaustive]
pub struct StaticLSPSpec {
    /// The IPv4 and IPv6 prefixes that the ingress sends into the path.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 10000))]
    pub destinations: Vec<Prefix>,
    /// True (the default) counts each hop against the IP packet's TTL. False hides the hops that swap.
    #[serde(rename = "propagateTTL", skip_serializing_if = "Option::is_none")]
    pub propagate_ttl: Option<bool>,
    /// What each node does, in travel order. Leave out routers that Fibula does not run on.
    #[schemars(length(min = 1, max = 64))]
    pub hops: Vec<Hop>,
    /// The metric of the ingress's routes. The default, 10, beats FRR and BIRD.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metric: Option<u32>,
    /// The MTU of the path, labels included. The default is that of the ingress's device.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 68, max = 65520))]
    pub mtu: Option<u32>,
    /// Steer only this traffic at the ingress. Fibula allocates the table and the rules.
    #[serde(rename = "match", skip_serializing_if = "Option::is_none")]
    pub traffic: Option<Match>,
}

/// One node's part of a path: push (no inLabel), swap (inLabel and outLabels), pop and send (inLabel and via),
/// or pop and look up (inLabel alone).
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    ("has(self.inLabel) || has(self.outLabels) && size(self.outLabels) > 0 && has(self.via) && !has(self.inDevices)", INGRESS_RULE),
    ("has(self.via) || !(has(self.outLabels) && size(self.outLabels) > 0 || has(self.device) || has(self.backup))", VIA_RULE),
    ("!has(self.vrf) || !has(self.inLabel) || !has(self.outLabels) || size(self.outLabels) == 0", VRF_RULE),
]))]
#[non_exhaustive]
pub struct Hop {
    /// The node.
    #[schemars(length(min = 1, max = 253))]
    pub node_name: String,
    /// The label that packets arrive with. The ingress has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_label: Option<Label>,
    /// The devices that this label may arrive on. On any other it is dropped and counted. The default is every device
    /// but those in a VRF and those that lead to pods: veths with no subnet, and bridges of veths.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub in_devices: Vec<DeviceName>,
    /// The labels that packets leave with, outermost first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 30))]
    pub out_labels: Vec<Label>,
    /// The next router, of either family.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub via: Option<Address>,
    /// The outgoing device. The default is the one that `via` is on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceName>,
    /// Where to send instead while the link to `via` is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Backup>,
    /// At the ingress, the VRF whose traffic enters the path. At the last hop, the VRF in which the packet, or `via`,
    /// is looked up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vrf: Option<DeviceName>,
}

/// A hop's second next router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Backup {
    /// The router, of either family.
    pub via: Address,
    /// The outgoing device. The default is the one that `via` is on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceName>,
    /// The labels that packets leave with. The default is the hop's own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 30))]
    pub out_labels: Vec<Label>,
}

impl StaticLSPSpec {
    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        self.hops.iter().map(|hop| Placement::named(&hop.node_name)).collect()
    }

    pub(super) fn check(&self) -> Checked {
        require(!self.hops.is_empty(), "hops", "list at least one hop")?;
        each(&self.hops, 64, "hops", Hop::check)?;
        if self.hops.iter().any(|hop| hop.in_label.is_none()) {
            require(!self.destinations.is_empty(), "destinations", DESTINATIONS_RULE)?;
            check::destinations(&self.destinations)?;
        }
        check::route_options(&self.destinations, None, false, self.mtu)?;
        self.traffic.iter().try_for_each(|traffic| traffic.check(&self.destinations))?;

        let starts_in_vrf = self.hops.iter().any(|hop| hop.in_label.is_none() && hop.vrf.is_some());
        require(self.traffic.is_none() || !starts_in_vrf, "match", MATCH_RULE)?;
        let mut claimed = HashSet::new();
        let Some((at, hop)) =
            self.hops.iter().enumerate().find(|(_, hop)| !claimed.insert((&hop.node_name, hop.in_label)))
        else {
            return Ok(());
        };
        let message = match hop.in_label {
            Some(label) => {
                format!("label {} is claimed twice on {}: give each hop its own", label.get(), hop.node_name)
            }
            None => format!("{} is the ingress twice: give this hop an inLabel", hop.node_name),
        };
        Err(FieldError::new(format_args!("hops[{at}].inLabel"), message))
    }
}

impl Hop {
    fn check(&self) -> Checked {
        require(!self.node_name.is_empty(), "nodeName", "is empty: name a node")?;
        at_most(&self.out_labels, 30, "outLabels")?;
        at_most(&self.in_devices, 256, "inDevices")?;
        let pushes = !self.out_labels.is_empty() && self.via.is_some() && self.in_devices.is_empty();
        require(self.in_label.is_some() || pushes, "inLabel", INGRESS_RULE)?;
        let adds_labels =
            !self.out_labels.is_empty() || self.backup.as_ref().is_some_and(|backup| !backup.out_labels.is_empty());
        require(self.vrf.is_none() || self.in_label.is_none() || !adds_labels, "vrf", VRF_RULE)?;
        let fits = self.in_label.is_none_or(|label| label.get() < Label::MAX);
        require(fits, "inLabel", "Linux's label table ends at 1048574: use a lower label")?;
        require(
            self.via.is_some() || (self.out_labels.is_empty() && self.device.is_none() && self.backup.is_none()),
            "via",
            VIA_RULE,
        )?;
        if let Some(backup) = &self.backup {
            let checked = at_most(&backup.out_labels, 30, "outLabels").and(check_gateway(
                Some(backup.via.0),
                backup.device,
                "via",
            ));
            checked.map_err(|error| error.within("backup"))?;
        }
        check_gateway(self.via.map(Address::get), self.device, "via")
    }
}

//! What a BGPSpeaker leaves to the node that it runs on.

use std::collections::{BTreeSet, HashMap};

use crate::api::{BGPSpeakerSpec, DeviceName, Node, Problem, Reason};
use crate::kernel::Kernel;
use crate::kernel::model::{Host, MAIN_TABLE};
use crate::net::is_link_local;
use crate::subsystems::bgp::interfaces::{Interface, Interfaces};

/// Pods' veths have no subnet, so their coming and going changes nothing here.
pub(super) fn interfaces(spec: &BGPSpeakerSpec, kernel: &mut Kernel) -> Interfaces {
    let vrf = spec.kernel.as_ref().and_then(|kernel| kernel.vrf);
    let table = vrf.and_then(|vrf| kernel.vrf_table(vrf)).unwrap_or(MAIN_TABLE);
    let mut addresses = kernel.addresses_by_device();
    let mut names: BTreeSet<DeviceName> = spec.peers.iter().filter_map(|peer| peer.device).chain(vrf).collect();
    for device in kernel.foreign_devices().into_iter().filter(|device| device.table == table) {
        let mut own = addresses.get(&device.index).into_iter().flatten();
        if device.name != DeviceName::LOOPBACK
            && own.any(|(own, subnet)| !is_link_local(*own) && *subnet != (*own).into())
        {
            names.insert(device.name);
        }
    }
    let interface = |name: DeviceName| {
        let device = kernel.device(name)?;
        let addresses = addresses.remove(&device.index).unwrap_or_default();
        Some(Interface { name, index: device.index, has_carrier: device.has_carrier, mac: device.mac, addresses })
    };
    Interfaces(names.into_iter().filter_map(interface).collect())
}

/// The planner has replaced every label that is an AS number.
pub(super) fn check_asn(spec: &BGPSpeakerSpec, node: &Node) -> Result<(), Problem> {
    let Some(label) = &spec.asn_label else { return Ok(()) };
    let value = node.labels.get(label).map_or("", String::as_str);
    let advice =
        format_args!("this node's label {label} is {value:?}, which is no AS number: set it to one, or remove it");
    Err(Problem::new(Reason::Mismatch, advice))
}

/// What is wrong with the spec on this node, although the speaker can run.
pub(super) fn problem(spec: &BGPSpeakerSpec, kernel: &mut Kernel) -> Option<Problem> {
    let mut names = HashMap::new();
    for peer in &spec.peers {
        if let Some(first) = names.insert(peer.location(), &peer.name) {
            let advice = format_args!(
                "the peers {first} and {} are both {} on this node, so only {first} is used: narrow their nodeSelectors",
                peer.name,
                peer.location()
            );
            return Some(Problem::new(Reason::Conflict, advice));
        }
    }
    let is_deaf = !spec.listen_addresses.is_empty()
        && spec.listen_addresses.iter().all(|address| kernel.local_address(address.0).is_none());
    is_deaf.then(|| {
        Problem::new(Reason::Mismatch, "this node has none of spec.listenAddresses: add one, or correct the list")
    })
}

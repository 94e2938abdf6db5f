//! What an OnDemandPeering needs of the node, and whether it is ready.

use std::net::IpAddr;

use crate::api::{ExchangeReport, Kind, Problem, Reason, SecretKeyRef, Spec};
use crate::kernel::model::Host;
use crate::subsystems::bgp::peering::Settings;
use crate::subsystems::{Context, Keyring};

/// None with no object, or with no device, which its intent reports.
pub(super) fn settings(cx: &mut Context<'_>, keyring: &Keyring) -> Option<Result<Settings, Problem>> {
    let Context { objects, kernel, .. } = cx;
    let Ok(Spec::OnDemandPeering(spec)) = &objects.singleton(Kind::OnDemandPeering)?.spec else { return None };
    let device_index = kernel.device(spec.device)?.index;
    let (addresses, key) =
        (kernel.addresses_on(device_index), keyring.get(&spec.key_secret_ref, SecretKeyRef::MAX_KEY_BYTES));
    let has = |wanted: bool| {
        addresses.iter().any(|own| matches!(own.addr(), IpAddr::V6(own) if own.is_unicast_link_local()) == wanted)
    };
    let mismatch = |advice: &str| Some(Err(Problem::new(Reason::Mismatch, advice)));
    match objects.singleton(Kind::BGPSpeaker).map(|speaker| &speaker.spec) {
        None => mismatch("this node has no BGPSpeaker: create one"),
        Some(Ok(Spec::BGPSpeaker(speaker))) if spec.offer.is_some() && speaker.listen_port == Some(0) => {
            mismatch("sites connect to a provider, but the BGPSpeaker's listenPort is 0: give it a port")
        }
        _ if !has(true) => mismatch("spec.device has no link-local address: bring it up, with IPv6 on"),
        _ if !has(false) => mismatch("spec.device has no address to peer from: give it one on the exchange's subnet"),
        _ => Some(key.map(|key| Settings { spec: spec.as_ref().clone(), key, device_index, addresses })),
    }
}

/// It is ready while the site has a way out, and if it checks, would find another.
pub(super) fn problem(report: &ExchangeReport) -> Option<Problem> {
    match (report.phase.as_str(), report.check.as_deref()) {
        ("Starting", _) | (_, Some("Pending")) => Some(Problem::new(Reason::Verifying, &report.message)),
        ("Searching" | "Choosing", _) | (_, Some("Failed")) => Some(Problem::new(Reason::NoProvider, &report.message)),
        _ => None,
    }
}

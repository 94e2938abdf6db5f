//! A Translator's `fastPath` and `proxyARP`.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Draft;
use crate::api::{DeviceName, FastPathMode, FastPathStatus, MacAddress, Reason, TranslatorSpec};
use crate::kernel::model::{Family, FastPathLimits, Key, TranslatorPort, Value, XdpSettings, XdpSupport};

pub(super) fn describe(spec: &TranslatorSpec, draft: &mut Draft<'_>) {
    let fast = spec.fast_path.as_ref().map_or(&[][..], |fast_path| &fast_path.devices);
    let wanted_mode = spec.fast_path.as_ref().and_then(|fast_path| fast_path.mode).unwrap_or_default();
    let (limits, remarks) = if fast.is_empty() { Default::default() } else { fit_the_node(draft) };
    for name in BTreeSet::from_iter(fast.iter().chain(&spec.proxy_arp).copied()) {
        let (translates, answers_arp) = (fast.contains(&name), spec.proxy_arp.contains(&name));
        let (mode, reason) = match ethernet_address(name, draft) {
            Ok(mac) => {
                let (xdp, reason) = if translates { choose_xdp(name, wanted_mode, draft) } else { Default::default() };
                let mode = if xdp.is_some() { "XDP" } else { "TC" };
                let port = TranslatorPort { mac, translates, answers_arp, xdp, limits };
                draft.claim(Key::TranslatorPort(name), Value::TranslatorPort(Some(Arc::new(port))));
                draft.warn_if_not_first(TranslatorPort::filter(name));
                (mode, reason + &remarks)
            }
            // Packets find the usual way without a fast path, but nobody sends any without an answer to ARP.
            Err((reason, why)) if answers_arp => {
                draft.fail(reason, format_args!("spec.proxyARP cannot answer on {name}, because {why}"));
                ("Off", why)
            }
            Err((_, why)) => {
                draft.intent.advisories.push(format!("{name} has no fast path, because {why}"));
                ("Off", why)
            }
        };
        if translates {
            draft.intent.fast_path.push(FastPathStatus {
                device: name.to_string(),
                mode: mode.to_owned(),
                reason,
                nodes: None,
            });
        }
    }
}

/// Also says what the limits mean, in sentences that follow a device's reason.
fn fit_the_node(draft: &mut Draft<'_>) -> (FastPathLimits, String) {
    draft.intent.advisories.extend(draft.host.firewall().fast_path_warnings());
    let waits_for_answers = draft.host.firewall().has_destination_nat;
    let narrowest = Family::BOTH.map(|family| draft.host.narrowest_route(family));
    let mut remarks = String::new();
    if waits_for_answers {
        remarks += ". The node has NAT, so each flow goes the usual way until it is answered through this node";
    }
    for route in narrowest.iter().flatten() {
        let (family, destination) = (route.key.family(), route.key.destination);
        remarks += &format!(
            ". {family} packets over {} bytes go the usual way, because a route to {destination} has that MTU and no lock",
            route.mtu
        );
    }
    (FastPathLimits { route_mtus: narrowest.map(|route| Some(route?.mtu)), waits_for_answers }, remarks)
}

fn ethernet_address(name: DeviceName, draft: &mut Draft<'_>) -> Result<MacAddress, (Reason, String)> {
    let missing =
        || (Reason::DeviceNotFound, "there is no such device on this node: create it, or correct the name".to_owned());
    let device = draft.host.device(name).ok_or_else(missing)?;
    if device.is_port {
        return Err((Reason::Mismatch, "it is a port of a bridge or a bond, and is not routed: name that".to_owned()));
    }
    let mac = device.mac.filter(|_| !device.is_ours && name != DeviceName::LOOPBACK);
    mac.ok_or_else(|| (Reason::Mismatch, "it is not an Ethernet device: remove it from the list".to_owned()))
}

/// Also says why.
fn choose_xdp(name: DeviceName, mode: FastPathMode, draft: &mut Draft<'_>) -> (Option<XdpSettings>, String) {
    if mode == FastPathMode::Tc {
        return (None, "the spec asks for it".to_owned());
    }
    match (draft.host.xdp_support(name), mode) {
        (XdpSupport::Present(settings), _) if settings.longest_frame == 0 => {
            (Some(settings), "its driver has XDP but cannot send XDP frames now, so packets for it take tc".to_owned())
        }
        (XdpSupport::Present(settings), _) => (Some(settings), "its driver has XDP".to_owned()),
        (XdpSupport::Unknown(settings), FastPathMode::Xdp) => (Some(settings), "the spec asks for it".to_owned()),
        (XdpSupport::Unknown(_), _) => (
            None,
            "before Linux 6.3 a driver does not say whether it sends XDP frames: set mode: XDP if it does".to_owned(),
        ),
        (XdpSupport::Absent(why), FastPathMode::Xdp) => {
            draft.fail(
                Reason::Mismatch,
                format_args!("{name} has only tc, because {why}: set spec.fastPath.mode to Auto"),
            );
            (None, why)
        }
        (XdpSupport::Absent(why), _) => (None, why),
    }
}

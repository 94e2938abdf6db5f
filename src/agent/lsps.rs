//! This node's hops of label-switched paths, with their counters.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::api::{DeviceName, Kind};
use crate::kernel::model::{FilterKey, Hook, Host, Traffic};
use crate::subsystems::Context;

const ETHERNET_HEADER: u64 = 14;

/// One row of `fibula show lsps`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LspRow {
    pub name: String,
    /// `ingress`, `transit` or `egress`.
    pub role: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_label: Option<u32>,
    pub out_labels: Vec<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub via: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceName>,
    pub on_backup: bool,
    pub packets: u64,
    /// From the first label on.
    pub bytes: u64,
    /// Packets with its label that came by a device which is not among its `inDevices`.
    pub dropped: u64,
}

pub(super) fn rows(cx: &mut Context<'_>) -> Result<Vec<LspRow>, String> {
    let Context { kernel, objects, .. } = cx;
    let hops =
        || objects.intents(Kind::StaticLSP).flat_map(|(id, intent)| intent.hops.iter().map(move |hop| (id, hop)));
    if hops().next().is_none() {
        return Ok(Vec::new());
    }
    let mut traffic = kernel.filter_traffic().map_err(|error| format!("cannot read the counters: {error}"))?;
    // Only on the way out does the kernel count the frame's header too.
    for (key, counted) in traffic.iter_mut().filter(|(key, _)| key.hook == Hook::Egress) {
        let header = kernel.device(key.device).and_then(|device| device.mac).map_or(0, |_| ETHERNET_HEADER);
        counted.bytes = counted.bytes.saturating_sub(header * counted.packets);
    }
    let sum = |keys: &[FilterKey], figure: fn(&Traffic) -> u64| {
        keys.iter().filter_map(|key| traffic.get(key)).map(figure).sum()
    };
    let rows = hops().map(|(id, hop)| LspRow {
        name: id.name.to_string(),
        role: (if hop.in_label.is_none() {
            "ingress"
        } else if hop.is_last {
            "egress"
        } else {
            "transit"
        })
        .to_owned(),
        in_label: hop.in_label,
        out_labels: hop.out_labels.clone(),
        via: hop.via,
        device: hop.device,
        on_backup: hop.is_on_backup,
        packets: sum(&hop.counters, |counted| counted.packets),
        bytes: sum(&hop.counters, |counted| counted.bytes),
        dropped: sum(&hop.drops, |counted| counted.packets),
    });
    Ok(rows.collect())
}

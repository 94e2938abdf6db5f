//! Why this node should draw no traffic.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::api::{Announce, DeviceName, Node};
use crate::kernel::model::Host;
use crate::subsystems::bgp::speaker::Speaker;

const EXCLUDED_LABEL: &str = "node.kubernetes.io/exclude-from-external-load-balancers";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cause {
    DeviceDown(DeviceName),
    Cordon,
    Label,
    Command,
}

/// The answer to `fibula drain` and `fibula undrain`.
#[derive(Serialize, Deserialize)]
pub struct DrainState {
    /// None while the node serves.
    pub cause: Option<String>,
    /// Its routes have been withdrawn.
    pub is_done: bool,
    /// A sentence about the routes that are not.
    pub exception: Option<String>,
}

pub(super) fn exception(speaker: &Speaker) -> Option<String> {
    let spared = Vec::from_iter(speaker.spared_prefixes().iter().map(ToString::to_string)).join(", ");
    (!spared.is_empty()).then(|| format!("It still announces {spared}, by which the node itself is reached."))
}

impl Cause {
    pub fn find(announce: &Announce, node: &Node, is_commanded: bool, host: &mut impl Host) -> Option<Self> {
        let follows_node = announce.drain_on_cordon == Some(true);
        let down = announce.while_up.iter().find(|name| host.device(**name).is_none_or(|device| !device.has_carrier));
        down.map(|name| Self::DeviceDown(*name))
            .or((follows_node && node.is_cordoned).then_some(Self::Cordon))
            .or((follows_node && node.labels.contains_key(EXCLUDED_LABEL)).then_some(Self::Label))
            .or(is_commanded.then_some(Self::Command))
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::DeviceDown(name) => {
                write!(formatter, "{name}, which is in spec.announce.whileUp, is down or missing")
            }
            Self::Cordon => write!(formatter, "the node is cordoned"),
            Self::Label => write!(formatter, "the node has the label {EXCLUDED_LABEL}"),
            Self::Command => write!(formatter, "`fibula drain` was run, and `fibula undrain` has not been"),
        }
    }
}

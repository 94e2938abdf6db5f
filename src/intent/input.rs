//! What subsystems find out for the intents. An intent that reads one is made again whenever it changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::Ipv6Net;

use super::{Draft, HopCheck, Leases, Liveness, PathChoice};
use crate::api::DeviceName;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum InputKey {
    /// The computed path of the SRv6Route with this name.
    Path(Arc<str>),
    /// What the dynamic one-way link on this device has agreed.
    Link(DeviceName),
    /// Whether a next hop passes this check.
    Hop(HopCheck),
    /// The IPv6 sources that must enter the translator as they are. `::/0` stands for all that NAT64 leaves.
    MappedSources,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Input {
    Path(PathChoice),
    Leases(Leases),
    Liveness(Liveness),
    Prefixes(Vec<Ipv6Net>),
}

pub type Inputs = BTreeMap<InputKey, Input>;

impl<'a> Draft<'a> {
    pub(super) fn input(&mut self, key: InputKey) -> Option<&'a Input> {
        let found = self.inputs.get(&key);
        self.intent.inputs.push(key);
        found
    }
}

//! Things that an object needs as a whole. Without one of its reservations it installs nothing at all,
//! whereas losing a single route leaves its other routes in place.

use std::fmt;
use std::num::NonZeroU64;

use ipnet::{IpNet, Ipv4Net};

use super::reroute;
use super::steering::{self, Steered};
use crate::api::{DeviceName, Kind, Object, Spec};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reservation {
    /// A node has only one object of this kind.
    Singleton(Kind),
    MappingSide(IpNet),
    Announcement(Ipv4Net),
    OneWayDevice(DeviceName),
    Table(u32),
    /// The mark and table of a route that is entered in two steps.
    Mark(u32),
}

/// The reservations that an object needs on a node. Objects may share one if they hold the same share key for it.
pub fn reservations(object: &Object, node_name: &str) -> Vec<(Reservation, Option<NonZeroU64>)> {
    match &object.spec {
        Ok(_) if object.id.kind.one_per_node().is_some() => vec![(Reservation::Singleton(object.id.kind), None)],
        Ok(Spec::ExplicitAddressMapping(spec)) => vec![(Reservation::Announcement(spec.ipv4.0), None)],
        Ok(Spec::StaticMapping(ipv4, ipv6)) => {
            [ipv4.0.into(), ipv6.0.into()].map(|side| (Reservation::MappingSide(side), None)).into()
        }
        Ok(Spec::UnidirectionalLink(spec)) => vec![(Reservation::OneWayDevice(spec.device_on(node_name)), None)],
        // Equal matches share a table. Different ones that happen to hash to the same table must not.
        _ => {
            let identity = Steered::of(object, node_name).map(|steered| steering::identity(steered.traffic));
            let table =
                identity.map(|identity| (Reservation::Table(steering::table(identity)), NonZeroU64::new(identity)));
            let mark =
                has_two_steps(object, node_name).then(|| (Reservation::Mark(reroute::table_of(&object.id)), None));
            table.into_iter().chain(mark).collect()
        }
    }
}

fn has_two_steps(object: &Object, node_name: &str) -> bool {
    match &object.spec {
        Ok(Spec::SRv6Route(_)) => true,
        Ok(Spec::StaticLSP(spec)) => {
            spec.hops.iter().any(|hop| hop.node_name == node_name && hop.in_label.is_none() && hop.vrf.is_some())
        }
        _ => false,
    }
}

impl fmt::Display for Reservation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Singleton(kind) => {
                write!(formatter, "this node's one {}", kind.one_per_node().unwrap_or(kind.name()))
            }
            Self::Announcement(prefix) => write!(formatter, "this node's announcement of {prefix}"),
            Self::MappingSide(prefix) => write!(formatter, "the mapping of {prefix}"),
            Self::OneWayDevice(device) => write!(formatter, "the one-way device {device}"),
            Self::Table(table) => write!(formatter, "table {table}, for a different match,"),
            Self::Mark(mark) => write!(formatter, "the mark {mark:#x}, which comes from the object's name,"),
        }
    }
}

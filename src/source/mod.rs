//! Where objects come from: the API server or files, as one stream of updates.
//!
//! A file goes through `syntax` to a `tree` for each document, through `identify` and `object` to a `manifest`,
//! and with the other files into `loaded`.

mod blanks;
pub mod cluster;
pub mod files;
pub mod follow;
mod identify;
mod loaded;
pub mod manifest;
mod object;
mod reader;
mod safeguard;
mod scalar;
mod secret;
mod secret_file;
pub mod server_addresses;
mod spelling;
mod syntax;
mod tree;

use std::collections::BTreeSet;
use std::net::IpAddr;

pub use safeguard::{NodeFlags, Safeguard};
pub use secret::{Keys, Secrets};
pub use syntax::{Message, decode};

use crate::api::{FibulaNodeStatus, Kind, Node, Object, ObjectId};

/// A source says nothing when it does not know. An error is never an empty list.
#[derive(Debug)]
pub enum Update {
    Node(Node),
    /// Every object of a kind.
    All(Kind, Vec<Object>),
    Put(Object),
    Delete(ObjectId),
    /// Every Secret in the files.
    Secrets(Secrets),
    /// One Secret in the cluster. With no keys it does not exist, and with None it is no longer followed.
    Secret(String, Option<Keys>),
    /// The API server keeps refusing to list a kind, or does not know it. The others need not wait for it.
    Refused(Kind),
    /// Whether the API server answers.
    Reachable(bool),
    /// Where the API server is, behind any Service or balancer too.
    ServerAddresses(BTreeSet<IpAddr>),
    /// What an earlier run of this agent last reported. It is sent once.
    LastReport(Box<FibulaNodeStatus>),
    /// Something has started failing, or with no message has stopped.
    Warning {
        subject: String,
        message: Option<String>,
    },
}

/// Updates that are sent together take effect together.
pub type Sender = tokio::sync::mpsc::UnboundedSender<Vec<Update>>;

impl Update {
    /// The updates that make `objects` a node's whole desired state.
    pub fn everything(node: Node, objects: Vec<Object>, secrets: Secrets) -> Vec<Self> {
        let mut by_kind: Vec<Vec<Object>> = Kind::ALL.iter().map(|_| Vec::new()).collect();
        for object in objects {
            by_kind[object.id.kind as usize].push(object);
        }
        let lists = Kind::ALL.iter().zip(by_kind).map(|(kind, objects)| Self::All(*kind, objects));
        [Self::Node(node), Self::Secrets(secrets)].into_iter().chain(lists).collect()
    }
}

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
mod spelling;
mod syntax;
mod tree;

pub use safeguard::{NodeFlags, Safeguard};
pub use secret::{Keys, Secrets};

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
    /// One Secret in the cluster. With no keys, it does not exist.
    Secret(String, Keys),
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
        [Self::Node(node), Self::LastReport(Box::default()), Self::Secrets(secrets)].into_iter().chain(lists).collect()
    }
}

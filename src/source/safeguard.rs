//! Refusing files that would remove routes by accident.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::files::Loaded;
use crate::api::{Labels, Node};
use crate::kernel::{Error, Journal};

/// What the command line says about the node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeFlags {
    /// None if it was left to the host name.
    pub name: Option<String>,
    pub labels: Labels,
}

pub struct Safeguard {
    pub node: Node,
    flags: NodeFlags,
    /// The flags with which files were last put into effect.
    last: Journal<NodeFlags>,
    is_forced: bool,
}

impl Safeguard {
    pub fn open(
        node: Node,
        flags: NodeFlags,
        is_forced: bool,
        state_folder: &Path,
        protocol: u8,
    ) -> Result<Self, Error> {
        Ok(Self { node, flags, last: Journal::open(state_folder, &format!("-node-{protocol}"))?, is_forced })
    }

    /// Each reason to think that these files are an accident, with the way to insist.
    pub fn risks(&self, loaded: &Loaded) -> Vec<String> {
        let lists = loaded.unconfirmed_lists.iter().map(|cause| {
            format!("{cause}: to ask for nothing, add --force or give `{{apiVersion: v1, kind: List, items: []}}`")
        });
        lists.chain(self.forgotten_flags(loaded)).filter(|_| !self.is_forced).collect()
    }

    fn forgotten_flags(&self, loaded: &Loaded) -> Option<String> {
        let last = &self.last.entries;
        let name = last.name.as_ref().filter(|name| self.flags.name.is_none() && **name != self.node.name);
        let labels = last.labels.iter().filter(|(key, _)| !self.node.labels.contains_key(*key));
        let as_before = Node {
            name: name.unwrap_or(&self.node.name).clone(),
            labels: labels.clone().chain(&self.node.labels).map(|(key, value)| (key.clone(), value.clone())).collect(),
            ..Node::default()
        };
        let mut lost = loaded.objects.iter().filter(|object| {
            object.spec.as_ref().is_ok_and(|spec| spec.selects(&as_before) && !spec.selects(&self.node))
        });
        let first = &lost.next()?.id;
        let others =
            Some(lost.count()).filter(|count| *count > 0).map_or(String::new(), |count| format!(" and {count} more"));
        let flags = name.map(|name| format!("--node-name {name}")).into_iter();
        let flags: Vec<String> =
            flags.chain(labels.map(|(key, value)| format!("--node-label {key}={value}"))).collect();
        Some(format!(
            "this node last had `{}`, and without it {first}{others} would be removed: give it again, or add --force",
            flags.join(" ")
        ))
    }

    /// Call this when the files are put into effect. It returns the flags that were remembered until now.
    pub fn remember_flags(&mut self) -> NodeFlags {
        self.set_last_flags(self.flags.clone())
    }

    pub fn set_last_flags(&mut self, flags: NodeFlags) -> NodeFlags {
        let before = self.last.entries.clone();
        // Routes do not need the state folder, so they must not fail for the lack of it.
        if before != flags && self.last.edit(|last| *last = flags.clone()).is_err() {
            self.last.entries = flags;
        }
        before
    }
}

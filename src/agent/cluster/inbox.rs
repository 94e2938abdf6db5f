//! What the API server has said and the agent has not acted on yet.

use std::collections::{BTreeMap, BTreeSet};

use crate::api::{Kind, Node, Object, ObjectId};

#[derive(Default)]
pub struct Inbox {
    pub node: Option<Node>,
    /// None for one that was deleted.
    pub objects: BTreeMap<ObjectId, Option<Object>>,
    /// Any other object of these kinds has been deleted too.
    pub listed: BTreeSet<Kind>,
}

impl Inbox {
    pub fn replace_all(&mut self, kind: Kind, objects: Vec<Object>) {
        self.objects.retain(|id, _| id.kind != kind);
        self.objects.extend(objects.into_iter().map(|object| (object.id.clone(), Some(object))));
        self.listed.insert(kind);
    }

    /// Spells out the deletions that the lists imply, given all the objects that were known.
    pub fn note_missing<'a>(&mut self, known: impl Iterator<Item = &'a ObjectId>) {
        for id in known.filter(|id| self.listed.contains(&id.kind)) {
            self.objects.entry(id.clone()).or_default();
        }
    }
}

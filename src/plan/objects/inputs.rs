//! What subsystems have found out, and which objects have read it.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::api::ObjectId;
use crate::intent::{InputKey, Inputs};

#[derive(Default)]
pub(super) struct InputTable {
    values: Inputs,
    readers: BTreeMap<InputKey, HashSet<ObjectId>>,
}

impl InputTable {
    pub fn values(&self) -> &Inputs {
        &self.values
    }

    pub fn wanted(&self) -> impl Iterator<Item = &InputKey> {
        self.readers.keys()
    }

    pub fn replace_reads(&mut self, id: &ObjectId, old: &[InputKey], new: &[InputKey]) {
        for key in old {
            if self.readers.get_mut(key).is_some_and(|readers| readers.remove(id) && readers.is_empty()) {
                self.readers.remove(key);
            }
        }
        for key in new {
            self.readers.entry(key.clone()).or_default().insert(id.clone());
        }
    }

    /// Adds the readers of what changes to `outdated`.
    pub fn replace(&mut self, is_replaced: fn(&InputKey) -> bool, new: Inputs, outdated: &mut BTreeSet<ObjectId>) {
        let old: Inputs = self.values.extract_if(.., |key, _| is_replaced(key)).collect();
        for (_, readers) in self.readers.iter().filter(|(key, _)| old.get(key) != new.get(key)) {
            outdated.extend(readers.iter().cloned());
        }
        self.values.extend(new);
    }
}

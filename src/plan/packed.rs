//! A B-tree that stays full. Filled in order, as it is from a file, a plain one leaves each node half empty.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

const MIN_PACKED_LEN: usize = 4096;

pub(super) struct PackedMap<K, V> {
    map: BTreeMap<K, V>,
    /// Its length when it was last packed.
    packed_len: usize,
}

impl<K, V> Default for PackedMap<K, V> {
    fn default() -> Self {
        Self { map: BTreeMap::new(), packed_len: 0 }
    }
}

impl<K: Ord, V: Default> PackedMap<K, V> {
    pub fn get_or_default(&mut self, key: K) -> &mut V {
        if self.map.len() > MIN_PACKED_LEN.max(self.packed_len + self.packed_len / 4) {
            // Appending to a map that is not empty builds full nodes, and frees the old ones as it goes.
            let mut packed = BTreeMap::from_iter(self.map.pop_first());
            packed.append(&mut self.map);
            (self.packed_len, self.map) = (packed.len(), packed);
        }
        self.map.entry(key).or_default()
    }
}

impl<K, V> Deref for PackedMap<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.map
    }
}

impl<K, V> DerefMut for PackedMap<K, V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.map
    }
}

//! Values that millions of routes share, each kept once and named in four bytes.

use std::collections::HashMap;
use std::hash::Hash;
use std::num::NonZeroU32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Handle(NonZeroU32);

pub(super) struct Pool<T> {
    handles: HashMap<T, Handle>,
    /// Each with how many hold it.
    values: HashMap<Handle, (T, usize)>,
    last: NonZeroU32,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self { handles: HashMap::new(), values: HashMap::new(), last: NonZeroU32::MIN }
    }
}

impl<T: Clone + Eq + Hash> Pool<T> {
    /// Also says whether the value is new here.
    pub fn hold(&mut self, value: &T) -> (Handle, bool) {
        let handle = self.handles.get(value).copied().unwrap_or_else(|| {
            while self.values.contains_key(&Handle(self.last)) {
                self.last = self.last.checked_add(1).unwrap_or(NonZeroU32::MIN);
            }
            self.handles.insert(value.clone(), Handle(self.last));
            Handle(self.last)
        });
        let (_, holders) = self.values.entry(handle).or_insert_with(|| (value.clone(), 0));
        *holders += 1;
        (handle, *holders == 1)
    }

    /// Returns the value if that was its last holder.
    pub fn release(&mut self, handle: Handle) -> Option<T> {
        let (_, holders) = self.values.get_mut(&handle)?;
        *holders -= 1;
        let (value, _) = (*holders == 0).then(|| self.values.remove(&handle))??;
        self.handles.remove(&value);
        Some(value)
    }

    pub fn get(&self, handle: Option<Handle>) -> Option<&T> {
        self.values.get(&handle?).map(|(value, _)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Handle, &T)> {
        self.values.iter().map(|(handle, (value, _))| (*handle, value))
    }

    pub fn holders(&self) -> usize {
        self.values.values().map(|(_, holders)| holders).sum()
    }
}

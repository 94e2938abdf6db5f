//! Values that millions of routes share, each kept once and named in four bytes.

use std::hash::Hash;
use std::num::NonZeroU32;

use fnv::FnvHashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Handle(NonZeroU32);

pub(super) struct Pool<T> {
    handles: FnvHashMap<T, Handle>,
    /// Each with how many hold it. The first place is never used.
    values: Vec<Option<(T, usize)>>,
    free: Vec<Handle>,
}

impl Handle {
    fn place(self) -> usize {
        self.0.get() as usize
    }
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self { handles: FnvHashMap::default(), values: vec![None], free: Vec::new() }
    }
}

impl<T: Clone + Eq + Hash> Pool<T> {
    /// Also says whether the value is new here.
    pub fn hold(&mut self, value: &T) -> (Handle, bool) {
        let known = self.handles.get(value).copied();
        let handle = known.or_else(|| self.free.pop()).unwrap_or_else(|| {
            self.values.push(None);
            Handle(NonZeroU32::MIN.saturating_add(self.values.len() as u32 - 2))
        });
        if known.is_none() {
            self.handles.insert(value.clone(), handle);
        }
        if let Some(place) = self.values.get_mut(handle.place()) {
            place.get_or_insert_with(|| (value.clone(), 0)).1 += 1;
        }
        (handle, known.is_none())
    }

    /// Returns the value if that was its last holder.
    pub fn release(&mut self, handle: Handle) -> Option<T> {
        let (value, _) = self.values.get_mut(handle.place())?.take_if(|(_, holders)| {
            *holders -= 1;
            *holders == 0
        })?;
        self.handles.remove(&value);
        self.free.push(handle);
        Some(value)
    }

    pub fn get(&self, handle: Option<Handle>) -> Option<&T> {
        self.values.get(handle?.place())?.as_ref().map(|(value, _)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Handle, &T)> {
        self.handles.iter().map(|(value, handle)| (*handle, value))
    }

    pub fn holders(&self) -> usize {
        self.values.iter().flatten().map(|(_, holders)| holders).sum()
    }
}

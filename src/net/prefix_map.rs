//! An ordered map of prefixes in which an IPv4 key takes 5 bytes and not 18, for tables of millions.

use std::collections::BTreeMap;
use std::ops::Bound;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

#[derive(Clone, Debug)]
pub struct PrefixMap<V> {
    ipv4: BTreeMap<Ipv4Net, V>,
    ipv6: BTreeMap<Ipv6Net, V>,
}

pub type PrefixSet = PrefixMap<()>;

/// Runs one expression on the map of the prefix's own family.
macro_rules! in_family {
    ($ipv4:expr, $ipv6:expr, $prefix:ident, |$map:ident| $work:expr) => {
        match $prefix {
            IpNet::V4($prefix) => {
                let $map = $ipv4;
                $work
            }
            IpNet::V6($prefix) => {
                let $map = $ipv6;
                $work
            }
        }
    };
}

impl<V> Default for PrefixMap<V> {
    fn default() -> Self {
        Self { ipv4: BTreeMap::new(), ipv6: BTreeMap::new() }
    }
}

impl<V> PrefixMap<V> {
    pub fn len(&self) -> usize {
        self.ipv4.len() + self.ipv6.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, prefix: IpNet) -> Option<&V> {
        in_family!(&self.ipv4, &self.ipv6, prefix, |map| map.get(&prefix))
    }

    pub fn contains(&self, prefix: IpNet) -> bool {
        self.get(prefix).is_some()
    }

    pub fn get_or_default(&mut self, prefix: IpNet) -> &mut V
    where
        V: Default,
    {
        in_family!(&mut self.ipv4, &mut self.ipv6, prefix, |map| map.entry(prefix).or_default())
    }

    pub fn insert(&mut self, prefix: IpNet, value: V) -> Option<V> {
        in_family!(&mut self.ipv4, &mut self.ipv6, prefix, |map| map.insert(prefix, value))
    }

    pub fn remove(&mut self, prefix: IpNet) -> Option<V> {
        in_family!(&mut self.ipv4, &mut self.ipv6, prefix, |map| map.remove(&prefix))
    }

    pub fn pop_first(&mut self) -> Option<IpNet> {
        let ipv4 = self.ipv4.pop_first().map(|(prefix, _)| prefix.into());
        ipv4.or_else(|| self.ipv6.pop_first().map(|(prefix, _)| prefix.into()))
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpNet, &V)> {
        self.after(None)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (IpNet, &mut V)> {
        let ipv4 = self.ipv4.iter_mut().map(|(prefix, value)| (IpNet::V4(*prefix), value));
        ipv4.chain(self.ipv6.iter_mut().map(|(prefix, value)| (IpNet::V6(*prefix), value)))
    }

    pub fn keys(&self) -> impl Iterator<Item = IpNet> {
        self.iter().map(|(prefix, _)| prefix)
    }

    /// All that follow a prefix, IPv4 first. With none, all.
    pub fn after(&self, last: Option<IpNet>) -> impl Iterator<Item = (IpNet, &V)> {
        let (ipv4, ipv6) = match last {
            None => (Some(Bound::Unbounded), Bound::Unbounded),
            Some(IpNet::V4(last)) => (Some(Bound::Excluded(last)), Bound::Unbounded),
            Some(IpNet::V6(last)) => (None, Bound::Excluded(last)),
        };
        let ipv4 = ipv4.into_iter().flat_map(|start| self.ipv4.range((start, Bound::Unbounded)));
        let ipv6 = self.ipv6.range((ipv6, Bound::Unbounded)).map(|(prefix, value)| (IpNet::V6(*prefix), value));
        ipv4.map(|(prefix, value)| (IpNet::V4(*prefix), value)).chain(ipv6)
    }

    /// A prefix itself, if it is there, and all that are more specific.
    pub fn within(&self, outer: IpNet) -> impl Iterator<Item = IpNet> {
        let inner = self.after(Some(outer)).map(|(prefix, _)| prefix).take_while(move |prefix| outer.contains(prefix));
        self.contains(outer).then_some(outer).into_iter().chain(inner)
    }
}

impl PrefixSet {
    pub fn add(&mut self, prefix: IpNet) {
        self.insert(prefix, ());
    }
}

impl Extend<IpNet> for PrefixSet {
    fn extend<Prefixes: IntoIterator<Item = IpNet>>(&mut self, prefixes: Prefixes) {
        for prefix in prefixes {
            self.add(prefix);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_and_subnets_follow_the_order_of_prefixes_across_families() {
        let all =
            ["0.0.0.0/0", "192.0.2.0/24", "192.0.2.0/25", "192.0.2.128/25", "198.51.100.0/24", "::/0", "2001:db8::/32"]
                .map(|text| text.parse::<IpNet>().unwrap());
        let mut set = PrefixSet::default();
        set.extend(all.into_iter().rev());
        for (at, prefix) in all.into_iter().enumerate() {
            assert_eq!(Vec::from_iter(set.after(Some(prefix)).map(|(next, ())| next)), all[at + 1..]);
            assert!(set.within(prefix).eq(all.into_iter().filter(|other| prefix.contains(other))));
        }
        assert!(std::iter::from_fn(|| set.pop_first()).eq(all));
    }
}

//! The routes with an MTU of their own that is not locked. Forwarding obeys it, but `bpf_fib_lookup` does not.

use super::Kernel;
use super::devices::Devices;
use super::model::{Family, Key, NarrowRoute, TRANSLATOR_DEVICE};
use super::netlink::route::FoundRoute;

/// None unless the fast path could use the route, and the MTU is below that of a link that it leads over.
pub(super) fn narrow_route(found: &FoundRoute<'_>, devices: &Devices) -> Option<NarrowRoute> {
    let (Key::Route(key), mtu) = (&found.key, found.unlocked_mtu()?) else { return None };
    let route = found.route(devices);
    let mut links = route.hops.iter().filter_map(|hop| devices.get(hop.device?));
    let is_narrow = links.any(|device| device.name != TRANSLATOR_DEVICE && u32::from(mtu) < device.link.mtu);
    (is_narrow && route.encap.is_none()).then_some(NarrowRoute { mtu, key: *key })
}

impl Kernel {
    pub(super) fn read_narrowest_route(&mut self, family: Family) -> Option<NarrowRoute> {
        if self.narrowest_routes[family as usize].is_none() {
            let add = |least: &mut Option<NarrowRoute>, found: FoundRoute<'_>, devices: &Devices| {
                *least = least.iter().copied().chain(narrow_route(&found, devices)).min();
            };
            self.narrowest_routes[family as usize] = self.dump_routes(Some(family), None, None, add).ok();
        }
        self.narrowest_routes[family as usize].flatten()
    }

    /// Whether what has been read may no longer hold, now that the route at `key` has changed and has this MTU.
    pub fn upsets_narrowest_route(&self, key: &Key, mtu: Option<u32>) -> bool {
        let Key::Route(key) = key else { return false };
        match self.narrowest_routes[key.family() as usize] {
            Some(Some(known)) => known.key == *key || mtu.is_some_and(|mtu| mtu < known.mtu.into()),
            Some(None) => mtu.is_some(),
            None => false,
        }
    }

    pub fn forget_narrowest_routes(&mut self) {
        self.narrowest_routes = [None; 2];
    }
}

//! Replacing an IPv6 route without harming another program's at the same metric.
//!
//! A replacement ignores the protocol. It hits the first route at that metric which has a gateway if the new one has,
//! or none if it has none, and all the next hops that were merged with that route. A deletion does check the protocol.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use super::model::{Change, Family, Key, NextHop, Route, RouteKey, Value};
use super::netlink::{Request, route};
use super::write::Refusal;
use super::{Error, Kernel};

/// A replacement that could hit what is not ours.
pub(super) struct Ipv6Edit<'a> {
    key: RouteKey,
    before: &'a Route,
    after: &'a Route,
}

impl<'a> Ipv6Edit<'a> {
    pub fn of(change: &'a Change) -> Option<Self> {
        let (Key::Route(key), Some(Value::Route(before)), Some(Value::Route(after))) =
            (&change.key, &change.before, &change.after)
        else {
            return None;
        };
        let edit = Self { key: *key, before, after };
        (key.family() == Family::Ipv6 && (before.hops.len() > 1 || edit.gains_or_loses_gateway())).then_some(edit)
    }

    fn gains_or_loses_gateway(&self) -> bool {
        self.before.has_gateway() != self.after.has_gateway()
    }
}

/// For each table that has been read, the keys that more than one route has.
type SharedKeys = HashMap<u32, HashSet<RouteKey>>;

impl Kernel {
    /// Writes those changes that are an [`Ipv6Edit`], and returns the failures by their place in the list.
    pub(super) fn write_ipv6_edits(&mut self, changes: &[Change]) -> Vec<(usize, Refusal)> {
        let mut shared_keys = SharedKeys::new();
        let edits = changes.iter().enumerate().filter_map(|(at, change)| Some((at, Ipv6Edit::of(change)?)));
        edits.filter_map(|(at, edit)| Some((at, self.write_ipv6_edit(&edit, &mut shared_keys).err()?))).collect()
    }

    fn write_ipv6_edit(&mut self, edit: &Ipv6Edit<'_>, shared_keys: &mut SharedKeys) -> Result<(), Refusal> {
        if edit.gains_or_loses_gateway() && self.is_shared(edit.key, shared_keys)? {
            return Err(Refusal::InTheWay("another route at the same metric"));
        }
        // The kernel checks a route before it finds its place taken, so this tries the new one and changes nothing.
        match self.put_route(&edit.key, edit.after, |request| request.create(false)) {
            Err(Refusal::Kernel(error)) if error.errno == libc::EEXIST => {}
            outcome => return outcome,
        }
        let mut deleted = Vec::new();
        let outcome = self
            .delete_merged_hops(edit, &mut deleted)
            .and_then(|()| self.put_route(&edit.key, edit.after, |request| request.create(true)));
        if outcome.is_err() {
            for hop in deleted.into_iter().rev() {
                let single = Route { hops: vec![hop], ..edit.before.clone() };
                self.put_route(&edit.key, &single, Request::append)?;
            }
        }
        if matches!(outcome, Err(Refusal::InTheWay(_))) {
            self.delete_dropped_hops(edit)?;
        }
        outcome
    }

    fn put_route(&mut self, key: &RouteKey, route: &Route, with_flags: fn(Request) -> Request) -> Result<(), Refusal> {
        let request = route::put(key, route, self.protocol, &self.devices, &mut self.reroute_programs)?;
        Ok(self.socket.send(&with_flags(request))?)
    }

    /// An edit that cannot be made whole can still take a dead hop out, as long as a wanted one stays.
    fn delete_dropped_hops(&mut self, edit: &Ipv6Edit<'_>) -> Result<(), Refusal> {
        let is_wanted =
            |hop: &&NextHop| edit.after.hops.iter().any(|kept| (kept.via, kept.device) == (hop.via, hop.device));
        let (wanted, dropped): (Vec<&NextHop>, Vec<&NextHop>) = edit.before.hops.iter().partition(is_wanted);
        for hop in dropped.into_iter().filter(|_| !wanted.is_empty()) {
            match self.socket.send(&route::delete(&edit.key, &[*hop], self.protocol, &self.devices)?) {
                Err(error) if error.errno != libc::ESRCH => return Err(error.into()),
                _ => {}
            }
        }
        Ok(())
    }

    /// A merged route shows only its first hop's protocol, so deleting is the one way to learn whose the others are.
    /// The first carries the traffic meanwhile. Others' hops were appended, so from the end they are found first.
    fn delete_merged_hops(&mut self, edit: &Ipv6Edit<'_>, deleted: &mut Vec<NextHop>) -> Result<(), Refusal> {
        for hop in edit.before.hops.iter().skip(1).rev() {
            match self.socket.send(&route::delete(&edit.key, &[*hop], self.protocol, &self.devices)?) {
                Ok(()) => deleted.push(*hop),
                Err(error) if error.errno == libc::ESRCH => {
                    return Err(Refusal::InTheWay("a next hop that was appended to this route"));
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn is_shared(&mut self, key: RouteKey, shared_keys: &mut SharedKeys) -> Result<bool, Error> {
        let keys = match shared_keys.entry(key.table) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(self.read_shared_keys(key.table)?),
        };
        Ok(keys.contains(&key))
    }

    /// Routes with one key follow each other in a dump.
    fn read_shared_keys(&mut self, table: u32) -> Result<HashSet<RouteKey>, Error> {
        type Seen = (Option<RouteKey>, HashSet<RouteKey>);
        let seen = self.dump_routes(Some(Family::Ipv6), Some(table), None, |(last, shared): &mut Seen, message, _| {
            if let Key::Route(key) = message.key
                && last.replace(key) == Some(key)
            {
                shared.insert(key);
            }
        });
        Ok(seen?.1)
    }
}

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use proptest::prelude::*;
use serde_json::{from_value, json};

use super::allocate::{History, allocate};
use super::inventory::{Inventory, Mapping, Name, Pool};
use super::service::Service;
use super::warning::Reason;
use super::{pool_status, writes};
use crate::support::property::check;

/// A cluster in which every write succeeds.
#[derive(Default)]
struct World {
    inventory: Inventory,
    history: History,
    now: Timestamp,
    refusals: BTreeMap<Name, Reason>,
}

fn name(number: u8) -> Name {
    Name { namespace: format!("team-{}", number % 2), name: format!("web-{number}") }
}

fn address(last: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, last)
}

impl World {
    fn with_pool(spec: serde_json::Value) -> Self {
        let mut world = Self::default();
        for team in ["team-0", "team-1"] {
            world.inventory.namespaces.insert(Name::global(team), [("team".to_owned(), team.to_owned())].into());
        }
        world.set_pool("public", spec);
        world
    }

    fn set_pool(&mut self, name: &str, spec: serde_json::Value) {
        let pool = Pool::of(from_value(json!({"metadata": {"name": name}, "spec": spec})).unwrap());
        self.inventory.pools.insert(Name::global(name), pool);
    }

    fn ask(&mut self, number: u8, pool: &str, wanted: Option<u8>) -> Result<Ipv4Addr, Reason> {
        let ipv6 = Ok(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, number.into()));
        let address = wanted.map(|last| address(last).to_string());
        let service = Service {
            uid: String::new(),
            created: 0,
            pool: pool.to_owned(),
            address,
            ipv6,
            hostnames: None,
            caution: None,
        };
        self.inventory.services.insert(name(number), service);
        self.settle();
        self.refusals.get(&name(number)).map_or_else(|| Ok(self.holders()[&name(number)]), |reason| Err(*reason))
    }

    fn add_static(&mut self, ipv4: &str, ipv6: &str) {
        let object = from_value(json!({"metadata": {"name": ipv4}, "spec": {"ipv4": ipv4, "ipv6": ipv6}})).unwrap();
        self.inventory.mappings.insert(Name::global(ipv4), Mapping::of(&object));
    }

    fn settle(&mut self) {
        for _ in 0..4 {
            let allocation = allocate(&self.inventory, &mut self.history, self.now);
            self.refusals = allocation.refusals.iter().map(|(name, (reason, _))| (name.clone(), *reason)).collect();
            for name in Vec::from_iter(self.inventory.pools.keys().cloned()) {
                let status = pool_status::of(
                    &name,
                    &self.inventory.pools[&name],
                    &self.inventory,
                    &allocation,
                    &self.history,
                    self.now,
                );
                self.inventory.pools.get_mut(&name).unwrap().stored = status;
            }
            let writes = writes::for_mappings(&self.inventory, &allocation);
            if writes.is_empty() {
                return;
            }
            for write in writes {
                self.inventory.mappings.remove(&write.name);
                if let Some((labels, spec)) = write.wanted {
                    let object = json!({"metadata": {"name": write.name.name, "labels": labels}, "spec": spec});
                    self.inventory.mappings.insert(write.name, Mapping::of(&from_value(object).unwrap()));
                }
            }
        }
        panic!("it goes on writing");
    }

    fn holders(&self) -> BTreeMap<Name, Ipv4Addr> {
        let all = Vec::from_iter(self.inventory.mappings.values().filter_map(|mapping| mapping.assignment.clone()));
        let by_service = BTreeMap::from_iter(all.iter().map(|held| (held.service.clone(), held.address)));
        assert_eq!(by_service.len(), all.len(), "a Service has two addresses");
        by_service
    }
}

#[test]
fn a_service_keeps_its_address_until_the_one_that_it_asks_for_can_be_had() {
    let mut world = World::with_pool(json!({"addresses": ["192.0.2.0/31"]}));
    assert_eq!(world.ask(0, "public", Some(0)), Ok(address(0)));
    assert_eq!(world.ask(2, "public", None), Ok(address(1)));
    assert_eq!(world.ask(0, "public", Some(1)), Err(Reason::AddressTaken));
    assert_eq!(world.ask(0, "public", Some(9)), Err(Reason::InvalidAddress));
    assert_eq!(world.ask(0, "pubic", None), Err(Reason::UnknownPool));
    assert_eq!(world.holders()[&name(0)], address(0));
    world.set_pool("other", json!({"addresses": ["192.0.2.0", "192.0.2.9"]}));
    assert_eq!(world.ask(0, "other", None), Ok(address(0)));
    assert_eq!(world.ask(0, "other", Some(9)), Ok(address(9)));
    assert_eq!(world.ask(1, "public", Some(0)), Err(Reason::AddressTaken));
    assert_eq!(world.ask(4, "public", Some(0)), Ok(address(0)));
}

#[test]
fn a_missing_pool_takes_nothing_away_but_a_selector_does() {
    let mut world = World::with_pool(json!({"addresses": ["192.0.2.0/30"]}));
    let first = world.ask(0, "public", None).unwrap();
    world.ask(1, "public", None).unwrap();
    world.inventory.pools.clear();
    world.settle();
    assert_eq!(world.holders().len(), 2);
    world.set_pool(
        "public",
        json!({"addresses": ["192.0.2.0/30"], "namespaceSelector": {"matchLabels": {"team": "team-0"}}}),
    );
    assert_eq!(world.ask(1, "elsewhere", None), Err(Reason::UnknownPool));
    assert_eq!(world.holders(), [(name(0), first)].into());
    assert_eq!(world.ask(1, "public", None), Err(Reason::NamespaceNotAllowed));
}

#[test]
fn an_ipv6_address_is_mapped_once() {
    let mut world = World::with_pool(json!({"addresses": ["192.0.2.0/30"]}));
    world.add_static("198.51.100.1", "2001:db8::1");
    assert_eq!(world.ask(1, "public", None), Err(Reason::AddressTaken));
    let own = world.ask(2, "public", None).unwrap();
    world.inventory.services.insert(name(0), world.inventory.services[&name(2)].clone());
    world.settle();
    assert_eq!(world.holders(), [(name(2), own)].into());
}

#[derive(Clone, Debug)]
enum Step {
    Ask(u8, Option<u8>),
    Delete(u8),
    DeleteMapping(u8),
    NewLeader,
    Wait(i64),
}

#[test]
fn addresses_are_sticky_unique_and_rested_whatever_happens() {
    let step = prop_oneof![
        4 => (0..10_u8, prop::option::weighted(0.2, 0..10_u8)).prop_map(|(number, wanted)| Step::Ask(number, wanted)),
        2 => (0..10_u8).prop_map(Step::Delete),
        1 => (0..10_u8).prop_map(Step::DeleteMapping),
        1 => Just(Step::NewLeader),
        1 => (0..400_i64).prop_map(Step::Wait),
    ];
    check(300, prop::collection::vec(step, 0..60), |steps| {
        let mut world = World::with_pool(json!({"addresses": ["192.0.2.0/29", "192.0.2.9"]}));
        world.add_static("192.0.2.2/31", "2001:db8:1::/127");
        let mut last_held: BTreeMap<Ipv4Addr, (Name, Timestamp)> = BTreeMap::new();
        for step in steps {
            let before = world.holders();
            last_held.extend(before.iter().map(|(service, address)| (*address, (service.clone(), world.now))));
            world.now += SignedDuration::from_millis(1);
            match step {
                Step::Ask(number, wanted) => _ = world.ask(number, "public", wanted),
                Step::Delete(number) => _ = world.inventory.services.remove(&name(number)),
                Step::DeleteMapping(last) => _ = world.inventory.mappings.remove(&Mapping::name_for(address(last))),
                Step::NewLeader => world.history = History::default(),
                Step::Wait(seconds) => world.now += SignedDuration::from_secs(seconds),
            }
            world.settle();
            let after = world.holders();
            for (service, held) in &after {
                let is_pinned = world.inventory.services[service].address == Some(held.to_string());
                assert!(![2, 3, 8].map(address).contains(held));
                assert!(is_pinned || before.get(service).is_none_or(|earlier| earlier == held), "{service} has moved");
                if let Some((other, since)) = last_held.get(held).filter(|(other, _)| other != service) {
                    let has_rested = world.now >= *since + SignedDuration::from_mins(10);
                    assert!(has_rested || (is_pinned && other.namespace == service.namespace), "{held} did not rest");
                }
            }
            let kept = before.keys().filter(|service| world.inventory.services.contains_key(service));
            assert!(BTreeSet::from_iter(kept).is_subset(&after.keys().collect()), "a Service has lost its address");
            let counts = world.inventory.pools[&Name::global("public")].stored.addresses.clone().unwrap();
            assert_eq!((counts.total, counts.used as usize), (9, after.len() + 2));
            assert!(counts.free == 0 || !world.refusals.values().any(|reason| *reason == Reason::PoolFull));
        }
    });
}

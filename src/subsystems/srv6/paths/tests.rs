//! The search against brute force, and whole networks in simulated time, where reports arrive late.

use std::collections::VecDeque;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use k8s_openapi::jiff::Timestamp;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use serde_json::json;

use super::graph::Graph;
use super::*;
use crate::api::{DeviceName, LinkUse, SRv6NodeSpec, SRv6Report};
use crate::kube::{Heartbeat, Seen};
use crate::support::property;

fn all_paths(ends: &[(usize, usize)], from: usize, to: usize, visited: &[usize]) -> Vec<Vec<usize>> {
    if from == to {
        return vec![Vec::new()];
    }
    let visited = [visited, &[from]].concat();
    let onward = (0..ends.len()).filter(|link| ends[*link].0 == from && !visited.contains(&ends[*link].1));
    let via = |link: usize| {
        all_paths(ends, ends[link].1, to, &visited).into_iter().map(move |rest| [vec![link], rest].concat())
    };
    onward.flat_map(via).collect()
}

/// The two ends of a link between seven nodes.
fn any_ends() -> impl Strategy<Value = (usize, usize)> {
    (0..7_usize, 1..7_usize).prop_map(|(from, step)| (from, (from + step) % 7))
}

#[test]
fn the_search_agrees_with_brute_force() {
    let links = vec((any_ends(), option::weighted(0.9, -2..10_i64)), 5..18);
    property::check(3000, (links, 0..10_i64), |(links, wanted)| {
        let (ends, rooms): (Vec<_>, Vec<_>) = links.into_iter().unzip();
        let score = |path: &Vec<usize>| {
            let least = path.iter().map(|link| rooms[*link]).min()??;
            Some((least.min(wanted), std::cmp::Reverse(path.len())))
        };
        let (all, found) =
            (all_paths(&ends, 0, 6, &[]), Graph::new(7, ends.clone()).best(0, 6, wanted, |link| rooms[link]));
        assert!(found.as_ref().is_none_or(|found| all.contains(found) && score(found).is_some()));
        assert_eq!(found.as_ref().and_then(score), all.iter().filter_map(score).max());
    });
}

#[test]
fn the_segments_pin_the_path_and_no_fewer_would() {
    property::check(500, vec(any_ends(), 5..18), |ends| {
        let graph = Graph::new(7, ends.clone());
        let is_only_shortest = |stretch: &[usize]| {
            let (Some(first), Some(last)) = (stretch.first(), stretch.last()) else { return true };
            let competitors = all_paths(&ends, ends[*first].0, ends[*last].1, &[]);
            competitors.iter().all(|competitor| competitor == stretch || competitor.len() > stretch.len())
        };
        for path in all_paths(&ends, 0, 6, &[]) {
            let holds = |pins: &[usize]| path.split(|link| pins.contains(link)).all(is_only_shortest);
            let subset =
                |bits: u32| Vec::from_iter((0..path.len()).filter(|at| bits >> at & 1 == 1).map(|at| path[at]));
            let fewest = (0..1 << path.len()).map(subset).filter(|pins| holds(pins)).map(|pins| pins.len()).min();
            let pins = graph.pins(&path, graph.unaided_reach(&path));
            assert!(holds(&pins) && Some(pins.len()) == fewest, "{path:?} {pins:?}");
        }
    });
}

const UNIT: u64 = 1_000_000;
/// Two ingresses, 0 and 1, share a short and narrow way through 3, and a long and wide one through 2 and 4.
const CABLES: [(usize, usize, u64); 8] =
    [(0, 3, 9), (1, 3, 9), (3, 5, 1), (0, 2, 9), (1, 2, 9), (2, 4, 5), (4, 5, 5), (5, 6, 9)];
const SHORT: &str = "35";
const LONG: &str = "245";

fn topology() -> Topology {
    let spec = |node: usize| {
        let links =
            CABLES.iter().flat_map(|(a, b, units)| [(*a, *b, units), (*b, *a, units)]).filter(|link| link.0 == node);
        let links = Vec::from_iter(links.map(|(_, to, units)| {
            json!({"device": format!("to{to}"), "neighbor": to.to_string(), "sid": format!("2001:db8:{node}::e{to}"),
                   "nextHop": "2001:db8::1", "capacity": format!("{units}M")})
        }));
        let exit = json!({"sid": format!("2001:db8:{node}::d"), "behavior": "End.DT46", "table": 254});
        serde_json::from_value(json!({"nodeName": node.to_string(), "sids": [exit], "links": links})).unwrap()
    };
    let specs: Vec<SRv6NodeSpec> = (0..7).map(spec).collect();
    Topology::new(specs.iter().map(|spec| (spec.node_name.as_deref().unwrap(), spec)))
}

/// An ingress, what each of its routes sends, and every path that each has had.
struct Ingress {
    finder: Pathfinder,
    network: Network,
    sends: u64,
    seen: Vec<Vec<String>>,
}

struct World {
    topology: Topology,
    ingresses: Vec<Ingress>,
    /// Other traffic, on the narrow link and on the wide one.
    background: [u64; 2],
    down: Option<&'static str>,
    silent: Vec<usize>,
    is_api_away: bool,
    in_flight: VecDeque<Vec<(String, SRv6Report)>>,
    started: Instant,
    ticks: u32,
}

impl World {
    /// Each ingress has routes to 5 that ask for these rates, and each of them sends `sends`.
    fn new(asks: &[&[&str]], sends: u64) -> Self {
        let (topology, started) = (topology(), Instant::now());
        let ingress = |(node, asks): (usize, &&[&str])| {
            let (mut finder, mut network) = (Pathfinder::default(), Network::in_cluster());
            network.node_name = node.to_string();
            let demands = asks.iter().enumerate().map(|(number, bandwidth)| {
                let request = serde_json::from_value(json!({"to": "5", "bandwidth": bandwidth})).unwrap();
                (format!("route-{number}"), Demand { request, families: [true, true] })
            });
            finder.follow(demands, &topology, &network.node_name);
            network.take(NetworkUpdate::Reports(Seen::All(Vec::new())), started);
            network.take(NetworkUpdate::Heartbeats(Seen::All(Vec::new())), started);
            Ingress { finder, network, sends, seen: vec![Vec::new(); asks.len()] }
        };
        let ingresses = asks.iter().enumerate().map(ingress).collect();
        let in_flight = VecDeque::from([Vec::new()]);
        Self {
            topology,
            ingresses,
            background: [0; 2],
            down: None,
            silent: Vec::new(),
            is_api_away: false,
            in_flight,
            started,
            ticks: 0,
        }
    }

    /// What is offered to a link, and its capacity.
    fn offered(&self, sid: &str) -> (u64, u64) {
        let background =
            ["2001:db8:3::e5", "2001:db8:2::e4"].iter().zip(self.background).find(|(link, _)| **link == sid);
        let computed = self.ingresses.iter().map(|ingress| {
            ingress.sends
                * ingress.finder.paths().filter(|path| path.links.iter().any(|link| link == sid)).count() as u64
        });
        let capacity = self.topology.links[self.topology.link_with(sid).unwrap()].capacity.unwrap().get();
        (background.map_or(0, |(_, rate)| rate) + computed.sum::<u64>(), capacity)
    }

    /// A full link shares itself out in proportion.
    fn delivered(&self, links: &[String], sends: u64) -> u64 {
        let shares = links
            .iter()
            .map(|sid| self.offered(sid))
            .map(|(offered, capacity)| sends * capacity / offered.max(capacity));
        shares.min().unwrap_or(0)
    }

    fn report(&self, node: usize) -> SRv6Report {
        let links = self.topology.links_from(node).map(|link| {
            let (sid, device) = (link.sid.to_string(), link.device.to_string());
            let (offered, capacity) = self.offered(&sid);
            let mtu = if node == 4 { 1400 } else { 1500 };
            // Only the narrow links are ever full, so the others show at most what those let through.
            let used = if capacity == 9 * UNIT { 0 } else { offered.min(capacity) };
            LinkUse { up: self.down != Some(&sid), sid, device, mtu, capacity: Some(capacity), used }
        });
        let paths = self.ingresses.get(node).into_iter().flat_map(|ingress| ingress.finder.paths().cloned()).collect();
        SRv6Report {
            links: links.collect(),
            exits: vec![format!("2001:db8:{node}::d").parse::<Ipv6Addr>().unwrap().to_string()],
            paths,
        }
    }

    fn tick(&mut self) {
        self.ticks += 1;
        let now = self.started + TICK * self.ticks;
        let reports = Vec::from_iter((0..7).map(|node| (node.to_string(), self.report(node))));
        self.in_flight.push_back(reports.clone());
        let arriving = self.in_flight.pop_front().filter(|_| !self.is_api_away).unwrap_or_default();
        for (node, (_, own_report)) in reports.iter().enumerate().take(self.ingresses.len()) {
            let ingress = &self.ingresses[node];
            let rate =
                |(tag, path): (u16, &crate::api::ComputedPath)| (tag, self.delivered(&path.links, ingress.sends));
            let rates = std::collections::HashMap::<_, _>::from_iter(
                ingress.finder.tags().zip(ingress.finder.paths()).map(rate),
            );
            let Ingress { finder, network, seen, .. } = &mut self.ingresses[node];
            for (name, report) in arriving.iter().filter(|(name, _)| !self.silent.contains(&name.parse().unwrap())) {
                network.take(NetworkUpdate::Reports(Seen::Put((name.clone(), report.clone()))), now);
                let (renewed, lasts) = ((self.ticks / 40).into(), Duration::from_secs(40));
                let heartbeat = Heartbeat { node: name.clone(), renewed, lasts, age: Duration::ZERO };
                network.take(NetworkUpdate::Heartbeats(Seen::Put(Some(heartbeat))), now);
            }
            network.set_own(own_report.clone(), now);
            let leaves_by = |sid: Ipv6Addr| {
                let path = self.topology.graph.fewest_hops(node, sid.segments()[2].into(), |_| true)?;
                Some::<DeviceName>(self.topology.links[*path.first()?].device)
            };
            let wall_clock = Timestamp::UNIX_EPOCH + TICK * self.ticks;
            let rate_of = |tag: u16| rates.get(&tag).copied();
            finder.update(&Snapshot {
                topology: &self.topology,
                network,
                leaves_by: &leaves_by,
                rate_of: &rate_of,
                now,
                wall_clock,
            });
            for (path, seen) in finder.paths().zip(seen) {
                seen.push(path.nodes[1..].concat());
                seen.dedup();
            }
        }
    }

    /// Lets time pass, and returns every path that each route has had so far.
    fn after(&mut self, seconds: f32) -> Vec<Vec<String>> {
        (0..(seconds * 4.0) as u32).for_each(|_| self.tick());
        self.ingresses.iter().flat_map(|ingress| ingress.seen.clone()).collect()
    }

    fn path(&self) -> &crate::api::ComputedPath {
        self.ingresses[0].finder.paths().next().unwrap()
    }
}

#[test]
fn a_route_that_fills_its_own_path_stays_also_as_it_starts_and_stops() {
    let mut world = World::new(&[&["500k"]], 0);
    world.background[0] = UNIT * 3 / 10;
    for sends in [UNIT * 7 / 10, 0].repeat(10) {
        world.ingresses[0].sends = sends;
        assert_eq!(world.after(7.0), [[SHORT]]);
    }
    assert_eq!(world.path().segments, ["2001:db8:5::d"]);
}

#[test]
fn it_leaves_congestion_at_once_and_comes_back_slowly() {
    let mut world = World::new(&[&["500k"]], UNIT / 2);
    assert_eq!(world.after(5.0), [[SHORT]]);
    world.background[0] = UNIT;
    assert_eq!(world.after(1.5), [[SHORT, LONG]]);
    assert_eq!(world.path().message, "3 -> 5 had room for 450k of 500k");
    let tunnel = world.ingresses[0].finder.choices().next().unwrap().1.tunnel.clone().unwrap();
    assert_eq!((world.path().segments.join(" "), tunnel.mtu), ("2001:db8:4::e5 2001:db8:5::d".to_owned(), Some(1400)));

    // There is now just enough room, which is not enough to go back for.
    world.background[0] = UNIT * 44 / 100;
    assert_eq!(world.after(600.0), [[SHORT, LONG]]);
    world.background[0] = 0;
    assert_eq!(world.after(9.0), [[SHORT, LONG]]);
    assert_eq!(world.after(6.0), [[SHORT, LONG, SHORT]]);
}

#[test]
fn a_load_that_comes_and_goes_soon_stops_moving_it() {
    let mut world = World::new(&[&["500k"]], UNIT / 2);
    for background in [UNIT, 0].repeat(10) {
        world.background[0] = background;
        world.after(30.0);
    }
    assert!(world.after(0.0)[0].len() <= 6, "{:?}", world.after(0.0));
}

#[test]
fn of_two_routes_that_want_the_same_room_only_one_has_it_and_neither_oscillates() {
    for sends in [0, UNIT * 6 / 10] {
        assert_eq!(World::new(&[&["600k", "600k"]], sends).after(600.0), [[SHORT], [LONG]]);
        // These two cannot know of each other until both have chosen.
        let mut world = World::new(&[&["600k"], &["600k"]], sends);
        assert_eq!(world.after(2.5), [vec![SHORT], vec![SHORT, LONG]]);
        assert_eq!(world.after(600.0), [vec![SHORT], vec![SHORT, LONG]]);

        world.background[0] = UNIT;
        world.after(100.0);
        world.background[0] = 0;
        let history = world.after(600.0);
        assert_eq!(history.iter().filter(|paths| paths.last().unwrap() == SHORT).count(), 1);
        assert!(history.concat().len() <= 7, "{history:?}");
    }
}

#[test]
fn only_as_many_routes_leave_as_must() {
    let mut world = World::new(&[&["200k"; 4]], UNIT / 5);
    world.after(5.0);
    world.background[0] = UNIT * 3 / 10;
    assert_eq!(world.after(300.0).iter().map(Vec::len).sum::<usize>(), 5);
}

#[test]
fn with_no_room_anywhere_it_takes_the_best_and_says_what_is_missing() {
    let mut world = World::new(&[&["7M"]], 0);
    world.background[1] = UNIT;
    assert_eq!(world.after(60.0), [[LONG]]);
    assert_eq!(world.path().shortfall().unwrap(), "3.1M of 7M is missing on 2 -> 4");
}

#[test]
fn a_link_that_is_down_at_either_end_or_a_silent_node_is_avoided() {
    for down in ["2001:db8:3::e5", "2001:db8:5::e3"] {
        let mut world = World::new(&[&["500k"]], 0);
        world.after(5.0);
        world.down = Some(down);
        assert_eq!(world.after(0.5), [[SHORT, LONG]]);
        assert_eq!((&*world.path().reason, &*world.path().message), ("PathLost", "3 -> 5 is down"));
        assert!(world.path().unusable_links[0].starts_with("3 -> 5 is down on "), "{:?}", world.path().unusable_links);
    }
    let mut world = World::new(&[&["500k"]], 0);
    world.after(5.0);
    world.silent = vec![3];
    assert_eq!(world.after(30.0), [[SHORT]]);
    assert_eq!(world.after(20.0), [[SHORT, LONG]]);

    world.silent = vec![3, 4];
    world.after(60.0);
    let chosen = world.ingresses[0].finder.choices().next().unwrap().1;
    assert!(
        chosen.tunnel.is_some() && chosen.problem.as_ref().unwrap().message.contains("4 -> 5 is no longer reported")
    );
}

#[test]
fn with_the_api_server_away_the_last_path_stays() {
    let mut world = World::new(&[&["500k"]], UNIT);
    world.after(5.0);
    // The last report goes on showing this traffic, which now looks like someone else's.
    (world.is_api_away, world.ingresses[0].sends) = (true, 0);
    assert_eq!(world.after(300.0), [[SHORT]]);
    (world.is_api_away, world.silent) = (false, vec![3]);
    world.after(3.0);
    world.silent.clear();
    assert_eq!(world.after(60.0), [[SHORT]]);
}

#[test]
fn noise_is_not_reported_and_a_new_device_is_no_burst() {
    assert!((410..590).all(|used| settled_use(500, used, 1000) == 500));
    assert_eq!([settled_use(500, 617, 1000), settled_use(90, 3, 1000)], [610, 0]);

    let (mut meter, start) = (Meter::default(), Instant::now());
    let rates = Vec::from_iter(
        [0, 250, 500, 1000, 10, 10, 10]
            .into_iter()
            .zip(0..)
            .map(|(bytes, tick)| meter.read(bytes, start + TICK * tick)),
    );
    assert_eq!(rates, [None, None, Some(8000), Some(12_000), None, None, Some(0)]);
}

#[test]
fn a_path_with_too_many_segments_is_neither_reported_nor_booked() {
    let spec = |node: usize| {
        let link = json!({"device": "next", "neighbor": (node + 1).to_string(), "sid": format!("2001:db8:{node}::e"), "nextHop": "2001:db8::1", "capacity": "1M"});
        let back = json!({"device": "back", "neighbor": (node - 1).to_string(), "sid": format!("2001:db8:{node}::b"), "nextHop": "2001:db8::1", "capacity": "1M"});
        let links = Vec::from_iter([(node < 49).then_some(link), (node > 10).then_some(back)].into_iter().flatten());
        let exit = json!({"sid": format!("2001:db8:{node}::d"), "behavior": "End.DT46", "table": 254});
        serde_json::from_value(json!({"nodeName": node.to_string(), "sids": [exit], "links": links})).unwrap()
    };
    let specs: Vec<SRv6NodeSpec> = (10..50).map(spec).collect();
    let topology = Topology::new(specs.iter().map(|spec| (spec.node_name.as_deref().unwrap(), spec)));
    let (mut finder, mut network) = (Pathfinder::default(), Network::default());
    network.node_name = "10".to_owned();
    let request = serde_json::from_value(json!({"to": "49", "strict": true})).unwrap();
    finder.follow([("far".to_owned(), Demand { request, families: [true, true] })].into_iter(), &topology, "10");
    let (now, wall_clock) = (Instant::now(), Timestamp::UNIX_EPOCH);
    finder.update(&Snapshot {
        topology: &topology,
        network: &network,
        leaves_by: &|_| "next".parse().ok(),
        rate_of: &|_| None,
        now,
        wall_clock,
    });
    let message = &finder.choices().next().unwrap().1.problem.as_ref().unwrap().message;
    assert!(message.contains("more than 32 segments"), "{message}");
    assert!(finder.paths().all(|path| path.nodes.is_empty()));
}

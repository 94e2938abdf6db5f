//! Speakers joined by pretend connections, for the orderings and timers that real ones cannot be made to show.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use proptest::collection::vec;
use proptest::prelude::*;

use super::path::{Path, Sender};
use super::*;
use crate::kernel::model::Mapping;
use crate::subsystems::bgp::config::Relation;
use crate::subsystems::bgp::wire::Attributes;
use crate::subsystems::bgp::{Local, Password};
use crate::support::property;

const BOTH_WAYS: &str = "import: {mappings: [0.0.0.0/0]}, export: {mappings: [0.0.0.0/0]}";

fn address(number: usize) -> IpAddr {
    [192, 0, 2, number as u8 + 1].into()
}

fn prefix() -> Ipv4Net {
    "203.0.113.1/32".parse().unwrap()
}

fn nlri() -> IpNet {
    "64:ff9b::203.0.113.1/128".parse().unwrap()
}

fn peer(number: usize, fields: &str) -> String {
    format!("{{name: p{number}, address: {}, asn: 65001, {BOTH_WAYS}, {fields}}}", address(number))
}

/// One direction of a connection.
struct Pipe {
    from: (usize, SessionId),
    to: (usize, SessionId),
    in_flight: Vec<u8>,
}

struct World {
    speakers: Vec<Speaker>,
    pipes: Vec<Pipe>,
    now: Instant,
}

impl World {
    /// Each speaker's peers, and the rest of its spec.
    fn new(specs: &[(&[String], &str)]) -> Self {
        let now = Instant::now();
        let speaker = |(number, (peers, fields)): (usize, &(&[String], &str))| {
            let text =
                format!("{{asn: 65001, routerID: {}, peers: [{}], {fields}}}", address(number), peers.join(", "));
            let local = Local { mapping_prefix: "64:ff9b::/96".parse().ok(), ..Local::default() };
            let config = Config::new(&serde_saphyr::from_str(&text).unwrap(), &local, |_| Password::None);
            let mut speaker = Speaker::new(config, Start::default(), now);
            speaker.own_routes_are_known(now);
            speaker
        };
        Self { speakers: specs.iter().enumerate().map(speaker).collect(), pipes: Vec::new(), now }
    }

    fn pair(first: &str, second: &str) -> Self {
        Self::new(&[(&[peer(1, "")], first), (&[peer(0, "")], second)])
    }

    fn connect(&mut self, caller: usize, called: usize) {
        let [from, to] = [(caller, called), (called, caller)].map(|(own, other)| {
            (own, self.speakers[own].connected(address(other).into(), address(own), own == caller, self.now).unwrap())
        });
        self.pipes.extend([(from, to), (to, from)].map(|(from, to)| Pipe { from, to, in_flight: Vec::new() }));
    }

    fn fill(&mut self, pipe: usize) {
        let (pipe, mut out) = (&mut self.pipes[pipe], Vec::new());
        self.speakers[pipe.from.0].poll(pipe.from.1, &mut out, self.now);
        pipe.in_flight.extend(out);
    }

    fn deliver(&mut self, pipe: usize) {
        let pipe = &mut self.pipes[pipe];
        self.speakers[pipe.to.0].receive(pipe.to.1, &std::mem::take(&mut pipe.in_flight), self.now);
    }

    fn settle(&mut self) {
        for pipe in (0..self.pipes.len()).cycle().take(10 * self.pipes.len()) {
            self.fill(pipe);
            self.deliver(pipe);
        }
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.speakers.iter_mut().for_each(|speaker| speaker.tick(self.now));
    }

    /// Both ends see their connections break.
    fn cut(&mut self) {
        for Pipe { from: (number, id), .. } in self.pipes.drain(..) {
            self.speakers[number].connection_lost(id, "cut".to_owned(), self.now);
        }
    }

    fn announce(&mut self, number: usize, communities: Vec<u32>) {
        let mapping = Mapping { ipv4: prefix(), ipv6: "2001:db8::1/128".parse().unwrap() };
        let advertised = Advertised { mapping, local_preference: 100, communities, health_check: None };
        self.speakers[number].advertise(prefix(), Some(advertised));
        self.settle();
    }

    fn who_knows(&self) -> Vec<usize> {
        (0..self.speakers.len()).filter(|number| self.speakers[*number].rib.best(nlri()).is_some()).collect()
    }

    fn status(&self, number: usize) -> crate::api::PeerStatus {
        self.speakers[number].peers(self.now).remove(0)
    }
}

#[test]
fn a_collision_keeps_the_higher_routers_call_in_any_order_of_events() {
    property::check(300, vec((any::<bool>(), 0..4_usize), 0..30), |events| {
        let mut world = World::pair("", "");
        world.connect(0, 1);
        world.connect(1, 0);
        for (is_sending, pipe) in events {
            if is_sending { world.fill(pipe) } else { world.deliver(pipe) }
        }
        world.announce(0, Vec::new());
        assert_eq!(world.who_knows(), [0, 1]);
        for (number, survivor) in [world.pipes[2].from, world.pipes[2].to] {
            assert_eq!(Vec::from_iter(world.speakers[number].sessions.keys()), [&survivor]);
        }
    });
}

#[test]
fn the_shorter_hold_time_rules_both_timers() {
    let mut world = World::pair("timers: {hold: 90s}", "timers: {hold: 9s}");
    world.connect(0, 1);
    world.announce(1, Vec::new());
    for _ in 0..20 {
        world.wait(3);
        world.settle();
    }
    world.wait(8);
    world.fill(0);
    assert_eq!(world.who_knows(), [0, 1]);
    world.wait(1);
    world.fill(0);
    assert_eq!(world.who_knows(), [1]);
    assert_eq!(world.status(0).last_error.unwrap(), "we closed it: hold timer expired (4/0)");
}

#[test]
fn only_a_peer_that_asked_has_its_routes_kept_and_only_for_its_restart_time() {
    for (fields, keepers) in [("", &[1][..]), ("gracefulRestart: true, timers: {restart: 30s}", &[0, 1])] {
        let mut world = World::pair("", fields);
        world.connect(0, 1);
        world.announce(1, Vec::new());
        world.cut();
        world.wait(29);
        assert_eq!(world.who_knows(), keepers);
        world.wait(1);
        assert_eq!(world.who_knows(), [1]);
    }
}

#[test]
fn a_peer_whose_bfd_ends_just_before_it_hangs_up_is_restarting() {
    for hangs_up in [true, false] {
        let mut world = World::new(&[(&[peer(1, "")], "gracefulRestart: true"), (&[peer(0, "bfd: {}")], "")]);
        world.connect(0, 1);
        world.announce(0, Vec::new());
        world.speakers[1].bfd_changed(address(0).into(), Some(bfd::State::Down), true, world.now);
        world.settle();
        if hangs_up {
            world.cut();
        }
        world.now += Duration::from_millis(50);
        world.settle();
        assert_eq!(world.who_knows().contains(&1), hangs_up);
    }
}

#[test]
fn a_reflector_passes_a_non_clients_route_to_clients_only() {
    let client = "routeReflectorClient: true";
    let spoke = (&[peer(0, "")][..], "");
    let hub = [peer(1, client), peer(2, client), peer(3, ""), peer(4, "")];
    let no_advertise = vec![0xffff_ff02];
    for (origin, communities, expected) in
        [(1, vec![], &[0, 1, 2, 3, 4][..]), (3, vec![], &[0, 1, 2, 3]), (1, no_advertise, &[0, 1])]
    {
        let mut world = World::new(&[(&hub, ""), spoke, spoke, spoke, spoke]);
        (1..=4).for_each(|number| world.connect(number, 0));
        world.announce(origin, communities);
        assert_eq!(world.who_knows(), expected);
    }
}

#[test]
fn a_withdrawal_dies_out_in_a_ring_of_reflectors() {
    let clients = |numbers: [usize; 2]| numbers.map(|number| peer(number, "routeReflectorClient: true"));
    let mut world = World::new(&[(&clients([1, 2]), ""), (&clients([0, 2]), ""), (&clients([0, 1]), "")]);
    (0..3).for_each(|number| world.connect(number, (number + 1) % 3));
    world.announce(0, Vec::new());
    assert_eq!(world.who_knows(), [0, 1, 2]);
    world.speakers[0].advertise(prefix(), None);
    world.settle();
    assert_eq!(world.who_knows(), [0; 0]);
}

#[test]
fn a_peer_in_the_wrong_as_is_told_so() {
    let mut world = World::new(&[(&[peer(1, "").replace("65001", "65002")], ""), (&[peer(0, "")], "")]);
    world.connect(0, 1);
    world.settle();
    world.connect(1, 0);
    world.cut();
    assert_eq!(world.status(1).last_error.unwrap(), "the peer closed it: wrong AS number 65001 (2/2)");
}

fn path(number: usize, edit: impl FnOnce(&mut Attributes)) -> Path {
    let mut attributes = Attributes::default();
    edit(&mut attributes);
    Path {
        sender: Some(Sender { address: address(number).into(), relation: Relation::Internal, session: SessionId(0) }),
        originator: attributes.originator.unwrap_or(Ipv4Addr::new(192, 0, 2, 100)),
        next_hop: address(0).into(),
        is_mapping: false,
        attributes,
    }
}

/// A next hop's cost is its last octet, and from 100 on it cannot be reached.
fn best(paths: &[Path]) -> Option<IpAddr> {
    let mut rib = Rib::default();
    paths.iter().for_each(|path| _ = rib.set(nlri(), path.peer(), Some(Arc::new(path.clone()))));
    rib.set_costs(|gateway| (0..100).find(|number| address(*number as usize) == gateway.address));
    Some(rib.best(nlri())?.peer()?.address)
}

#[test]
fn each_step_of_the_decision_outranks_the_later_ones() {
    let penalties: [fn(&mut Path); 9] = [
        |path| path.next_hop = address(100).into(),
        |path| path.attributes.local_preference = Some(99),
        |path| path.attributes.as_path.prepend(64500),
        |path| path.attributes.origin = Attributes::INCOMPLETE,
        |path| path.attributes.med = Some(1),
        |path| path.sender.as_mut().unwrap().relation = Relation::Confederate,
        |path| path.next_hop = address(1).into(),
        |path| path.originator = [192, 0, 2, 200].into(),
        |path| path.attributes.cluster_list.push([192, 0, 2, 9].into()),
    ];
    let with = |number: usize, penalties: &[fn(&mut Path)]| {
        // Members of a confederation add nothing to a path's length.
        let mut path = path(number, |attributes| (0..number).for_each(|_| attributes.as_path.prepend_member(65002)));
        path.sender.as_mut().unwrap().relation = Relation::External;
        penalties.iter().for_each(|penalty| penalty(&mut path));
        path
    };
    for step in 0..penalties.len() {
        assert_eq!(
            best(&[with(0, &penalties[step..=step]), with(1, &penalties[step + 1..])]),
            Some(address(1)),
            "step {step}"
        );
    }
}

#[test]
fn the_best_path_does_not_depend_on_the_order_of_arrival() {
    let order = Just(vec![0, 1, 2, 3, 4]).prop_shuffle();
    property::check(500, (vec((64500..64502_u32, 0..3_u32, 1..4_u32), 5), order), |(offers, order)| {
        let offer = |number: usize| {
            let (asn, med, originator) = offers[number];
            path(number, |attributes| {
                attributes.as_path.prepend(asn);
                (attributes.med, attributes.originator) = (Some(med), Some(originator.into()));
            })
        };
        assert_eq!(best(&Vec::from_iter(order.into_iter().map(offer))), best(&[0, 1, 2, 3, 4].map(offer)));
    });
}

#[test]
fn a_route_through_the_upstream_counts_until_its_next_hop_proves_unreachable() {
    let mut rib = Rib::default();
    rib.watch(Some(300));
    let route = Path { is_mapping: false, ..path(1, |attributes| attributes.as_path.prepend(300)) };
    rib.set(prefix().into(), route.peer(), Some(route.into()));
    assert_eq!([rib.upstream_paths(0).count(), rib.upstream_paths(rib.gateway_revision).count()], [1, 0]);
    rib.set_costs(|_| Some(0));
    assert_eq!(rib.upstream_paths(rib.gateway_revision).count(), 1);
}

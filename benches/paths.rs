//! Computed SRv6 paths.

use std::time::Instant;

use crate::lab::paths::*;
use crate::lab::*;
use crate::{at_most, figure, median, percentile};

// The search is no part of the library's interface, and depends on nothing else in it.
#[path = "../src/subsystems/srv6/paths/graph.rs"]
#[expect(dead_code)]
mod graph;

const NODES: usize = 1000;

/// A ring with as many random chords, each in both directions.
fn cables(random: &mut fastrand::Rng) -> Vec<(usize, usize)> {
    let cables =
        (0..NODES).flat_map(|node| [(node, (node + 1) % NODES), (node, (node + random.usize(2..NODES - 1)) % NODES)]);
    let both_ways = cables.flat_map(|(first, second)| [(first, second), (second, first)]);
    Vec::from_iter(std::collections::BTreeSet::from_iter(both_ways))
}

pub fn search() {
    let mut random = fastrand::Rng::with_seed(1000);
    let ends = cables(&mut random);
    let (graph, rooms) =
        (graph::Graph::new(NODES, ends.clone()), Vec::from_iter(ends.iter().map(|_| random.i64(1..=100))));
    let milliseconds = Vec::from_iter((1..NODES).map(|to| {
        let (wanted, started) = (random.i64(1..=100), Instant::now());
        let path = graph.best(0, to, wanted, |link| Some(rooms[link])).unwrap();
        std::hint::black_box(graph.pins(&path, graph.unaided_reach(&path)));
        started.elapsed().as_secs_f64() * 1e3
    }));
    figure("one path and its segments on 1,000 nodes: median", median(milliseconds.clone()), "ms");
    at_most("one path and its segments on 1,000 nodes: p99", percentile(milliseconds, 0.99), "ms", 1.0);

    let ingress = Host::new("n0");
    let node = |node: usize| {
        let links = ends.iter().zip(&rooms).filter(|((from, _), _)| *from == node).map(|((_, to), room)| {
            format!("{{device: to{to}, neighbor: n{to}, sid: '2001:db8:f:{node}::{to}', nextHop: '2001:db8::1', capacity: {room}G}}")
        });
        let exit = format!("{{sid: '2001:db8:f:{node}::d', behavior: End.DT46, table: 254}}");
        object(
            "SRv6Node",
            &format!("n{node}"),
            &format!("nodeName: n{node}, sids: [{exit}], links: [{}]", Vec::from_iter(links).join(",")),
        )
    };
    for (_, to) in ends.iter().filter(|(from, _)| *from == 0) {
        wire(&ingress, &format!("to{to}"), &ingress, &format!("peer{to}"));
        ingress.ip(&format!("route add 2001:db8:f:{to}::/64 dev to{to}"));
    }
    let route = |number: usize| {
        let spec = format!(
            "destinations: ['2001:db8:b:{number}::/64'], path: {{to: n{}, bandwidth: 100M}}",
            1 + number % (NODES - 1)
        );
        object("SRv6Route", &format!("route-{number}"), &spec)
    };
    let manifest: String = (0..NODES).map(node).chain((0..1000).map(route)).collect();
    let seconds = (0..5).map(|_| {
        let (started, plan) = (Instant::now(), ingress.fibula("plan -f - -o json", &manifest));
        let seconds = started.elapsed().as_secs_f64();
        assert_eq!(plan.json()["srv6"]["paths"].as_array().unwrap().len(), 200, "a report lists this many");
        seconds
    });
    at_most("fibula plan reads 1,000 nodes and computes 1,000 routes", median(seconds), "s", 1.0);
}

pub fn congestion() {
    if !is_in_own_guest() {
        let (_controller, cluster) = Cluster::for_guest(&ROUTERS);
        return print!("{}", run_self_in_guest(&cluster.host, &["congestion"], ""));
    }
    let (switch, testbed) = (Host::guest_switch(), Testbed::new());
    let Testbed { routers, application, other, receiver, .. } = &testbed;
    let agents = testbed.join_cluster(&switch, "");
    let own_flow = Bulk::start(application, receiver, RECEIVER, 5201);
    let flood = other.enter(|| std::net::UdpSocket::bind("[::]:0").unwrap());
    let _sink = receiver.enter(|| std::net::UdpSocket::bind("[::]:9").unwrap());
    let seconds = Vec::from_iter((1..=3).map(|round| {
        // An edit brings it back at once.
        Kubectl(&switch).apply(&example().replace("500k}", &format!("{}k}}", 500 + round)));
        agents[0].until_path("backup", SHORT);
        Bulk::rates([&own_flow], 3);
        let (moved, started) = (Monitor::start(&routers[0]).time_new_route(), Instant::now());
        while !moved.is_finished() {
            (0..4).for_each(|_| _ = flood.send_to(&[0; 1200], (RECEIVER, 9)));
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        (moved.join().unwrap() - started).as_secs_f64()
    }));
    at_most("from congestion to the new path, emulated: worst of 3", percentile(seconds, 1.0), "s", 2.0);

    let others = [5301, 5302, 5303].map(|port| Bulk::start(other, receiver, RECEIVER, port));
    for (when, path, nodes) in [("kept on the short path", "avoid: [p2]", SHORT), ("moved", "bandwidth: 500k", WIDE)] {
        Kubectl(&switch).apply(&example().replace("bandwidth: 500k", path));
        agents[0].until_path("backup", nodes);
        Bulk::rates([&own_flow], 2);
        let [own, others @ ..] = Bulk::rates([&own_flow, &others[0], &others[1], &others[2]], 8);
        figure(&format!("{when}: the application"), own, "Mbit/s");
        figure(&format!("{when}: the other sender"), others.iter().sum(), "Mbit/s");
    }
}

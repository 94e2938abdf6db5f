//! Learned routes in the kernel of a node with two switches.

use std::collections::HashSet;

use crate::lab::bgp::*;
use crate::lab::*;

const FAR4: &str = Uplinks::FAR[0].0;

fn host_routes(count: u8) -> String {
    (0..count).map(|last| format!("route 198.51.100.{last}/32 unreachable;")).collect()
}

#[test]
fn flows_share_both_switches_and_losing_one_writes_no_route() {
    let net = Uplinks::new();
    let birds = [0, 1].map(|at| net.bird(at, &host_routes(200), ""));
    let agent = net.node.start_agent(&Uplinks::speaker("multipath: 2", &["", ""]), METRICS);
    let until_all_lead_to = |wanted: usize| {
        until("every route has its paths", || net.node.our_routes().matches("dev to-").count() == 202 * wanted);
    };
    until_all_lead_to(2);
    let devices: HashSet<String> =
        (0..100).map(|last| net.node.ip_json(&format!("route get 203.0.113.{last}"))[0]["dev"].to_string()).collect();
    assert_eq!(devices.len(), 2);
    assert_eq!(
        Vec::from_iter(agent.show(&format!("routes {FAR4}")).iter().map(|row| row["state"].clone())),
        ["Installed"; 2]
    );

    let failures: [[&dyn Fn() -> String; 2]; 2] = [
        [&|| birds[0].ask("disable node"), &|| birds[0].ask("enable node")],
        [&|| net.switches[0].ip("link set node down"), &|| {
            net.switches[0].ip("link set node up; address add 2001:db8:a::1/64 dev node")
        }],
    ];
    for [fail, mend] in failures {
        let writes = agent.kernel_writes();
        fail();
        agent.until_object("speaker", "PeerDown");
        until_all_lead_to(1);
        Uplinks::FAR.iter().for_each(|(_, address)| _ = tcp(&net.node, &net.switches[1], address));
        // For each family, the group and then the member that has left it.
        assert!(agent.kernel_writes() - writes <= 4, "{} writes", agent.kernel_writes() - writes);
        mend();
        until_all_lead_to(2);
    }

    birds[1].reconfigure(&Uplinks::bird_config(1, "", ""));
    until("only the shared routes have both", || net.node.our_routes().matches("dev to-b").count() == 2);
    agent.edit(&Uplinks::speaker("", &["", ""]));
    until_all_lead_to(1);
    agent.edit(NOTHING);
    until("no nexthop object is left", || net.node.ip("nexthop").is_empty());
}

#[test]
fn an_ipv4_and_an_ipv6_next_hop_are_equally_near() {
    let net = Uplinks::new();
    let over_ipv6 = Uplinks::bird_config(1, "", "").replace("192.0.2.6", "2001:db8:b::2");
    let _birds = (
        net.bird(0, "", ""),
        net.switches[1].bird(&over_ipv6.replace("ipv4 { import", "ipv4 { extended next hop; import")),
    );
    let _agent = net.node.agent(&Uplinks::speaker("multipath: 2", &["", ""]).replace("192.0.2.5", "'2001:db8:b::1'"));
    net.until_ways("ab");
}

#[test]
fn a_restart_leaves_multipath_routes_alone_although_one_switch_answers_late() {
    let net = Uplinks::new();
    let birds = [0, 1].map(|at| net.bird(at, "", ""));
    let manifest = Uplinks::speaker("multipath: 2, timers: {connectRetry: 200ms, hold: 90s}", &["", ""]);
    let mut agent = net.node.agent(&manifest);
    net.until_ways("ab");
    let monitor = Monitor::start(&net.node);
    birds[1].daemon.freeze();
    agent.daemon.kill();
    agent = net.node.start_agent(&manifest, "");
    until("the first has sent its routes", || agent.show("routes").len() == 2);
    birds[1].daemon.thaw();
    until("all are installed", || agent.show("routes").iter().filter(|row| row["state"] == "Installed").count() == 4);
    monitor.assert_silent();
}

#[test]
fn stale_routes_are_shown_and_go_for_good_with_their_link() {
    let net = Uplinks::new();
    let mut birds = [0, 1].map(|at| net.bird(at, "route 192.0.2.0/30 unreachable;", ""));
    let agent = net.node.agent(&Uplinks::speaker("", &["localPreference: 200", ""]));
    net.until_ways("a");
    agent.until_route("192.0.2.0/30", "state", "Connected");
    birds[0].daemon.kill();
    until_contains("Installed (stale)", || agent.ask("show routes").stdout);
    net.switches[0].ip("link set node down");
    until_contains("dev to-b", || net.node.ip("route show 192.0.2.0/30"));
    agent.until_status("it has nothing from the first", |status| status["bgp"]["peers"][0]["received"] == 0);
    net.switches[0].ip("link set node up");
    agent.until_route("192.0.2.0/30", "state", "Connected");
    net.until_ways("b");
}

#[test]
fn routes_follow_bgp_through_any_damage_to_their_nexthop_objects() {
    let net = Uplinks::new();
    let many: String = (1..=100).map(|number| format!("route 2001:db8:100:{number}::/64 unreachable;")).collect();
    let birds = [0, 1].map(|at| {
        let extra =
            format!("protocol static many {{ ipv6; {many} }} protocol static more {{ ipv4; {} }}", host_routes(100));
        net.switches[at].bird(&(Uplinks::bird_config(at, "", "") + &extra))
    });
    let _agent = net.node.agent(&Uplinks::speaker("multipath: 2", &["", ""]));
    let until_paths =
        |wanted: usize| until("the routes are right", || net.node.our_routes().matches("dev to-").count() == wanted);
    let mut random = fastrand::Rng::with_seed(18);
    for _ in 0..4 {
        for _ in 0..5 {
            until_paths(2 * 202);
            let objects = net.node.ip_json("nexthop");
            let damage = [
                "nexthop flush protocol 213".to_owned(),
                format!("nexthop del id {}", objects[random.usize(..objects.len())]["id"]),
            ];
            net.node.feed("ip -force -batch -", &(random.choice(damage).unwrap() + "\n"));
        }
        let set = |verb: &str| {
            birds.iter().for_each(|bird| _ = ["many", "more"].map(|name| bird.ask(&format!("{verb} {name}"))))
        };
        set("disable");
        until_paths(2 * 2);
        set("enable");
    }
}

#[test]
fn next_hops_whose_ids_collide_keep_their_own_groups_across_a_restart() {
    // Among this many, some hash alike. Each route leads to a gateway of its own, which has its address in it.
    const COUNT: u16 = 10_000;
    let fabric = Fabric::new();
    let (node, other) = (fabric.host("node", 1), fabric.host("other", 2));
    let gateway =
        |number: u16| [0x2001, 0xdb8, 0x179, 0, 1, 0, number.wrapping_mul(7919), number].map(u16::to_be_bytes).concat();
    let route = |number: u16| {
        let prefix = [0x2001, 0xdb8, 0x100, number].map(u16::to_be_bytes).concat();
        update(&[&[0x80, 14, 30, 0, 2, 1, 16][..], &gateway(number), &[0, 64], &prefix, &BASIC_ATTRIBUTES].concat())
    };
    let manifest = speaker(1, "", &[clients(&format!("import: {ANY}"))]);
    let learn = |numbers: Vec<u16>| {
        let agent = node.start_agent(&manifest, "");
        let session = RawPeer::establish(&other, 2, 1);
        session.send(&Vec::from_iter(numbers.into_iter().flat_map(route)));
        until("all are installed", || {
            agent.show("routes").iter().filter(|row| row["state"] == "Installed").count() == usize::from(COUNT)
        });
        drop(agent);
    };
    learn((0..COUNT).collect());
    let (before, monitor) = (node.our_routes(), Monitor::start(&node));
    let displaced = node
        .ip_json("nexthop")
        .windows(3)
        .filter(|ids| ids[2]["id"].as_u64() == ids[0]["id"].as_u64().map(|id| id + 64))
        .count();
    assert!(displaced > 0, "no IDs collide, so this shows nothing");
    learn((0..COUNT).rev().collect());
    monitor.assert_silent();
    assert!(before == node.our_routes());
}

#[test]
fn the_kernel_options_move_routes_with_no_gap() {
    let net = Uplinks::new();
    let (node, before) = (&net.node, {
        net.node.ip("address add 198.51.100.9 dev lo; rule add pref 100 lookup 100");
        net.node.snapshot()
    });
    let _bird = net.bird(0, "", "");
    let with = |options: &str| {
        Uplinks::speaker(&format!("announce: {{addresses: [198.51.100.0/24]}}, kernel: {{{options}}}"), &[""])
    };
    let mut agent = node.agent(&with(""));
    let until_route = |wanted: &str| {
        let is_it = |route: &str| wanted.split(',').all(|part| route.contains(part));
        eventually(wanted, || {
            let routes = node.our_routes();
            let found = Vec::from_iter(routes.lines().filter(|route| route.starts_with(FAR4)));
            if found.len() == 1 && is_it(found[0]) { Ok(()) } else { Err(routes) }
        });
    };
    until_route("metric 40");
    let flow = Flow::start(node, &net.switches[0], "203.0.113.1");
    agent.edit(&with("metric: 7, table: 100"));
    until_route("table 100,metric 7");
    agent.daemon.kill();
    agent = node.agent(&with("metric: 500, preferredSource: [198.51.100.0/24]"));
    until_route("src 198.51.100.9,metric 500");
    assert_eq!(udp(node, &net.switches[0], "203.0.113.1", 100), "198.51.100.9");
    flow.assert_lost_nothing();

    node.ip("address del 198.51.100.9/32 dev lo");
    assert_contains(&agent.until_object("speaker", "Mismatch"), "no address in 198.51.100.0/24");
    udp(node, &net.switches[0], "203.0.113.1", 100);
    node.ip("address add 198.51.100.9 dev lo");
    until_route("src 198.51.100.9");
    agent.until_ready();
    agent.edit(&with("install: false"));
    agent.until_route(FAR4, "state", "NotInstalled");
    until("nothing is left", || node.snapshot() == before);
}

#[test]
fn any_route_of_another_program_with_a_lower_metric_shadows_a_learned_one() {
    let net = Uplinks::new();
    let _bird = net.bird(0, "route 0.0.0.0/0 unreachable;", "");
    let agent = net.node.agent(&Uplinks::speaker("", &[""]));
    for (prefix, via) in [("0.0.0.0/0", "192.0.2.5"), (FAR4, "192.0.2.5"), (Uplinks::FAR[1].0, "2001:db8:b::1")] {
        let drops = ["blackhole", "unreachable", "prohibit"].map(|kind| format!("{kind} {prefix}"));
        for route in drops.into_iter().chain([format!("{prefix} via {via}")]) {
            net.node.ip(&format!("route add {route} metric 50"));
            agent.until_route(prefix, "state", "Installed");
            net.node.ip(&format!("route del {route} metric 50; route add {route} metric 20"));
            agent.until_route(prefix, "state", "Shadowed");
            net.node.ip(&format!("route del {route} metric 20"));
        }
    }
    net.node.ip("route add blackhole 203.0.113.0/26; route add blackhole 203.0.113.127");
    agent.until_route(FAR4, "state", "Installed");
}

#[test]
fn a_preferred_source_that_the_kernel_refused_is_forgotten_once_it_is_usable() {
    let net = Uplinks::new();
    let _bird = net.bird(0, "", "");
    net.node.ip("link add spare type veth peer name spare-end; address add 2001:db8:5::9/128 dev spare");
    let agent = net.node.start_agent(&Uplinks::speaker("kernel: {preferredSource: ['2001:db8:5::/48']}", &[""]), "");
    agent.until_route(FAR4, "state", "Installed");
    net.node.ip("link set spare up; link set spare-end up");
    until_contains("src 2001:db8:5::9", || net.node.our_routes());
    agent.until_ready();
}

#[test]
fn a_default_route_leads_to_a_next_hop_only_if_asked_and_pods_keep_their_subnet() {
    let (net, pod) = (Uplinks::new(), Host::new("pod"));
    wire(&net.node, "veth0", &pod, "eth0 203.0.113.130/25");
    net.node.ip("link add cni0 up type bridge; link set veth0 master cni0; address add 203.0.113.129/25 dev cni0; route add default via 192.0.2.1");
    let _bird = net.bird(
        0,
        "route 203.0.113.130/32 unreachable;",
        &format!("if net = {FAR4} then bgp_next_hop = 198.51.100.1;"),
    );
    let agent = net.node.agent(&Uplinks::speaker("", &[""]));
    agent.until_route(FAR4, "state", "Unreachable");
    agent.until_route("203.0.113.130/32", "state", "Connected");
    udp(&net.node, &pod, "203.0.113.130", 100);
    agent.edit(&Uplinks::speaker("kernel: {resolveViaDefault: true}", &[""]));
    agent.until_route(FAR4, "state", "Installed");
}

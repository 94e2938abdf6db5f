//! Ordinary routes, into the kernel and out to stock daemons. Host 1 of the fabric is ours.

use crate::lab::bgp::*;
use crate::lab::stock_bgp::Bird;
use crate::lab::*;

const ALL: &str = "{routes: [0.0.0.0/0, '::/0']}";
const FAR4: &str = "203.0.113.0/25";
const FAR6: &str = "2001:db8:f::/48";

fn ours(fields: &str, peers: &[String]) -> String {
    let timers = "timers: {connectRetry: 200ms}";
    object("BGPSpeaker", "speaker", &format!("asn: 65001, {timers}, peers: [{}], {fields}", peers.join(",")))
}

/// It hears everything. One session over IPv4 carries both families.
fn neighbor(number: u8, asn: u32, fields: &str) -> String {
    let import = if fields.contains("import") { String::new() } else { format!("import: {ALL},") };
    format!(
        "{{name: n{number}, address: 198.51.100.{number}, asn: {asn}, nextHops: ['{}'], export: {ALL}, {import} {fields}}}",
        address(1)
    )
}

/// A router that has both far prefixes on its `lo`, and runs `filter` on them as it announces them.
fn origin(fabric: &Fabric, number: u8, session: &str, filter: &str) -> (Bird, Host) {
    let host = fabric.host(&format!("origin-{number}"), number);
    host.ip("address add 203.0.113.1 dev lo; address add 2001:db8:f::1 dev lo");
    let export = format!("import all; export filter {{ if source != RTS_STATIC then reject; {filter} accept; }};");
    let bird = host.bird(&format!(
        "{} protocol static far4 {{ ipv4; route {FAR4} unreachable; route 203.0.113.128/28 unreachable; }}
         protocol static far6 {{ ipv6; route {FAR6} unreachable; }}
         protocol bgp session {{ local 198.51.100.{number} {session}; {} ipv4 {{ {export} }}; ipv6 {{ next hop address {}; {export} }}; }}",
        Bird::KERNEL,
        Bird::EAGER,
        address(number),
    ));
    (bird, host)
}

fn external(asn: u32) -> String {
    format!("as {asn}; neighbor 198.51.100.1 as 65001")
}

const INTERNAL: &str = "as 65001; neighbor 198.51.100.1 as 65001; direct";

#[track_caller]
fn until_way(router: &Host, to: &str, via: &str) {
    until_contains(&format!("via {via} "), || router.try_run(&format!("ip route get {to}")).stdout);
}

#[test]
fn routes_of_both_families_carry_traffic_and_objects_beat_them() {
    let fabric = Fabric::new();
    let (router, inside) = (fabric.host("router", 1), Host::new("inside"));
    wire(&router, "eth0 192.0.2.1/24 2001:db8:a::1/64", &inside, "eth0 192.0.2.2/24 2001:db8:a::2/64");
    inside.ip("route add default via 192.0.2.1; route add default via 2001:db8:a::1");
    router.forward();
    let (before, (bird, far)) = (router.snapshot(), origin(&fabric, 2, &external(65002), ""));
    let bounded = "import: {routes: [0.0.0.0/0 ge 8 le 25, '::/0 le 48']}";
    let manifest = ours("announce: {prefixes: [192.0.2.0/24, '2001:db8:a::/48']}", &[neighbor(2, 65002, bounded)]);
    let agent = router.agent(&manifest);
    for address in ["203.0.113.1", "2001:db8:f::1"] {
        udp(&inside, &far, address, 100);
        tcp(&inside, &far, address);
    }
    bird.until_path("192.0.2.0/24", "65001");
    assert_eq!(agent.until_route(FAR4, "state", "Installed")["asPath"], "65002");
    assert_eq!(agent.show("ignored")[0]["prefix"], "203.0.113.128/28");
    assert_lacks(&router.our_routes(), "203.0.113.128");

    // Even at a worse metric.
    agent.edit(
        &(manifest.clone()
            + &object("StaticRoute", "barred", &format!("destinations: [{FAR4}], type: Prohibit, metric: 500"))),
    );
    agent.until_route(FAR4, "state", "Object");
    until_contains("Permission denied", || router.try_run("ip route get 203.0.113.1").stderr);
    agent.edit(&manifest);
    udp(&inside, &far, "203.0.113.1", 100);

    bird.ask("disable far6");
    router.until_routes_lack(FAR6);
    agent.edit(NOTHING);
    bird.until_path("192.0.2.0/24", "none");
    until("nothing is left", || router.snapshot() == before);
}

#[test]
fn damage_is_repaired_and_a_restart_loses_nothing() {
    let fabric = Fabric::new();
    let (router, (bird, far)) = (fabric.host("router", 1), origin(&fabric, 2, &external(65002), ""));
    let mut agent = router.agent(&ours("", &[neighbor(2, 65002, "")]));
    let installed = || router.our_routes().lines().count();
    until("all are installed", || installed() == 3);
    for damage in [
        format!("route del {FAR4}"),
        format!("route del {FAR6}"),
        format!("route replace {FAR4} via 198.51.100.9 metric 40 proto 213"),
        "nexthop flush protocol 213".to_owned(),
        format!("link set fabric down; link set fabric up; address add {}/64 dev fabric", address(1)),
    ] {
        router.ip(&damage);
        until_way(&router, "203.0.113.1", "198.51.100.2");
        until_way(&router, "2001:db8:f::1", &address(2));
    }

    until("all are installed", || installed() == 3);
    let flow = Flow::start(&router, &far, "203.0.113.1");
    agent.daemon.kill();
    bird.ask("disable far6");
    agent = router.agent_with(&format!("-f {}", agent.file.display()));
    router.until_routes_lack(FAR6);
    agent.until_route(FAR4, "state", "Installed");
    flow.assert_lost_nothing();
}

#[test]
fn the_decision_process_falls_back_one_step_at_a_time() {
    let fabric = Fabric::new();
    let router = fabric.host("router", 1);
    // From the best: by preference, path length, origin, MED, being external, and last a path that is only longer.
    let offers = [
        (65001, "bgp_local_pref = 200; bgp_path.prepend(1); bgp_path.prepend(2); bgp_path.prepend(3);"),
        (65009, "bgp_origin = ORIGIN_IGP; bgp_med = 50;"),
        (65009, "bgp_origin = ORIGIN_INCOMPLETE; bgp_med = 1;"),
        (65009, "bgp_origin = ORIGIN_INCOMPLETE; bgp_med = 2;"),
        (65001, "bgp_origin = ORIGIN_INCOMPLETE; bgp_med = 2; bgp_path.prepend(65009);"),
        (65008, "bgp_origin = ORIGIN_IGP; bgp_path.prepend(65008);"),
    ];
    let numbered = || offers.iter().zip((2..8).rev());
    let session = |asn: u32| if asn == 65001 { INTERNAL.to_owned() } else { external(asn) };
    let birds =
        Vec::from_iter(numbered().map(|((asn, filter), number)| origin(&fabric, number, &session(*asn), filter)));
    let agent =
        router.agent(&ours("", &Vec::from_iter(numbered().map(|((asn, _), number)| neighbor(number, *asn, "")))));
    until("it has every offer", || agent.show("routes").len() == 18);
    for ((bird, _), (_, number)) in birds.iter().zip(numbered()) {
        until_way(&router, "203.0.113.1", &format!("198.51.100.{number}"));
        until_way(&router, "2001:db8:f::1", &address(number));
        bird.ask("disable session");
    }
    until("no route is left", || router.our_routes().is_empty());
}

#[test]
fn show_routes_narrows_to_those_that_overlap_a_prefix() {
    let fabric = Fabric::new();
    let (router, _origin) = (fabric.host("router", 1), origin(&fabric, 2, INTERNAL, ""));
    let agent = router.agent(&ours("", &[neighbor(2, 65001, "")]));
    until("it has every route", || agent.show("routes").len() == 3);
    for (about, expected) in [
        ("203.0.113.1", &[FAR4][..]),
        ("203.0.113.0/24", &[FAR4, "203.0.113.128/28"]),
        ("::/0", &[FAR6]),
        ("192.0.2.1", &[]),
    ] {
        let rows = agent.show(&format!("routes {about}"));
        assert_eq!(Vec::from_iter(rows.iter().map(|row| row["prefix"].as_str().unwrap())), expected, "{about}");
    }
    assert!(router.fibula("show routes 203.0.113.1/24", "").exits(2).contains("did you mean 203.0.113.0/24"));
    assert!(router.fibula("show peers 203.0.113.1", "").exits(2).contains("only `show routes` takes a prefix"));
}

#[test]
fn a_distant_next_hop_follows_the_route_there_and_moves_its_routes_at_once() {
    let fabric = Fabric::new();
    let (router, (_bird, _far)) = (
        fabric.host("router", 1),
        origin(&fabric, 2, INTERNAL, "if net.type = NET_IP4 then bgp_next_hop = 192.0.2.99;"),
    );
    let other = fabric.host("other", 3);
    other.ip("address add 203.0.113.1 dev lo");
    router.ip("route add default via 198.51.100.9");
    let manifest = ours("", &[neighbor(2, 65001, "")]);
    let agent = router.start_agent(&manifest, METRICS);
    agent.until_route(FAR4, "state", "Unreachable");

    router.ip("route add 192.0.2.0/24 via 198.51.100.2 metric 2000");
    until_way(&router, "203.0.113.1", "198.51.100.2");
    agent.until_status("it has every route", |status| status["bgp"]["installedRoutes"] == 3);
    let writes = agent.kernel_writes();
    router.ip("route add 192.0.2.99 via 198.51.100.3 metric 3000");
    udp(&router, &other, "203.0.113.1", 100);
    assert_eq!(agent.kernel_writes() - writes, 1);

    router.ip("route replace 192.0.2.99 metric 3000 nexthop via 198.51.100.2 nexthop via 198.51.100.4");
    until_contains("nexthop via 198.51.100.4", || router.ip(&format!("route show {FAR4}")));
    agent.edit(
        &(manifest + &object("StaticRoute", "way", "destinations: [192.0.2.99], nextHops: [{via: 198.51.100.3}]")),
    );
    until_contains("via 198.51.100.3", || router.ip(&format!("route show {FAR4}")));
    agent.edit(&ours("", &[neighbor(2, 65001, "")]));
    router.ip("route del 192.0.2.99 metric 3000; route del 192.0.2.0/24");
    router.until_routes_lack(FAR4);
}

#[test]
fn a_confederation_hides_its_members_from_the_world() {
    let fabric = Fabric::new();
    let router = fabric.host("router", 1);
    let in_confederation = "as 65002; neighbor 198.51.100.1 as 65001; confederation 200; confederation member yes";
    let (member, _inside) = origin(&fabric, 2, in_confederation, "if net.type = NET_IP6 then reject;");
    let (world, _outside) =
        origin(&fabric, 3, "as 300; neighbor 198.51.100.1 as 200", "if net.type = NET_IP4 then reject;");
    member.until_path(FAR6, "none");
    world.until_path(FAR4, "none");
    member.ask("disable far6");
    world.ask("disable far4");
    let agent = router
        .agent(&ours("confederation: {id: 200, members: [65002]}", &[neighbor(2, 65002, ""), neighbor(3, 300, "")]));
    agent.until_route(FAR4, "asPath", "(65002)");
    world.until_path(FAR4, "200");
    member.until_path(FAR6, "(65001) 300");
}

#[test]
fn frr_and_gobgp_exchange_routes_through_it_over_ipv6() {
    let fabric = Fabric::new();
    let [router, frr, gobgp] =
        [("router", 1), ("frr", 2), ("gobgp", 3)].map(|(name, number)| fabric.host(name, number));
    let us = address(1);
    let families = [("ipv4", FAR4), ("ipv6", FAR6)].map(|(family, prefix)| {
        format!(" address-family {family} unicast\n  neighbor {us} activate\n  network {prefix}\n")
    });
    let frr_daemon = stock_bgp::Stock::Frr.start_with(
        &frr,
        &format!(
            "router bgp 65002\n bgp router-id 192.0.2.2\n no bgp ebgp-requires-policy\n no bgp network import-check\n \
         neighbor {us} remote-as 65001\n neighbor {us} capability extended-nexthop\n{}",
            families.concat()
        ),
    );
    let _gobgp = stock_bgp::Stock::GoBgp.start_with(&gobgp, &format!(
        "[global.config]\nas = 65003\nrouter-id = '192.0.2.3'\n[[neighbors]]\nconfig = {{ neighbor-address = '{us}', peer-as = 65001 }}\n\
         [[neighbors.afi-safis]]\nconfig.afi-safi-name = 'ipv4-unicast'\n[[neighbors.afi-safis]]\nconfig.afi-safi-name = 'ipv6-unicast'\n"));
    let peers = [2, 3]
        .map(|n| format!("{{name: n{n}, address: '{}', asn: 6500{n}, import: {ALL}, export: {ALL}}}", address(n)));
    let _agent = router.agent(&ours("", &peers));
    frr.ip("address add 203.0.113.1 dev lo");
    udp(&router, &frr, "203.0.113.1", 100);
    for family in ["ipv4", "ipv6"] {
        until_contains("65001 65002", || gobgp.try_run(&format!("gobgp global rib -a {family}")).stdout);
    }
    gobgp.run("gobgp global rib add -a ipv6 2001:db8:e::/48");
    until_contains("65001 65003", || frr_daemon.route("2001:db8:e::/48"));
}

#[test]
fn relays_announce_only_what_they_can_translate_and_so_take_over_from_each_other() {
    let fabric = Fabric::new();
    let [first, second, router] =
        [("first", 1), ("second", 2), ("router", 3)].map(|(name, number)| fabric.host(name, number));
    let [client, server] = ["client", "server"].map(Host::new);
    wire(&router, "eth0 203.0.113.1/24", &client, "eth0 203.0.113.2/24");
    wire(&router, "eth1 2001:db8:200::ffff/64", &server, "eth0 2001:db8:200::1/64");
    client.ip("route add default via 203.0.113.1");
    server.ip("route add default via 2001:db8:200::ffff");
    router.forward();
    let session = |n: u8| {
        format!(
            "protocol bgp {{ local 198.51.100.3 as 65003; neighbor 198.51.100.{n} as 65001; {} default bgp_local_pref {}; ipv4 {{ import all; export none; }}; ipv6 {{ import all; export none; }}; }}",
            Bird::EAGER,
            9 - n
        )
    };
    let bird = router.bird(&format!("{} {} {}", Bird::KERNEL, session(1), session(2)));
    let speaker = |n: u8| {
        ours("announce: {translator: true}", &[neighbor(3, 65003, "import: {}").replace(&address(1), &address(n))])
    };
    let agents = [(&first, 1), (&second, 2)].map(|(relay, n)| {
        relay.ip(&format!("route add 203.0.113.0/24 via 198.51.100.3; route add 2001:db8:200::/48 via {}", address(3)));
        relay.agent(&(speaker(n) + &Relay::manifest("")))
    });
    let goes_by = |n: u8| {
        until_way(&router, Relay::SERVER, &format!("198.51.100.{n}"));
        until_way(&router, Relay::CLIENT, &address(n));
    };
    goes_by(1);
    let connection = Connection::open(&client, &server, Relay::SERVER, 0);

    // Something that is not Fibula's takes the place of the first relay's device.
    agents[0].daemon.freeze();
    first.ip("link del fibula-siit; link add fibula-siit type bridge");
    agents[0].daemon.thaw();
    goes_by(2);
    connection.exchange();
    first.ip("link del fibula-siit");
    goes_by(1);
    connection.exchange();

    agents.iter().zip(1..).for_each(|(agent, n)| agent.edit(&(speaker(n) + &translator())));
    bird.until_path("192.0.2.1/32", "none");
    bird.until_path("2001:db8:64::/96", "65001");
}

//! Sessions under edits, bad peers and taken ports.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};

use crate::lab::bgp::*;
use crate::lab::*;

const SERVER: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0x200, 0, 0, 0, 0, 1);

fn hosts<const N: usize>() -> (Fabric, [Host; N]) {
    let fabric = Fabric::new();
    let hosts = std::array::from_fn(|at| fabric.host(&format!("host-{}", at + 1), at as u8 + 1));
    (fabric, hosts)
}

/// The ports of a host's established TCP connections to another, which a reset would change.
fn connection(host: &Host, to: u8) -> String {
    let sockets = host.run(&format!("ss -Htn state established dst [{}]", address(to)));
    sockets.split_whitespace().filter(|word| word.contains(':')).collect()
}

#[test]
fn editing_one_peer_resets_no_other_and_a_new_policy_resets_none() {
    let (_fabric, [relay, second, third]) = hosts();
    let _servers = [(&second, 2), (&third, 3)].map(|(host, number)| {
        let mapping = advertise(&format!("203.0.113.{number}"), &format!("2001:db8:200::{number}"), "");
        host.start_agent(&(speaker(number, "listenPort: 0", &[peer(1, EXPORT)]) + &mapping), "")
    });
    let with = |second: &str, third: &str| speaker(1, "", &[peer(2, second), peer(3, third)]) + &translator();
    let agent = relay.agent(&with("", IMPORT));
    agent.until_mappings(&["203.0.113.3=2001:db8:200::3"]);
    let before = [connection(&relay, 2), connection(&relay, 3)];

    agent.edit(&with(&format!("{IMPORT}, localPreference: 7"), ""));
    agent.until_mappings(&["203.0.113.2=2001:db8:200::2"]);
    assert_eq!(agent.show("mappings")[0]["localPreference"], 7);
    assert_eq!([connection(&relay, 2), connection(&relay, 3)], before);

    agent.edit(&with(IMPORT, &format!("{IMPORT}, ttl: 7")));
    agent.until_mappings(&["203.0.113.2=2001:db8:200::2", "203.0.113.3=2001:db8:200::3"]);
    assert!(connection(&relay, 2) == before[0] && connection(&relay, 3) != before[1]);
}

#[test]
fn a_malformed_message_harms_at_most_its_own_session() {
    let (_fabric, [relay, good, bad]) = hosts();
    let agent = relay.agent(&(speaker(1, "", &[clients(IMPORT)]) + &translator()));
    let (good, faulty) = (RawPeer::establish(&good, 2, 1), RawPeer::establish(&bad, 3, 1));
    good.send(&announce([203, 0, 113, 2].into(), "2001:db8:200::2".parse().unwrap()));
    faulty.send(&announce([203, 0, 113, 1].into(), SERVER));
    agent.until_mappings(&["203.0.113.1=2001:db8:200::1", "203.0.113.2=2001:db8:200::2"]);

    // A community of three bytes costs only its route.
    faulty.send(&update(
        &[&reach([203, 0, 113, 1].into(), SERVER), &BASIC_ATTRIBUTES[..], &[0xc0, 8, 3, 0, 0, 0]].concat(),
    ));
    agent.until_mappings(&["203.0.113.2=2001:db8:200::2"]);
    agent.until_peer(3, "state", "Established");
    faulty.send(&update(&[0x80, 14, 5, 0, 2, 1, 16, 0]));
    assert_eq!(faulty.until_message(3), [3, 9]);
    let stranger = RawPeer::connect(&bad, 1);
    stranger.send(b"GET / HTTP/1.1\r\nHost: relay\r\n\r\n");
    assert_eq!(stranger.until_message(3), [1, 1]);

    agent.until_peer(2, "state", "Established");
    assert_contains(
        &agent.status()["bgp"]["peers"][0]["lastError"].to_string(),
        "2001:db8:179::3: we closed it: malformed message header",
    );
}

#[test]
fn strangers_wrong_passwords_and_excess_are_refused() {
    let (_fabric, [relay, limited, stranger, secured]) = hosts();
    let secret = |password: &str| {
        format!("---\napiVersion: v1\nkind: Secret\nmetadata: {{name: bgp}}\nstringData: {{key: {password}}}\n")
    };
    // This one is over IPv4, so that both families' passwords are tested.
    let with_password = |number: u8| {
        format!(
            "{{name: secured, address: 198.51.100.{number}, asn: 65001, passwordSecretRef: {{name: bgp, key: key}}}}"
        )
    };
    let manifest = speaker(1, "", &[peer(2, &format!("{IMPORT}, maxPrefixes: 2")), with_password(4)]) + &translator();
    let agent = relay.start_agent(&manifest, "");
    assert_contains(&agent.until_object("speaker", "SecretNotFound"), "the Secret bgp has a key key");

    assert_eq!(RawPeer::connect(&stranger, 1).next(), None, "it is not even sent an OPEN");
    assert_eq!(agent.status()["refusedConnections"], 1);

    let greedy = RawPeer::establish(&limited, 2, 1);
    (1..=3).for_each(|last| {
        greedy.send(&announce([203, 0, 113, last].into(), Ipv6Addr::from_bits(SERVER.to_bits() + u128::from(last))))
    });
    assert_eq!(greedy.until_message(3), [6, 1]);
    agent.until_mappings(&[]);
    assert_eq!(RawPeer::connect(&limited, 1).next(), None);

    agent.edit(&(manifest + &secret("right")));
    let other = secured.start_agent(&(speaker(4, "", &[with_password(1)]) + &secret("wrong")), "");
    until("the kernel drops its segments", || {
        relay.run("nstat -asz TcpExtTCPMD5Failure").split_whitespace().nth(2) != Some("0")
    });
    other.until_object("speaker", "PeerDown");
    other.edit(&(speaker(4, "", &[with_password(1)]) + &secret("right")));
    other.until_ready();
}

#[test]
fn a_taken_port_is_a_clear_condition_and_outgoing_sessions_still_work() {
    let (_fabric, [relay, server]) = hosts();
    let calico = relay.enter(|| TcpListener::bind("0.0.0.0:179").unwrap());
    let _server = server
        .start_agent(&(speaker(2, "", &[clients(EXPORT)]) + &advertise("203.0.113.1", "2001:db8:200::1", "")), "");
    let agent = relay.start_agent(&(speaker(1, "", &[peer(2, IMPORT)]) + &translator()), "");
    assert_contains(&agent.until_object("speaker", "PortUnavailable"), "port 179 is taken");
    agent.until_mappings(&["203.0.113.1=2001:db8:200::1"]);
    drop(calico);
    agent.until_ready();
    drop(relay.enter(|| TcpListener::bind("0.0.0.0:179")).expect("the port is left to the program that had it"));
    agent.edit(&speaker(1, &format!("listenPort: 179, listenAddresses: ['{}']", address(1)), &[peer(2, "")]));
    until_contains("[2001:db8:179::1]:179", || relay.run("ss -Htln"));
    assert_eq!(relay.run("ss -Htln").lines().count(), 1);
}

#[test]
fn a_peer_that_stops_reading_costs_bounded_memory_and_then_catches_up() {
    let (_fabric, [middle, server, stuck]) = hosts();
    let agent = middle.agent(&speaker(1, "", &[clients(&format!("{IMPORT}, {EXPORT}"))]));
    middle.enter(|| std::fs::write("/proc/sys/net/ipv4/tcp_wmem", "4096 4096 4096").unwrap());
    let (server, stuck) = (RawPeer::establish(&server, 2, 1), RawPeer::establish(&stuck, 3, 1));
    let table = |round: u128| {
        (0..1000).map(move |number: u32| {
            (
                Ipv4Addr::from(0xc612_0000 + number),
                Ipv6Addr::from_bits(SERVER.to_bits() + (round << 16) + u128::from(number)),
            )
        })
    };
    let memory_after = |rounds: std::ops::Range<u128>| {
        rounds.for_each(|round| {
            server.send(&table(round).flat_map(|(ipv4, ipv6)| announce(ipv4, ipv6)).collect::<Vec<_>>())
        });
        until("it has all been read", || {
            middle.run("ss -Htn").lines().all(|socket| socket.split_whitespace().nth(1) == Some("0"))
        });
        agent.daemon.anonymous_kib()
    };
    let (early, late) = (memory_after(0..10), memory_after(10..110));
    assert!(late < early + 2000, "8 MB of updates made {early} KiB grow to {late}");

    let (mut heard, expected) = (HashMap::new(), table(109).collect::<HashMap<_, _>>());
    while heard != expected {
        apply_update(&stuck.until_message(2), &mut heard);
    }
}

#[test]
fn ttl_security_takes_a_neighbours_call_and_no_call_from_further_away() {
    let (_fabric, [node, other]) = hosts();
    let secured = speaker(1, "", &[clients("ttlSecurity: true")]);
    let agent = node.agent(&secured);
    other.enter(|| std::fs::write("/proc/sys/net/ipv6/conf/fabric/hop_limit", "254").unwrap());
    assert_eq!(RawPeer::connect(&other, 1).next(), None);
    agent.edit(&secured.replace("ttlSecurity", "ttl: 2, ttlSecurity"));
    until("two hops are allowed", || RawPeer::connect(&other, 1).next().is_some());
    agent.edit(&secured);
    let session = format!("local as 65001; neighbor {} as 65001; direct; ttl security on;", address(1));
    let _bird = other.bird(&format!("protocol bgp {{ {session} {} ipv6 {{}}; }}", stock_bgp::Bird::EAGER));
    agent.until_peer(2, "state", "Established");
}

#[test]
fn a_peer_with_no_password_can_call_from_a_range_that_has_one() {
    let (_fabric, [node, plain, secured]) = hosts();
    let password = "passwordSecretRef: {name: bgp, key: key}";
    let agent = node.start_agent(&(speaker(1, "", &[clients(password), peer(2, "")]) + &secret("bgp", "sesame")), "");
    let _session = RawPeer::establish(&plain, 2, 1);
    let _secured = secured.agent(&(speaker(3, "", &[peer(1, password)]) + &secret("bgp", "sesame")));
    agent.until_ready();
}

#[test]
fn link_local_peers_are_told_apart_by_their_links() {
    let [node, ours, stock] = ["node", "ours", "stock"].map(Host::new);
    wire(&node, "eth0 fe80::2/64", &ours, "eth0");
    wire(&node, "eth1 fe80::2/64", &stock, "eth0 fe80::1/64");
    [&node, &stock]
        .iter()
        .zip(["eth1", "eth0"])
        .for_each(|(host, device)| _ = host.ip(&format!("address flush dev {device} scope link")));
    node.ip("address add fe80::2/64 dev eth1");
    stock.ip("address add fe80::1/64 dev eth0; address add 203.0.113.1 dev lo; address add 2001:db8:f::1 dev lo");
    ours.ip("address add 198.51.100.1 dev lo; address add 2001:db8:5::1 dev lo");
    node.forward();
    let both_ways = format!("import: {ANY}, export: {ANY}, bfd: {{}}");
    let unnumbered = format!(
        "{{name: first, device: eth0, anyExternalAS: true, passwordSecretRef: {{name: bgp, key: key}}, {both_ways}}}"
    );
    let named = format!("{{name: second, address: 'fe80::1', device: eth1, asn: 65003, {both_ways}}}");
    let agent = node.start_agent(&(speaker(1, "", &[unnumbered.clone(), named]) + &secret("bgp", "sesame")), "");
    let channel = "extended next hop; import all; export all;";
    let _bird = stock.bird(&format!(
        "{} protocol bfd {{}} protocol static {{ ipv4; route 203.0.113.0/24 unreachable; }} protocol static {{ ipv6; route 2001:db8:f::/48 unreachable; }}
         protocol bgp {{ local as 65003; neighbor fe80::2 % eth0 as 65001; bfd; {} ipv4 {{ {channel} }}; ipv6 {{ {channel} }}; }}",
        stock_bgp::Bird::KERNEL,
        stock_bgp::Bird::EAGER,
    ));
    until_contains("no router has advertised itself on eth0", || agent.until_object("speaker", "PeerDown"));
    let far_end = speaker(2, "announce: {addresses: [0.0.0.0/0, '::/0']}", &[unnumbered]).replace("65001", "65002");
    let _far_end = ours.agent(&(far_end + &secret("bgp", "sesame")));
    for address in ["203.0.113.1", "2001:db8:f::1"] {
        udp(&ours, &stock, address, 100);
    }
    until("BFD is up on both", || agent.show("peers").iter().all(|peer| peer["bfd"] == "Up"));
    assert_eq!(agent.show("peers")[1]["address"], "fe80::1%eth1");
    assert_lacks(&ours.ip("route show table all"), "default");
}

#[test]
fn one_failed_health_check_withdraws_nothing() {
    let (_fabric, [server, relay]) = hosts();
    let _service = server.enter(|| TcpListener::bind("[::]:8080").unwrap());
    let checked = |threshold: u8| {
        let check = format!("healthCheck: {{tcpPort: 8080, period: 100ms, failureThreshold: {threshold}}}");
        speaker(1, "", &[peer(2, EXPORT)]) + &advertise("203.0.113.1", &address(1), &check)
    };
    let _relay = relay.start_agent(&speaker(2, "", &[peer(1, IMPORT)]), "");
    let agent = server.agent(&checked(2));
    server.nft("table inet test { chain in { type filter hook input priority 0; tcp dport 8080 tcp flags == syn numgen inc mod 2 == 0 counter reject with tcp reset; }; }");
    until("ten have failed", || {
        assert_eq!(agent.status()["ready"], true);
        server.run("nft list ruleset").split("packets ").nth(1).is_some_and(|rest| rest.find(' ') > Some(1))
    });
    agent.edit(&checked(1));
    agent.until_object("203.0.113.1", "Unhealthy");
}

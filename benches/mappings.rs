//! Mappings over BGP, with keepalive 3 s and hold 9 s.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::crowd::{self, Crowd, RELAYS, SERVERS};
use crate::lab::bgp::*;
use crate::lab::*;
use crate::{at_most, figure, median, memory, percentile, routes, within};

const TIMERS: &str = "timers: {keepalive: 3s, hold: 9s, connectRetry: 1s}";
const BFD: &str = "bfd: {interval: 200ms, multiplier: 3}";

fn our_reflector(more_peers: &[String]) -> String {
    let range = |name: &str, range: &str, policy: &str| {
        format!("{{name: {name}, range: '{range}', asn: 65001, routeReflectorClient: true, {policy}}}")
    };
    speaker(1, TIMERS, &[&[range("servers", SERVERS, IMPORT), range("relays", RELAYS, EXPORT)], more_peers].concat())
}

fn bird_reflector() -> String {
    let range = |name: &str, range: &str, export: &str| {
        format!(
            "protocol bgp {name} {{ local as 65001; neighbor range {range} as 65001; dynamic name \"{name}\"; rr client;
             keepalive time 3; hold time 9; ipv6 {{ import all; export {export}; next hop keep; }}; }}\n"
        )
    };
    format!(
        "router id 192.0.2.1; protocol device {{}}\n{}{}",
        range("servers", SERVERS, "none"),
        range("relays", RELAYS, "all")
    )
}

fn gobgp_reflector() -> String {
    format!(
        "[global.config]\nas = 65001\nrouter-id = '192.0.2.1'
         [global.apply-policy.config]\nexport-policy-list = ['quiet']
         [[peer-groups]]\nconfig = {{ peer-group-name = 'all', peer-as = 65001 }}
         timers.config = {{ keepalive-interval = 3, hold-time = 9 }}
         route-reflector.config.route-reflector-client = true
         [[peer-groups.afi-safis]]\nconfig.afi-safi-name = 'ipv6-unicast'
         [[dynamic-neighbors]]\nconfig = {{ prefix = '2001:db8:a::/47', peer-group = 'all' }}
         [[defined-sets.neighbor-sets]]\nneighbor-set-name = 'servers'\nneighbor-info-list = ['{SERVERS}']
         [[policy-definitions]]\nname = 'quiet'
         [[policy-definitions.statements]]\nconditions.match-neighbor-set.neighbor-set = 'servers'
         actions.route-disposition = 'reject-route'\n"
    )
}

struct Reflector {
    daemon: Daemon,
    crowd: Crowd,
    _network: (Host, Host, Fabric),
}

impl Reflector {
    /// Runs `command` with its CONFIG filled in, and waits until 30 relays that expect `mappings` are up.
    fn with_relays(config: &str, command: &str, mappings: u32) -> Self {
        let fabric = Fabric::new();
        let (middle, outside) = (fabric.host("reflector", 1), fabric.host("crowd", 200));
        let crowd = Crowd::new(&outside, &middle);
        let path = middle.folder.path().join("config");
        std::fs::write(&path, config).unwrap();
        let daemon = middle.start(&command.replace("CONFIG", path.to_str().unwrap()));
        crowd.add_relays(30, mappings);
        until("the relays are up", || crowd.counts.established.load(Relaxed) == 30);
        Self { daemon, crowd, _network: (outside, middle, fabric) }
    }
}

pub fn reflector() {
    for (name, config, command) in [
        ("Fibula", our_reflector(&[]), format!("{FIBULA} agent -f CONFIG")),
        ("BIRD", bird_reflector(), "bird -f -c CONFIG -s CONFIG.socket".to_owned()),
        (
            "GoBGP",
            gobgp_reflector(),
            "gobgpd -l error --pprof-disable --api-hosts 127.0.0.1:50051 -f CONFIG".to_owned(),
        ),
    ] {
        let Reflector { daemon, crowd, .. } = &Reflector::with_relays(&config, &command, 10_000);
        crowd.add_servers(10_000, 1_000);
        let seconds = within(30, || crowd.counts.complete.load(Relaxed) == 30);
        // A session that was starved takes a hold time to show it.
        seconds.and_then(|_| within(12, || crowd.counts.lost.load(Relaxed) > 0));
        let [established, lost] =
            [&crowd.counts.established, &crowd.counts.lost].map(|count| count.load(Relaxed) as f64);
        match seconds {
            Some(seconds) => at_most(&format!("{name}: 10,000 servers until 30 tables are exact"), seconds, "s", 10.0),
            None => figure(&format!("{name}: unfinished after 30 s, with sessions up"), established - lost, ""),
        }
        at_most(&format!("{name}: sessions lost"), lost, "", 0.0);
        at_most(&format!("{name}: peak memory"), memory(daemon.pid(), "VmHWM"), "MiB", 200.0);
    }
}

pub fn two_tiers() {
    let measure = |config: &str, command: &str| {
        let Reflector { daemon, crowd, .. } = &Reflector::with_relays(config, command, 180_000);
        crowd.add_reflectors(18, 10_000);
        let seconds = within(120, || crowd.counts.complete.load(Relaxed) == 30).unwrap_or(f64::INFINITY);
        [seconds, memory(daemon.pid(), "VmHWM"), crowd.counts.lost.load(Relaxed) as f64]
    };
    let ours = measure(&our_reflector(&[]), &format!("{FIBULA} agent -f CONFIG"));
    let birds = measure(&bird_reflector(), "bird -f -c CONFIG -s CONFIG.socket");
    at_most("180,000 mappings until 30 tables are exact: Fibula", ours[0], "s", 10.0);
    figure("180,000 mappings until 30 tables are exact: BIRD", birds[0], "s");
    at_most("time over BIRD's", ours[0] / birds[0], "", 1.0);
    for (name, [_, peak, lost]) in [("Fibula", ours), ("BIRD", birds)] {
        figure(&format!("{name}: peak memory"), peak, "MiB");
        figure(&format!("{name}: sessions lost"), lost, "");
    }
}

/// The milliseconds from a cause until the last relay changes a route. A relay adds a mapping's route after its entry
/// in the eBPF map, and no packet is translated once the route has gone.
fn until_all(relays: &[Host], message_type: u16, cause: impl FnOnce()) -> f64 {
    let waiting = Vec::from_iter(relays.iter().map(|relay| Monitor::start(relay).time_next(message_type)));
    let started = Instant::now();
    cause();
    (waiting.into_iter().map(|thread| thread.join().unwrap()).max().unwrap() - started).as_secs_f64() * 1e3
}

pub fn relays() {
    let fabric = Fabric::new();
    let [middle, probe, mortal, outside] = [1, 2, 3, 200].map(|number| fabric.host(&format!("host-{number}"), number));
    let crowd = Crowd::new(&outside, &middle);
    let server = |number: u8, fields: &str| peer(number, &format!("routeReflectorClient: true, {IMPORT}, {fields}"));
    let reflector = middle.start_agent(&our_reflector(&[server(2, ""), server(3, BFD), clients(EXPORT)]), "");
    let hosts = Vec::from_iter((10..40).map(|number| fabric.host(&format!("relay-{number}"), number)));
    let agents = Vec::from_iter(
        hosts
            .iter()
            .zip(10..)
            .map(|(host, number)| host.agent(&(speaker(number, TIMERS, &[peer(1, IMPORT)]) + &translator()))),
    );
    let before = routes::installed(&hosts[0]);
    crowd.add_servers(1_000, 1_000);
    let seconds = within(60, || hosts.iter().all(|host| routes::installed(host) == before + 1_000)).unwrap();
    figure("1,000 servers until 30 relays translate for all", seconds, "s");
    let table = Vec::from_iter((0..1_000).map(crowd::mapping).map(|(ipv4, ipv6)| format!("{ipv4}={ipv6}")));
    agents.iter().for_each(|agent| agent.until_mappings(&Vec::from_iter(table.iter().map(String::as_str))));

    let probe = RawPeer::establish(&probe, 2, 1);
    let delays = Vec::from_iter(
        (1_000..1_050)
            .map(crowd::mapping)
            .map(|(ipv4, ipv6)| until_all(&hosts, libc::RTM_NEWROUTE, || probe.send(&announce(ipv4, ipv6)))),
    );
    figure("an announcement until all 30 have it: median", median(delays.clone()), "ms");
    at_most("an announcement until all 30 have it: worst of 50", percentile(delays, 1.0), "ms", 50.0);

    let manifest = speaker(3, TIMERS, &[peer(1, &format!("{EXPORT}, {BFD}"))]);
    let server = mortal.agent(&(manifest + &advertise("203.0.113.1", &address(3), "")));
    let delays = Vec::from_iter((0..5).map(|_| {
        fabric.restore(3);
        hosts.iter().for_each(|host| host.until_routes_contain("203.0.113.1"));
        server.until_peer(1, "bfd", "Up");
        reflector.until_peer(3, "bfd", "Up");
        until_all(&hosts, libc::RTM_DELROUTE, || fabric.silence(3))
    }));
    at_most("a silent server until all 30 have dropped it: worst of 5", percentile(delays, 1.0), "ms", 1000.0);
    at_most("sessions lost", crowd.counts.lost.load(Relaxed) as f64, "", 0.0);
}

pub fn large_table() {
    let updates = Vec::from_iter((0..180_000).map(crowd::mapping).flat_map(|(ipv4, ipv6)| announce(ipv4, ipv6)));
    let runs = [(); 3].map(|()| {
        let fabric = Fabric::new();
        let (middle, relay) = (fabric.host("reflector", 1), fabric.host("relay", 2));
        let agent = relay.agent(&(speaker(2, TIMERS, &[clients(IMPORT)]) + &translator()));
        let (peer, before, started) = (RawPeer::establish(&middle, 1, 2), routes::installed(&relay), Instant::now());
        peer.send(&updates);
        // Counting routes is slow enough to hold the agent up, so that waits until the last has come. Nothing is sent.
        let socket = relay.enter(|| std::net::UdpSocket::bind("0.0.0.0:0").unwrap());
        within(60, || {
            socket.connect((crowd::mapping(179_999).0, 9)).is_ok() && routes::installed(&relay) == before + 180_000
        })
        .unwrap();
        let seconds = started.elapsed().as_secs_f64();
        assert_eq!(agent.status()["mappings"]["learned"], 180_000);
        (seconds, memory(agent.daemon.pid(), "VmHWM"))
    });
    at_most("one relay takes 180,000 mappings", median(runs.map(|run| run.0)), "s", 3.0);
    figure("its peak memory", median(runs.map(|run| run.1)), "MiB");
}

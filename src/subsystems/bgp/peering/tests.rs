use std::collections::HashMap;
use std::time::Duration;

use super::*;

const UPSTREAM_IN_TWO: CandidateRoutes = CandidateRoutes {
    has_offered_routes: true,
    has_sent_table: true,
    hops_to_upstream: Some(2),
    reaches_upstream: false,
};

#[derive(Default)]
struct Script {
    has_upstream: bool,
    peers: HashMap<IpAddr, Progress>,
}

impl Sessions for Script {
    fn has_had_time(&self, _: Instant) -> bool {
        true
    }

    fn has_upstream(&self) -> bool {
        self.has_upstream
    }

    fn progress(&self, peer: IpAddr, _: Instant) -> Progress {
        self.peers.get(&peer).copied().unwrap_or_default()
    }
}

/// Member 1 is the site, and 2 and 3 are providers. Member `n` is AS `n`, at 192.0.2.`n`.
struct World {
    members: [(Peering, Script); 3],
    /// Every packet so far.
    packets: Vec<Vec<u8>>,
    now: Instant,
}

impl World {
    fn in_emergency() -> Self {
        let now = Instant::now();
        let members =
            [1, 2, 3].map(|number| (Peering::example(number, now), Script { has_upstream: true, ..Script::default() }));
        let mut world = Self { members, packets: Vec::new(), now };
        world.run(100);
        world.members[0].1.has_upstream = false;
        world.run(100);
        world
    }

    fn run(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 10 {
            self.now += Duration::from_millis(10);
            for from in 0..3 {
                let (member, script) = &mut self.members[from];
                member.tick(script, self.now);
                for (to, bytes) in member.take_packets() {
                    let hears = |other: &Peering| to.is_multicast() || to == other.own.member.link_local;
                    let others =
                        self.members.iter_mut().enumerate().filter(|(at, (other, _))| *at != from && hears(other));
                    others.for_each(|(_, (other, _))| _ = other.receive(&bytes, self.now));
                    self.packets.push(bytes);
                }
            }
        }
    }

    fn show(&mut self, provider: u8, routes: CandidateRoutes) {
        self.members[0].1.peers.insert([192, 0, 2, provider].into(), Progress::Up(routes));
    }

    fn site(&self) -> (String, Option<u32>) {
        let report = self.members[0].0.report();
        (report.phase, report.provider)
    }

    fn peer_counts(&self) -> [usize; 3] {
        self.members.each_ref().map(|(member, _)| member.config().peers.len())
    }
}

#[test]
fn a_request_has_the_documented_bytes() {
    let world = World::in_emergency();
    let request = &world.packets[0];
    let link_local = "fe80::1".parse::<Ipv6Addr>().unwrap().octets();
    let option =
        [&[253, 16, 1, 0x80, 0, 0, 0, 179, 0, 0, 0xfd, 0xea, 0, 0, 0, 1][..], &[0; 16], &[192, 0, 2, 1, 0, 0, 0, 0]];
    assert_eq!(request[..64], [&[136, 0, 0, 0, 0x80, 0, 0, 0][..], &link_local, &option.concat()].concat());
    assert_eq!(request[80..120], [0; 40]);
    assert_eq!(request[120..], *Key::new(b"key").tag(&request[8..120]).as_ref());
}

#[test]
fn nothing_is_announced_until_the_choice_which_needs_no_whole_table() {
    let mut world = World::in_emergency();
    let announces = |world: &World| {
        Vec::from_iter(world.members[0].0.config().peers.iter().map(|peer| !peer.outbound.policy.is_empty()))
    };
    world.show(2, CandidateRoutes { hops_to_upstream: Some(3), ..UPSTREAM_IN_TWO });
    world.run(1000);
    assert_eq!(announces(&world), [false, false]);
    world.show(3, CandidateRoutes { has_sent_table: false, ..UPSTREAM_IN_TWO });
    world.run(320);
    assert_eq!((world.site(), announces(&world)), (("Peered".to_owned(), Some(3)), vec![true]));
}

#[test]
fn a_flapping_upstream_ends_nothing() {
    let mut world = World::in_emergency();
    world.show(2, UPSTREAM_IN_TWO);
    world.run(2100);
    let session = world.members[0].0.config().peers[0].link.clone();
    for up_for in [100, 14_000, 16_000, 5000] {
        for (has_upstream, milliseconds) in [(true, up_for), (false, 20)] {
            world.members[0].1.has_upstream = has_upstream;
            world.run(milliseconds);
            assert_eq!(world.members[0].0.config().peers[0].link, session);
        }
    }
    world.members[0].1.has_upstream = true;
    world.run(17_100);
    assert_eq!((world.site(), world.peer_counts()), (("Standby".to_owned(), None), [0; 3]));
}

#[test]
fn an_offer_lapses_and_no_replay_renews_it() {
    let mut world = World::in_emergency();
    assert_eq!(world.peer_counts(), [2, 1, 1]);
    let recorded = world.packets.clone();
    let replay = |world: &mut World, to: usize| {
        recorded.iter().for_each(|packet| _ = world.members[to].0.receive(packet, world.now));
        world.members[to].0.take_packets();
    };
    world.members[0].1.has_upstream = true;
    world.members[1].1.peers.insert([192, 0, 2, 1].into(), Progress::Ended);
    world.run(2100);
    world.members[1].1.peers.clear();
    replay(&mut world, 1);
    assert_eq!(world.peer_counts(), [0, 0, 1]);
    world.run(8000);
    replay(&mut world, 2);
    assert_eq!(world.peer_counts(), [0; 3]);

    // Nor does an old offer answer a new search.
    world.members[0].1.has_upstream = false;
    for _ in 0..2 {
        world.now += Duration::from_secs(1);
        let (site, script) = &mut world.members[0];
        site.tick(script, world.now);
    }
    replay(&mut world, 0);
    assert_eq!((world.site().0.as_str(), world.peer_counts()), ("Searching", [0; 3]));
}

#[test]
fn a_flood_gets_few_answers_and_any_damage_gets_none() {
    let world = World::in_emergency();
    let (mut provider, request) = (Peering::example(2, world.now), &world.packets[0]);
    for at in 8..wire::LENGTH {
        let mut damaged = request.clone();
        damaged[at] ^= 1;
        assert!(!provider.receive(&damaged, world.now));
    }
    (0..1000).for_each(|_| _ = provider.receive(request, world.now));
    assert_eq!(provider.take_packets().len(), 10);
}

//! Feeds and receivers in simulated time, for the losses, repeats and forgeries that a real link cannot be made to show.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::lease::Kind;
use super::*;
use crate::api::{LEASE_PORT, MacAddress};
use crate::intent::Leases;
use crate::support::property;

fn addresses_of_feed(number: u8) -> (Ipv4Addr, Ipv4Addr) {
    ([198, 51, 100, number + 1].into(), [192, 0, 2, number + 1].into())
}

fn feed_settings(number: u8, count: u8) -> FeedSettings {
    let (address, tunnel_address) = addresses_of_feed(number);
    FeedSettings {
        address: ipnet::Ipv4Net::new_assert(address, 24),
        tunnel_address,
        mac: MacAddress([2, 0, 0, 0, 0, number + 1]),
        others: (0..count).filter(|other| *other != number).map(addresses_of_feed).collect(),
        ..FeedSettings::example()
    }
}

fn receiver_settings(number: usize, fixed: Option<u8>) -> ReceiverSettings {
    let fixed_address = fixed.map(|last| [198, 51, 100, last].into());
    ReceiverSettings { mac: MacAddress([2, 0, 0, 0, 1, number as u8]), fixed_address, has_key: true }
}

fn return_address(receiver: usize) -> SocketAddrV4 {
    SocketAddrV4::new([203, 0, 113, receiver as u8].into(), 1)
}

struct World {
    feeds: Vec<Feed>,
    receivers: Vec<Receiver>,
    /// The share of messages that are lost, and as many again are delayed or repeated.
    loss: f32,
    cut: HashSet<usize>,
    in_flight: Vec<(SocketAddrV4, SocketAddrV4, Message)>,
    recorded: Vec<(SocketAddrV4, SocketAddrV4, Message)>,
    random: fastrand::Rng,
    now: Instant,
}

impl World {
    fn new(feeds: u8, receivers: &[Option<u8>]) -> Self {
        fastrand::seed(3077);
        let (now, nothing) = (Instant::now(), Leases::default());
        Self {
            feeds: (0..feeds).map(|number| Feed::new(feed_settings(number, feeds), &nothing, 7, now)).collect(),
            receivers: (0..)
                .zip(receivers)
                .map(|(at, fixed)| Receiver::new(receiver_settings(at, *fixed), &nothing, now))
                .collect(),
            loss: 0.0,
            cut: HashSet::new(),
            in_flight: Vec::new(),
            recorded: Vec::new(),
            random: fastrand::Rng::with_seed(652),
            now,
        }
    }

    fn deliver(&mut self, (from, to, message): (SocketAddrV4, SocketAddrV4, Message)) {
        match to.ip().octets() {
            [192, 0, 2, last] if let Some(feed) = self.feeds.get_mut(usize::from(last) - 1) => {
                feed.receive(from, &message, self.now)
            }
            [203, 0, 113, last] if let Some(receiver) = self.receivers.get_mut(usize::from(last)) => {
                receiver.receive(&message, self.now)
            }
            _ => {}
        }
    }

    fn run(&mut self, milliseconds: u32) {
        for _ in 0..milliseconds / 20 {
            self.now += Duration::from_millis(20);
            for (number, feed) in self.feeds.iter_mut().enumerate() {
                let (address, tunnel) = addresses_of_feed(number as u8);
                feed.tick(self.now);
                for output in feed.outbox.drain(..) {
                    match output {
                        Output::Hello(_) if self.cut.contains(&number) => {}
                        Output::Hello(hello) => {
                            self.receivers.iter_mut().for_each(|receiver| receiver.hear(address, hello, None, self.now))
                        }
                        Output::Message(to, message) => {
                            self.in_flight.push((SocketAddrV4::new(tunnel, LEASE_PORT), to, message))
                        }
                    }
                }
            }
            for (number, receiver) in self.receivers.iter_mut().enumerate() {
                assert!(receiver.tick(self.now) > self.now, "it would spin");
                for output in receiver.outbox.drain(..) {
                    let Output::Message(to, message) = output else { panic!("a receiver sent on the link") };
                    self.in_flight.push((return_address(number), to, message));
                }
            }
            for packet in std::mem::take(&mut self.in_flight) {
                self.recorded.push(packet);
                self.in_flight.extend((self.random.f32() < self.loss).then_some(packet));
                if self.random.f32() >= self.loss {
                    self.deliver(packet);
                }
            }
            let held = self.addresses().into_iter().flatten().collect::<Vec<_>>();
            assert_eq!(held.iter().collect::<HashSet<_>>().len(), held.len(), "an address is held twice: {held:?}");
        }
    }

    /// The last octet of each receiver's address.
    fn addresses(&self) -> Vec<Option<u8>> {
        self.receivers.iter().map(|receiver| Some(receiver.leases().address?.0.addr().octets()[3])).collect()
    }

    fn leases(&self) -> Vec<usize> {
        self.feeds.iter().map(|feed| feed.leases().receivers.len()).collect()
    }

    fn tunnels(&self) -> Vec<u8> {
        self.receivers[0].leases().feeds.iter().map(|feed| feed.tunnel_address.octets()[3]).collect()
    }
}

#[test]
fn losses_and_repeats_end_with_one_address_each_known_to_every_feed() {
    property::check(4, any::<u64>().no_shrink(), |losses| {
        let mut world = World { random: fastrand::Rng::with_seed(losses), ..World::new(3, &[None; 12]) };
        world.loss = 0.3;
        world.run(30_000);
        let first = world.addresses();
        assert!(first.iter().all(Option::is_some) && world.leases() == [12; 3], "{first:?} {:?}", world.leases());
        world.loss = 0.1;
        world.run(100_000);
        assert_eq!(world.addresses(), first, "refreshing keeps every lease");
        assert!(world.feeds.iter().all(|feed| feed.leases().feeds.len() == 2));
    });
}

#[test]
fn an_empty_pool_still_serves_fixed_addresses_and_frees_expired_leases() {
    let mut world = World::new(1, &[[None; 17].as_slice(), &[Some(9), Some(9), Some(130), Some(1)]].concat());
    world.run(2000);
    assert_eq!(world.addresses()[15..], [Some(143), None, Some(9), None, None, None]);
    assert_eq!(world.feeds[0].report().free_addresses, Some(0));
    for (number, why) in
        [(16, "no address to give"), (18, "to another receiver"), (19, "outside its pool"), (20, "refuses")]
    {
        assert!(world.receivers[number].warning().unwrap().contains(why), "{number}");
    }
    // The first receiver vanishes with no word.
    world.receivers[0] = Receiver::new(receiver_settings(99, Some(10)), &Leases::default(), world.now);
    world.run(27_000);
    assert_eq!(world.addresses()[16], Some(128));
}

#[test]
fn silence_for_three_intervals_moves_to_the_next_feed_and_then_releases() {
    let mut world = World::new(2, &[None]);
    world.run(1040);
    let address = world.addresses();
    world.cut.insert(0);
    world.run(2900);
    assert_eq!(world.tunnels(), [1, 2]);
    world.run(200);
    assert_eq!((world.tunnels(), world.leases(), world.addresses()), (vec![2], vec![0, 1], address.clone()));
    world.cut.insert(1);
    world.run(3200);
    assert_eq!((world.addresses(), world.leases()), (vec![None], vec![0, 0]));
    world.cut.clear();
    world.run(1200);
    assert_eq!(world.addresses(), address);
}

#[test]
fn a_rebooted_feed_is_told_of_every_lease_again() {
    let mut world = World::new(1, &[None, None, Some(9)]);
    world.run(1000);
    let before = world.addresses();
    world.feeds[0] = Feed::new(feed_settings(0, 1), &Leases::default(), 8, world.now);
    world.run(400);
    assert_eq!((world.addresses(), world.leases()), (before, vec![3]));
}

#[test]
fn replaying_everything_changes_nothing() {
    let mut world = World::new(1, &[None]);
    world.run(1000);
    for (is_cut, leases) in [(true, 0), (false, 1)] {
        world.cut = HashSet::from_iter(is_cut.then_some(0));
        world.run(4000);
        let before = world.receivers[0].leases();
        for (from, to, message) in world.recorded.clone() {
            world.deliver((from, to, message));
            world.deliver((return_address(77), to, message));
            assert_eq!((world.leases(), world.receivers[0].leases()), (vec![leases], before.clone()));
        }
        assert!(
            world.feeds[0].leases().receivers.iter().all(|receiver| receiver.return_address == *return_address(0).ip())
        );
    }
}

#[test]
fn forged_hellos_move_nothing_even_if_the_forger_relays_to_the_real_feed() {
    let mut world = World::new(1, &[None]);
    world.run(1000);
    let (feed, real) = addresses_of_feed(0);
    let forged = |last: u8, is_leaving: bool| {
        let tunnel_address = [192, 0, 2, last].into();
        Hello { is_leaving, interval: 255, sequence: 0, is_receive_capable: false, tunnel_type: 47, tunnel_address }
    };
    for last in 100..200 {
        world.receivers[0].hear(feed, forged(last, false), None, world.now);
        world.receivers[0].hear(feed, forged(1, true), None, world.now);
        world.recorded.clear();
        world.run(100);
        for (from, _, message) in
            world.recorded.clone().into_iter().filter(|(.., message)| matches!(message.kind, Kind::Request(_)))
        {
            world.deliver((from, SocketAddrV4::new(real, LEASE_PORT), message));
        }
        assert_eq!(world.tunnels(), [1]);
    }
    world.cut.insert(0);
    world.receivers[0].hear(feed, forged(1, false), None, world.now);
    world.run(3100);
    assert_eq!(world.tunnels(), [0; 0], "a forged interval kept a dead feed");
}

#[test]
fn a_longer_interval_starts_only_after_the_old_hold_time() {
    let (mut now, earlier) = (Instant::now(), Leases { interval: Some(2), ..Leases::default() });
    let mut feed = Feed::new(FeedSettings { interval: 60, ..FeedSettings::example() }, &earlier, 0, now);
    let sent_at = (0..70).filter(|_| {
        feed.tick(now);
        now += Duration::from_secs(1);
        feed.outbox.pop().is_some()
    });
    assert_eq!(Vec::from_iter(sent_at), [0, 2, 4, 6, 66]);
}

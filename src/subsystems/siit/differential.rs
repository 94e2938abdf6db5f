//! The eBPF programs, run by the real kernel, against the Rust path: the same bytes for every packet
//! that a program takes, and not a byte changed in those that it passes on.

use std::cell::RefCell;
use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Command;

use aya::programs::{Program, TestRun, TestRunOptions};
use ipnet::{Ipv4Net, Ipv6Net};
use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use super::programs::{Hook, Programs};
use super::translate::{Context, Output};
use super::{Translator, address};
use crate::api::MacAddress;
use crate::kernel::model::{Mapping, TranslatorConfig, TranslatorPort, XdpSettings};
use crate::net::{Datagram, Fragment};
use crate::support::property;

prop_compose! {
    fn any_config()(
        length in select(&[32, 40, 48, 56, 64, 96]),
        lowest_ipv6_mtu in select(&[1280, 1400, 9000]),
        (hairpinning, only_global, drop_zero_udp_checksum) in (weighted(0.5), weighted(0.25), weighted(0.5)),
    ) -> TranslatorConfig {
        let prefix = Ipv6Net::new_assert("2001:db8:a1b2:c3d4:e5:f607::".parse().unwrap(), length).trunc();
        let (icmp_source, errors_per_second) = (Ipv4Addr::new(192, 0, 2, 254), 0);
        TranslatorConfig {
            prefix, icmp_source, lowest_ipv6_mtu, errors_per_second, hairpinning, only_global, drop_zero_udp_checksum,
        }
    }
}

/// Near the edges of the special ranges as often as not.
fn any_ipv4() -> impl Strategy<Value = Ipv4Addr> {
    let special = [0x0000_0000, 0x0a00_0000, 0x6440_0000, 0x7f00_0000, 0xa9fe_0000, 0xac10_0000, 0xc000_0000];
    let more = [0xc000_0200, 0xc058_6300, 0xc0a8_0000, 0xc612_0000, 0xc633_6400, 0xcb00_7100, 0xe000_0000_u32];
    let near = (select([special, more].concat()), any::<i32>(), 6..32);
    let near = near.prop_map(|(edge, offset, shift)| edge.wrapping_add_signed(offset >> shift));
    prop_oneof![near, any::<u32>()].prop_map(Ipv4Addr::from)
}

prop_compose! {
    fn any_mapping()(
        (ipv4, ipv6) in (any_ipv4(), any::<u128>()),
        host_bits in prop_oneof![Just(0), 0..=24_u8],
        spare_bits in prop_oneof![Just(0), 0..=112_u8],
    ) -> Mapping {
        let ipv6 = Ipv6Addr::from_bits(0x3fff << 112 | ipv6 >> 16);
        Mapping {
            ipv4: Ipv4Net::new_assert(ipv4, 32 - host_bits).trunc(),
            ipv6: Ipv6Net::new_assert(ipv6, 128 - (host_bits + spare_bits).min(112)).trunc(),
        }
    }
}

/// An address of each family, most often one that can be translated.
fn any_addresses(prefix: Ipv6Net, mappings: Vec<Mapping>) -> impl Strategy<Value = (IpAddr, IpAddr)> {
    let choices = (select(mappings), option::of(any_ipv4()), any::<u128>(), 0..60_usize);
    choices.prop_map(move |(Mapping { ipv4, ipv6 }, unmapped, noise, kind)| {
        let ipv4 = unmapped.unwrap_or(ipv4.addr() | (ipv4.hostmask() & Ipv4Addr::from(noise as u32)));
        let ipv6 = match kind {
            0..5 => ["::", "::1", "fe80::1", "ff02::1", "2001:db9::1"][kind].parse().unwrap(),
            5..10 => prefix.addr() | (prefix.hostmask() & Ipv6Addr::from(noise)),
            10..35 => address::embed(prefix, ipv4),
            _ => ipv6.addr() | (ipv6.hostmask() & Ipv6Addr::from(noise)),
        };
        (ipv4.into(), ipv6.into())
    })
}

prop_compose! {
    /// Its bytes come from a seed, because shrinking each of them would show nothing.
    fn any_payload()(
        protocol in prop_oneof![6 => select(&[6, 6, 17, 17, 1, 58]), 1 => 0..=140_u8],
        icmp_type in select(&[0, 8, 128, 129, 3]),
        length in prop_oneof![0..40_usize, 1236..1245_usize, 1356..1365_usize, 0..3000_usize],
        seed in option::weighted(0.94, any::<u64>().no_shrink()),
    ) -> (u8, Vec<u8>) {
        let mut payload = vec![0; length];
        if let Some(seed) = seed {
            fastrand::Rng::with_seed(seed).fill(&mut payload);
        }
        if let Some(kind) = payload.first_mut().filter(|_| matches!(protocol, 1 | 58)) {
            *kind = icmp_type;
        }
        (protocol, payload)
    }
}

prop_compose! {
    fn any_packet(prefix: Ipv6Net, mappings: Vec<Mapping>)(
        ends in vec(any_addresses(prefix, mappings), 2),
        (protocol, payload) in any_payload(),
        (is_ipv4, dont_fragment, traffic_class, label) in any::<(bool, bool, u8, u16)>(),
        ttl in select(&[1, 64, 254, 255]),
        fragment in option::weighted(0.12, (select(&[0, 8, 64000]), any::<bool>())),
        flipped_bit in option::weighted(0.05, 8..80_usize),
    ) -> Vec<u8> {
        let (source, destination) = if is_ipv4 { (ends[0].0, ends[1].0) } else { (ends[0].1, ends[1].1) };
        let (identification, dont_fragment) = (label.into(), is_ipv4 && dont_fragment);
        let fragment = fragment.map(|(offset, more)| Fragment { offset, more });
        let plain = Datagram::new(source, destination, protocol, payload);
        let mut bytes = Datagram { traffic_class, ttl, identification, dont_fragment, fragment, ..plain }.to_bytes();
        if !is_ipv4 {
            bytes[2..4].copy_from_slice(&label.to_be_bytes());
        }
        if let Some(bit) = flipped_bit {
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
        bytes
    }
}

fn any_case() -> impl Strategy<Value = (TranslatorConfig, Vec<Mapping>, Vec<Vec<u8>>)> {
    (any_config(), vec(any_mapping(), 1..=8)).prop_flat_map(|(config, mut mappings)| {
        let (mut ipv4, mut ipv6) = (HashSet::new(), HashSet::new());
        mappings.retain(|mapping| ipv4.insert(mapping.ipv4) && ipv6.insert(mapping.ipv6));
        let packets = vec(any_packet(config.prefix, mappings.clone()), 1..500);
        (Just(config), Just(mappings), packets)
    })
}

/// A namespace in which `lo` is where packets arrive, `tun` stands for the TUN, and all else leaves by `out`.
fn enter_router() -> [u32; 2] {
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).expect("this test needs root");
    let script = "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
        ip link set lo up; ip link add tun up type veth peer out; ip link set out mtu 9100 up
        for via in 192.0.2.254 fe80::1; do ip neighbour add $via dev out lladdr 02:00:00:00:00:01; done
        ip -4 route add default via 192.0.2.254 dev out onlink table 2; ip -6 route add default via fe80::1 dev out table 2
        for ip in 'ip -4' 'ip -6'; do $ip route add default dev tun table 1; $ip rule add iif tun table 2; done
        for ip in 'ip -4' 'ip -6'; do $ip rule add iif lo table 1; done";
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success());
    ["tun", "out"].map(|name| nix::net::if_::if_nametoindex(name).unwrap())
}

/// The frame that the program sends on, if it takes the packet.
fn run(programs: &Programs, hook: Hook, packet: &[u8]) -> Option<Vec<u8>> {
    let ether_type = if packet[0] >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xdd] };
    let (frame, mut buffer) = ([&[0; 12][..], &ether_type, packet].concat(), [0; 4096]);
    let options = TestRunOptions { data_in: Some(&frame), data_out: Some(&mut buffer), ..TestRunOptions::new() };
    let ran = match programs.program(hook) {
        Program::Xdp(program) => program.test_run(options),
        Program::SchedClassifier(program) => program.test_run(options),
        _ => unreachable!(),
    };
    let (ran, [passes, redirects]) = (ran.unwrap(), [[0, 7], [u32::MAX, 7], [2, 4]][hook as usize]);
    let output = &buffer[..ran.data_size_out as usize];
    if ran.return_value == passes {
        assert_eq!(output, frame);
        return None;
    }
    assert_eq!(ran.return_value, redirects, "{:02x?}", &packet[..packet.len().min(64)]);
    Some(output.to_vec())
}

/// What the Rust path makes of a packet that a program has turned into `translated`.
fn reference(translator: Translator<'_>, hook: Hook, packet: &[u8], translated: &[u8]) -> Output {
    // The identification is random, so the Rust path is given the program's choice.
    let context = Context { identification: u16::from_be_bytes([translated[4], translated[5]]), icmp_length: None };
    let mut packet = Datagram::parse(packet).unwrap();
    // The kernel would take a hop on each side of the TUN.
    packet.ttl -= if matches!(hook, Hook::Tun) { 0 } else { 2 };
    translator.translate(&packet, context).unwrap_or_else(|why| panic!("Rust drops as {why} {packet:02x?}"))
}

fn check_hook(hook: Hook) -> Tally {
    let [tun, out] = enter_router();
    let (mut programs, mut maps) = Programs::new(100, 14).unwrap();
    programs.load(hook).unwrap();
    let xdp = Some(XdpSettings { members: Vec::new(), longest_frame: u16::MAX, hears_unfinished_checksums: false });
    let port = TranslatorPort {
        mac: MacAddress([0; 6]),
        translates: true,
        answers_arp: false,
        xdp,
        limits: Default::default(),
    };
    for index in [1, out] {
        programs.ports.as_mut().unwrap().set(index, Some(&port), &|_| true).unwrap();
    }
    if !matches!(hook, Hook::Tun) {
        maps.index_hosts().unwrap();
    }
    let (maps, tally) = (RefCell::new(maps), RefCell::new(Tally::default()));
    property::check(120, any_case(), |(config, mappings, packets)| {
        let (mut maps, mut tally) = (maps.borrow_mut(), tally.borrow_mut());
        maps.set_config(&config, tun).unwrap();
        for old in maps.mappings().unwrap() {
            maps.remove(old.ipv4).unwrap();
        }
        maps.mapped_bits.clear();
        for new in &mappings {
            maps.put(*new, None).unwrap();
        }
        for packet in packets {
            let Some(frame) = run(&programs, hook, &packet) else { continue };
            let translator = Translator { config: &config, mappings: &mappings, mtu_to: &|_| None };
            let (translated, from_rust) = (&frame[14..], reference(translator, hook, &packet, &frame[14..]));
            // Of several fragments, a test run shows the last. A short frame keeps its padding.
            let expected = from_rust.packets.last().unwrap();
            let length =
                if packet.len() <= 46 && !matches!(hook, Hook::Tun) { expected.len() } else { translated.len() };
            assert_eq!(expected, &translated[..length], "{:02x?}", &packet[..packet.len().min(64)]);
            if !matches!(hook, Hook::Tun) {
                assert_eq!((&frame[..6], from_rust.packets.len()), (&[2, 0, 0, 0, 0, 1][..], 1));
                assert_eq!(frame[12..14], if translated[0] >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xdd] });
            }
            tally.taken += 1;
            tally.hairpinned += usize::from(from_rust.is_hairpinned);
            tally.fragmented += usize::from(from_rust.packets.len() > 1);
            tally.fragments += usize::from(!Datagram::parse(&packet).unwrap().is_whole());
        }
    });
    tally.into_inner()
}

#[derive(Debug, Default)]
struct Tally {
    taken: usize,
    hairpinned: usize,
    fragments: usize,
    fragmented: usize,
}

#[test]
fn the_program_on_the_tun_gives_the_same_bytes() {
    let tally = std::thread::spawn(|| check_hook(Hook::Tun)).join().unwrap();
    assert!(tally.taken > 5000 && tally.hairpinned.min(tally.fragments).min(tally.fragmented) > 100, "{tally:?}");
}

#[test]
fn the_fast_paths_give_the_same_bytes() {
    for hook in [Hook::Tc, Hook::Xdp] {
        let tally = std::thread::spawn(move || check_hook(hook)).join().unwrap();
        assert!(tally.taken > 3000 && tally.hairpinned > 50 && tally.fragments == 0, "{tally:?}");
    }
}

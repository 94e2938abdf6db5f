//! The eBPF program, run by the real kernel, against the Rust path: the same bytes for every packet
//! that the program takes, and not a byte changed in those that it passes on.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use aya::programs::{TestRun, TestRunOptions};
use fastrand::Rng;
use ipnet::{Ipv4Net, Ipv6Net};

use super::translate::Context;
use super::{Translator, address, datapath};
use crate::kernel::model::{Mapping, TranslatorConfig};
use crate::net::{Datagram, Fragment};

const SEEDS: std::ops::Range<u64> = 0..60;
const PACKETS_PER_SEED: usize = 500;
const TC_ACT_OK: u32 = 0;
const TC_ACT_REDIRECT: u32 = 7;

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn config(rng: &mut Rng) -> TranslatorConfig {
    let length = pick(rng, &[32, 40, 48, 56, 64, 96]);
    TranslatorConfig {
        prefix: Ipv6Net::new("2001:db8:a1b2:c3d4:e5:f607::".parse().unwrap(), length).unwrap().trunc(),
        icmp_source: Ipv4Addr::new(192, 0, 2, 254),
        lowest_ipv6_mtu: pick(rng, &[1280, 1400, 9000]),
        errors_per_second: 0,
        hairpinning: rng.bool(),
        only_global: rng.u8(..4) == 0,
        drop_zero_udp_checksum: rng.bool(),
    }
}

/// Near the edges of the special ranges as often as not.
fn ipv4_address(rng: &mut Rng) -> Ipv4Addr {
    let special =
        [0x0000_0000, 0x0a00_0000, 0x6440_0000, 0x7f00_0000, 0xa9fe_0000, 0xac10_0000, 0xc000_0000, 0xc000_0200];
    let more = [0xc058_6300, 0xc0a8_0000, 0xc612_0000, 0xc633_6400, 0xcb00_7100, 0xe000_0000u32];
    let near = pick(rng, &[special.as_slice(), &more].concat()).wrapping_add((rng.i32(..) >> rng.u32(6..32)) as u32);
    if rng.bool() { near } else { rng.u32(..) }.into()
}

fn mapping(rng: &mut Rng) -> Mapping {
    let host_bits = if rng.bool() { 0 } else { rng.u8(0..=24) };
    let spare_bits = if rng.bool() { 0 } else { rng.u8(0..=112 - host_bits) };
    let ipv6 = Ipv6Addr::from_bits(0x3fff << 112 | rng.u128(..) >> 16);
    Mapping {
        ipv4: Ipv4Net::new(ipv4_address(rng), 32 - host_bits).unwrap().trunc(),
        ipv6: Ipv6Net::new(ipv6, 128 - host_bits - spare_bits).unwrap().trunc(),
    }
}

fn address(rng: &mut Rng, is_ipv4: bool, config: &TranslatorConfig, mappings: &[Mapping]) -> IpAddr {
    let Mapping { ipv4, ipv6 } = pick(rng, mappings);
    let ipv4 =
        if rng.bool() { ipv4.addr() | (ipv4.hostmask() & Ipv4Addr::from(rng.u32(..))) } else { ipv4_address(rng) };
    let noise = Ipv6Addr::from(rng.u128(..));
    match rng.u8(..12) {
        _ if is_ipv4 => ipv4.into(),
        0 => pick(rng, &["::", "::1", "fe80::1", "ff02::1", "2001:db9::1"]).parse().unwrap(),
        1 => (config.prefix.addr() | (config.prefix.hostmask() & noise)).into(),
        2..7 => address::embed(config.prefix, ipv4).into(),
        _ => (ipv6.addr() | (ipv6.hostmask() & noise)).into(),
    }
}

fn packet(rng: &mut Rng, config: &TranslatorConfig, mappings: &[Mapping]) -> Vec<u8> {
    let is_ipv4 = rng.bool();
    let [source, destination] = [(); 2].map(|()| address(rng, is_ipv4, config, mappings));
    let odd_protocol = rng.u8(..=140);
    let protocol = pick(rng, &[6, 6, 17, 17, 1, 58, odd_protocol]);
    let lengths = [rng.usize(..40), rng.usize(1236..1245), rng.usize(1356..1365), rng.usize(..3000)];
    let mut payload = vec![0; pick(rng, &lengths)];
    if rng.u8(..16) > 0 {
        rng.fill(&mut payload);
    }
    if let Some(kind) = payload.first_mut().filter(|_| matches!(protocol, 1 | 58)) {
        *kind = pick(rng, &[0, 8, 128, 129, 3]);
    }
    let mut bytes = Datagram {
        traffic_class: rng.u8(..),
        ttl: pick(rng, &[1, 64, 254, 255]),
        identification: rng.u16(..).into(),
        dont_fragment: is_ipv4 && rng.bool(),
        fragment: (rng.u8(..20) == 0).then(|| Fragment { offset: 8 * rng.usize(..2), more: rng.bool() }),
        ..Datagram::new(source, destination, protocol, payload)
    }
    .to_bytes();
    if !is_ipv4 {
        rng.fill(&mut bytes[2..4]);
    }
    if rng.u8(..20) == 0 {
        bytes[rng.usize(1..10)] ^= 1 << rng.u8(..8);
    }
    bytes
}

#[test]
fn both_paths_give_the_same_bytes() {
    let (mut ebpf, mut maps) = datapath::load(100, 14).expect("this test needs root, to load eBPF");
    let program = datapath::classifier(&mut ebpf).unwrap();
    let (mut taken, mut hairpinned) = (0, 0);
    for seed in SEEDS {
        let rng = &mut Rng::with_seed(seed);
        let config = config(rng);
        maps.set_config(&config).unwrap();
        maps.mappings().unwrap().into_iter().for_each(|old| maps.remove(old.ipv4).unwrap());
        let mut mappings: Vec<Mapping> = Vec::new();
        for new in std::iter::repeat_with(|| mapping(rng)).take(8) {
            if mappings.iter().all(|other| other.ipv4 != new.ipv4 && other.ipv6 != new.ipv6) {
                maps.put(new, maps.exact_ipv4(new.ipv4)).unwrap();
                mappings.push(new);
            }
        }

        for _ in 0..PACKETS_PER_SEED {
            let packet = packet(rng, &config, &mappings);
            let ether_type = if packet[0] >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xdd] };
            let frame = [&[2; 12][..], &ether_type, &packet].concat();
            let mut buffer = [0; 4096];
            let ran = program
                .test_run(TestRunOptions {
                    data_in: Some(&frame),
                    data_out: Some(&mut buffer),
                    ..TestRunOptions::new()
                })
                .unwrap();
            let from_kernel = &buffer[14..ran.data_size_out as usize];
            if ran.return_value == TC_ACT_OK {
                assert_eq!(from_kernel, packet, "seed {seed}");
                continue;
            }
            assert_eq!(ran.return_value, TC_ACT_REDIRECT, "seed {seed}");
            // The identification is random, so the Rust path is given the program's choice.
            let context =
                Context { identification: u16::from_be_bytes([from_kernel[4], from_kernel[5]]), icmp_length: None };
            let from_rust = Translator { config: &config, mappings: &mappings }
                .translate(&Datagram::parse(&packet).unwrap(), context);
            let from_rust = from_rust.unwrap_or_else(|why| panic!("seed {seed}: Rust drops as {why} {packet:02x?}"));
            assert_eq!(from_rust.packets, [from_kernel], "seed {seed}: {:02x?}", &packet[..packet.len().min(64)]);
            (taken, hairpinned) = (taken + 1, hairpinned + usize::from(from_rust.is_hairpinned));
        }
    }
    assert!(taken > 5000 && hairpinned > 100, "the program took only {taken} packets, {hairpinned} of them hairpinned");
}

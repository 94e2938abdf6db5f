//! RFC 7915, 6052, 6791 and 7757, clause by clause. Packets are built and read byte by byte here,
//! with none of the code under test.

mod addresses;
mod headers;
mod icmp;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use crate::kernel::model::{Mapping, TranslatorConfig};
use crate::subsystems::siit::Translator;
use crate::subsystems::siit::counters::Dropped;
use crate::subsystems::siit::slow_path::Engine;

const CLIENT: &str = "203.0.113.2";
const SERVER: &str = "192.0.2.1";
const CLIENT_6: &str = "2001:db8:64::cb00:7102";
const SERVER_6: &str = "2001:db8:200::1";
const IDENTIFICATION: u16 = 0x7777;

struct Lab {
    config: TranslatorConfig,
    mappings: Vec<Mapping>,
    /// The MTUs of the node's own links, for IPv4 and for IPv6.
    links: [Option<u32>; 2],
    engine: Engine,
}

fn mapping(ipv4: &str, ipv6: &str) -> Mapping {
    Mapping { ipv4: ipv4.parse().unwrap(), ipv6: ipv6.parse().unwrap() }
}

impl Lab {
    fn new() -> Self {
        Self::with(serde_json::json!({"prefix": "2001:db8:64::/96", "icmpSource": "192.0.2.254"}))
    }

    fn with(spec: serde_json::Value) -> Self {
        let config = TranslatorConfig::from(&serde_json::from_value::<crate::api::TranslatorSpec>(spec).unwrap());
        let mappings =
            vec![mapping("192.0.2.1/32", "2001:db8:200::1/128"), mapping("192.0.2.2/32", "2001:db8:200::2/128")];
        Self { config, mappings, links: [None; 2], engine: Engine::default() }
    }

    fn translator(&self) -> Translator<'_> {
        Translator { config: &self.config, mappings: &self.mappings, mtu_to: &|_| None }
    }

    fn send(&mut self, packet: &[u8]) -> Vec<Vec<u8>> {
        self.engine.handle(
            Translator {
                config: &self.config,
                mappings: &self.mappings,
                mtu_to: &|address| self.links[usize::from(address.is_ipv6())],
            },
            packet,
            IDENTIFICATION,
            Instant::now(),
        )
    }

    #[track_caller]
    fn one(&mut self, packet: &[u8]) -> Vec<u8> {
        let [translated] = self.send(packet).try_into().unwrap();
        assert!(self.engine.counters.drops.is_empty(), "{:?}", self.engine.counters.drops);
        translated
    }

    /// Asserts that the packet is dropped for this reason, and returns the error for its sender.
    #[track_caller]
    fn drops(&mut self, packet: &[u8], why: Dropped) -> Option<Vec<u8>> {
        let mut output = self.send(packet);
        assert_eq!(Vec::from_iter(std::mem::take(&mut self.engine.counters.drops)), [(why, 1)]);
        output.pop()
    }
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u64 = bytes.chunks(2).map(|pair| u64::from(pair[0]) * 256 + u64::from(*pair.get(1).unwrap_or(&0))).sum();
    (((0xffff - sum % 0xffff) % 0xffff) as u16).to_be_bytes()
}

fn octets(address: &str) -> Vec<u8> {
    address
        .parse::<Ipv4Addr>()
        .map_or_else(|_| address.parse::<Ipv6Addr>().unwrap().octets().to_vec(), |address| address.octets().to_vec())
}

/// A packet to be built. Its addresses decide its family.
#[derive(Clone)]
struct Packet {
    source: &'static str,
    destination: &'static str,
    protocol: u8,
    payload: Vec<u8>,
    class: u8,
    ttl: u8,
    identification: u16,
    /// IPv4's flags and fragment offset.
    flags: u16,
    /// IPv4 options, or IPv6 extension headers with the type of the first.
    options: (u8, Vec<u8>),
}

impl Packet {
    /// With the checksum in `payload` filled in, if its protocol has one.
    fn new(source: &'static str, destination: &'static str, protocol: u8, mut payload: Vec<u8>) -> Self {
        let place = match protocol {
            1 | 58 => Some(2),
            6 => Some(16),
            17 | 33 | 136 => Some(6),
            _ => None,
        };
        if let Some(place) = place {
            let pseudo =
                [octets(source), octets(destination), vec![0, protocol], (payload.len() as u16).to_be_bytes().to_vec()]
                    .concat();
            payload[place..place + 2].fill(0);
            let sum = checksum(&[if protocol == 1 { &[] } else { pseudo.as_slice() }, &payload].concat());
            payload[place..place + 2].copy_from_slice(&sum);
        }
        Self {
            source,
            destination,
            protocol,
            payload,
            class: 0,
            ttl: 60,
            identification: 0,
            flags: 0,
            options: (protocol, Vec::new()),
        }
    }

    fn udp(source: &'static str, destination: &'static str, length: usize) -> Self {
        let header = [[0x30, 0x39], [0, 53], (length as u16).to_be_bytes(), [0, 0]].concat();
        Self::new(source, destination, 17, header.into_iter().chain((0..=250).cycle()).take(length).collect())
    }

    fn icmp(source: &'static str, destination: &'static str, [kind, code]: [u8; 2], rest: u32, body: &[u8]) -> Self {
        Self::new(
            source,
            destination,
            if source.contains(':') { 58 } else { 1 },
            [&[kind, code, 0, 0], &rest.to_be_bytes(), body].concat(),
        )
    }

    /// As the translator sends it on: one hop given back, and for IPv4 an identification of its own.
    fn sent_on(self) -> Self {
        Self { ttl: 61, identification: IDENTIFICATION, ..self }
    }

    /// A piece of the payload, as a fragment.
    fn piece(&self, range: std::ops::Range<usize>, identification: u32) -> Self {
        let (offset, more) = (range.start as u16, u16::from(range.end < self.payload.len()));
        let header = [&[self.protocol, 0][..], &(offset | more).to_be_bytes(), &identification.to_be_bytes()].concat();
        let options = (44, if self.source.contains(':') { header } else { Vec::new() });
        Self {
            payload: self.payload[range].to_vec(),
            flags: (more << 13) | (offset / 8),
            identification: identification as u16,
            options,
            ..self.clone()
        }
    }

    fn bytes(&self) -> Vec<u8> {
        let (addresses, (next, options)) = ([octets(self.source), octets(self.destination)].concat(), &self.options);
        let length = (options.len() + self.payload.len()) as u16;
        if addresses.len() == 32 {
            let start =
                [[0x60 | self.class >> 4, self.class << 4], [0, 0], length.to_be_bytes(), [*next, self.ttl]].concat();
            return [start, addresses, options.clone(), self.payload.clone()].concat();
        }
        let words = [
            [0x45 + options.len() as u8 / 4, self.class],
            (20 + length).to_be_bytes(),
            self.identification.to_be_bytes(),
            self.flags.to_be_bytes(),
        ];
        let mut header = [words.concat(), vec![self.ttl, self.protocol, 0, 0], addresses, options.clone()].concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        [header, self.payload.clone()].concat()
    }
}

//! Sending hand-made frames to the node, and seeing where and how they come out.

use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{LinkAddr, MsgFlags, recvfrom, sendto};
use socket2::{Domain, Protocol, Socket, Type};

use super::network::{Network, REMOTE, node_mac};
use crate::lab::{CLOSED_PORT, OPEN_PORT};

/// In place of a link: a socket on the node itself.
pub const NODE: &str = "node";
/// For one try. The caller goes on trying.
const WAIT: Duration = Duration::from_millis(100);
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const MPLS: u16 = 0x8847;

#[derive(Clone, Debug, PartialEq)]
pub enum Outer {
    None,
    Label(u32),
    /// Those still to visit.
    Segments(Vec<String>),
}

/// A UDP datagram, and the way that it must take.
#[derive(Clone, Debug)]
pub struct Probe {
    entry: (&'static str, Outer),
    source: IpAddr,
    destination: IpAddr,
    exit: (&'static str, Outer),
    source_after: Option<IpAddr>,
}

impl Probe {
    pub fn new(link: &'static str, source: &str, destination: &str) -> Self {
        let [source, destination] = [source, destination].map(|address| address.parse().unwrap());
        Self { entry: (link, Outer::None), source, destination, exit: (NODE, Outer::None), source_after: None }
    }

    pub fn wrapped(self, outer: Outer) -> Self {
        Self { entry: (self.entry.0, outer), ..self }
    }

    pub fn leaves_by(self, link: &'static str, outer: Outer) -> Self {
        Self { exit: (link, outer), ..self }
    }

    pub fn seen_from(self, source: &str) -> Self {
        Self { source_after: source.parse().ok(), ..self }
    }

    /// What only passes through under its wrapping is none of the firewall's business.
    fn is_routed(&self) -> bool {
        self.entry.1 == Outer::None || self.exit.1 == Outer::None
    }

    fn frame(&self, source_port: u16, port: u16, token: &[u8]) -> Vec<u8> {
        let addresses = [octets(self.source), octets(self.destination)].concat();
        let length = (8 + token.len() as u16).to_be_bytes();
        let udp = |checksum: [u8; 2]| {
            [&source_port.to_be_bytes()[..], &port.to_be_bytes(), &length, &checksum, token].concat()
        };
        let udp = udp(checksum(&[&addresses[..], &[0, 17], &length, &udp([0; 2])].concat()));
        let (kind, packet) =
            if self.source.is_ipv4() { (IPV4, ipv4(&addresses, &udp)) } else { (IPV6, ipv6(&addresses, 17, &udp)) };
        let (kind, packet) = match &self.entry.1 {
            Outer::None => (kind, packet),
            Outer::Label(label) => (MPLS, [&(label << 12 | 0x140).to_be_bytes()[..], &packet].concat()),
            Outer::Segments(segments) => {
                let (last, inner) = (segments.len() as u8 - 1, if kind == IPV4 { 4 } else { 41 });
                let list = Vec::from_iter(segments.iter().rev().flat_map(|segment| segment_octets(segment)));
                let routing = [&[inner, 2 * last + 2, 4, last, last, 0, 0, 0], &list[..], &packet].concat();
                (IPV6, ipv6(&[segment_octets(REMOTE[1]), segment_octets(&segments[0])].concat(), 43, &routing))
            }
        };
        [&node_mac(self.entry.0)[..], &[2, 0, 0, 0, 0, 0xff], &kind.to_be_bytes(), &packet].concat()
    }

    /// Whether a frame that ends with its token is wrapped as promised.
    fn fits(&self, frame: &[u8]) -> bool {
        let (kind, packet) = (u16::from_be_bytes([frame[12], frame[13]]), &frame[14..]);
        match &self.exit.1 {
            Outer::None if kind == IPV4 => {
                packet[9] == 17 && self.source_after.is_none_or(|source| packet[12..16] == octets(source))
            }
            Outer::None => kind == IPV6 && packet[6] == 17,
            Outer::Label(label) => kind == MPLS && u32::from_be_bytes(packet[..4].try_into().unwrap()) >> 12 == *label,
            Outer::Segments(segments) => {
                kind == IPV6 && packet[6] == 43 && packet[24..40] == segment_octets(&segments[0])
            }
        }
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn segment_octets(segment: &str) -> [u8; 16] {
    segment.parse::<Ipv6Addr>().unwrap().octets()
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let sum: u32 = bytes.chunks(2).map(|pair| u32::from(u16::from_be_bytes([pair[0], pair[1]]))).sum();
    (0xffff - (sum % 0xffff) as u16).to_be_bytes()
}

fn ipv4(addresses: &[u8], udp: &[u8]) -> Vec<u8> {
    let header = |checksum: [u8; 2]| {
        [&[0x45, 0][..], &(20 + udp.len() as u16).to_be_bytes(), &[0, 0, 0x40, 0, 64, 17], &checksum, addresses]
            .concat()
    };
    [&header(checksum(&header([0; 2]))), udp].concat()
}

fn ipv6(addresses: &[u8], next_header: u8, payload: &[u8]) -> Vec<u8> {
    [&[0x60, 0, 0, 0][..], &(payload.len() as u16).to_be_bytes(), &[next_header, 64], addresses, payload].concat()
}

/// All of `far`'s links, and two ports of the node.
pub struct Wire {
    frames: Socket,
    ports: [UdpSocket; 2],
    sent: u16,
}

impl Wire {
    pub fn open(net: &Network) -> Self {
        let all = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let frames = net.far.enter(|| Socket::new(Domain::PACKET, Type::RAW, Some(all)).unwrap());
        frames.set_read_timeout(Some(Duration::from_millis(1))).unwrap();
        let ports = [OPEN_PORT, CLOSED_PORT].map(|port| net.node.enter(|| UdpSocket::bind(("::", port)).unwrap()));
        ports.iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
        Self { frames, ports, sent: 0 }
    }

    /// Whether the probe came out as promised. It is an error if its twin for the firewall's closed port did.
    pub fn carries(&mut self, probe: &Probe, net: &Network) -> Result<bool, String> {
        self.sent += 1;
        let [open, closed] = ["open", "shut"].map(|port| format!("{port}{:04x}", self.sent).into_bytes());
        let (entry, exit) = net.far.enter(|| {
            let link = getifaddrs().unwrap().find_map(|found| {
                found.address?.as_link_addr().copied().filter(|_| found.interface_name == probe.entry.0)
            });
            (link.unwrap(), if_nametoindex(probe.exit.0).ok())
        });
        // Each try is a flow of its own, so that conntrack's memory of the last does not count.
        for (port, token) in [(CLOSED_PORT, &closed), (OPEN_PORT, &open)] {
            sendto(self.frames.as_raw_fd(), &probe.frame(10_000 + self.sent, port, token), &entry, MsgFlags::empty())
                .unwrap();
        }
        let (started, mut buffer) = (Instant::now(), [0; 2048]);
        while started.elapsed() < WAIT {
            let mut arrived = Vec::new();
            while let Ok((length, Some(from))) = recvfrom::<LinkAddr>(self.frames.as_raw_fd(), &mut buffer) {
                let frame = &buffer[..length];
                if Some(from.ifindex() as u32) == exit
                    && (frame.ends_with(&open) || frame.ends_with(&closed))
                    && probe.fits(frame)
                {
                    arrived.push(frame[length - open.len()..].to_vec());
                }
            }
            for socket in &self.ports {
                while let Ok(length) = socket.recv(&mut buffer) {
                    arrived.extend((probe.exit.0 == NODE).then(|| buffer[..length].to_vec()));
                }
            }
            if arrived.contains(&closed) && net.has_firewall.get() && probe.is_routed() {
                return Err(format!("the firewall did not stop {probe:?}"));
            }
            if arrived.contains(&open) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

//! The UDP sockets that BFD runs over.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZero;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::wire::Packet;

pub const SINGLE_HOP_PORT: u16 = 3784;
pub const MULTIHOP_PORT: u16 = 4784;
/// CS6, so that BFD does not queue behind the traffic that it guards.
const NETWORK_CONTROL: u32 = 0xc0;

pub struct Receiver {
    socket: Socket,
    pub port: u16,
    /// The index of the one device that it hears.
    pub device: Option<u32>,
}

impl Receiver {
    pub fn open(port: u16) -> io::Result<Self> {
        Self::bind(port, None)
    }

    /// A second one on this port, for one device. Only such a socket hears a device that is in a VRF.
    pub fn beside(&self, device: u32) -> io::Result<Self> {
        // The port is shared only for this moment, so that another BFD program is refused and cannot take our packets.
        self.socket.set_reuse_address(true)?;
        let bound = Self::bind(self.port, Some(device));
        self.socket.set_reuse_address(false)?;
        bound
    }

    fn bind(port: u16, device: Option<u32>) -> io::Result<Self> {
        let open = |domain: Domain| Socket::new(domain, Type::DGRAM.nonblocking(), None);
        let (socket, any): (Socket, IpAddr) = match open(Domain::IPV6) {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {
                (open(Domain::IPV4)?, Ipv4Addr::UNSPECIFIED.into())
            }
            socket => (socket?, Ipv6Addr::UNSPECIFIED.into()),
        };
        if any.is_ipv6() {
            socket.set_only_v6(false)?;
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        }
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        // Room for a packet from each of thousands of peers at once. Without the right to have it, the default serves.
        _ = setsockopt(&socket, sockopt::RcvBufForce, &(8 << 20));
        socket.bind_device_by_index_v6(device.and_then(NonZero::new))?;
        socket.set_reuse_address(device.is_some())?;
        socket.bind(&SocketAddr::from((any, port)).into())?;
        socket.set_reuse_address(false)?;
        Ok(Self { socket, port, device })
    }

    /// The next datagram, as its source, and the packet if it is one that counts.
    pub fn receive(&self) -> Option<(IpAddr, Option<Packet>)> {
        let (mut bytes, mut control) = ([0; 64], [0; 64]);
        let mut buffers = [IoSliceMut::new(&mut bytes)];
        let received =
            recvmsg::<SockaddrStorage>(self.socket.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::empty())
                .ok()?;
        let ttl = received.cmsgs().into_iter().flatten().find_map(|message| match message {
            ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => Some(ttl),
            _ => None,
        });
        let (source, length) = (address_of(received.address)?.to_canonical(), received.bytes);
        let counts = self.port == MULTIHOP_PORT || ttl == Some(255);
        Some((source, bytes.get(..length).filter(|_| counts).and_then(Packet::decode)))
    }
}

impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// RFC 5881 wants a source port from 49152, and a TTL of 255.
pub fn sender(local: IpAddr, device: Option<u32>) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address((local, 0).into()), Type::DGRAM.nonblocking(), None)?;
    socket.bind_device_by_index_v6(device.and_then(NonZero::new))?;
    let bind = || socket.bind(&SocketAddr::from((local, fastrand::u16(49152..))).into());
    (0..32).fold(bind(), |outcome, _| outcome.or_else(|_| bind()))?;
    match local {
        IpAddr::V4(_) => socket.set_ttl_v4(255).and(socket.set_tos_v4(NETWORK_CONTROL))?,
        IpAddr::V6(_) => socket.set_unicast_hops_v6(255).and(socket.set_tclass_v6(NETWORK_CONTROL))?,
    }
    // Packets that wait for a dead neighbour's address count against this, and must not block the living.
    _ = setsockopt(&socket, sockopt::SndBufForce, &(8 << 20));
    Ok(socket.into())
}

fn address_of(socket: Option<SockaddrStorage>) -> Option<IpAddr> {
    let ipv4 = socket?.as_sockaddr_in().map(|ipv4| ipv4.ip().into());
    ipv4.or(socket?.as_sockaddr_in6().map(|ipv6| ipv6.ip().into()))
}

pub fn is_on_link(peer: IpAddr) -> bool {
    let subnet = |found: nix::ifaddrs::InterfaceAddress| {
        ipnet::IpNet::with_netmask(address_of(found.address)?, address_of(found.netmask)?).ok()
    };
    nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(subnet).any(|subnet| subnet.contains(&peer))
}

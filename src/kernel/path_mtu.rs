//! The MTU of the route to an address, for a thread that has no [`super::Kernel`].

use std::net::{IpAddr, SocketAddr};

use nix::sys::socket::{getsockopt, sockopt};
use nix::{getsockopt_impl, sockopt_impl};
use socket2::{Domain, Socket, Type};

sockopt_impl!(Ipv6Mtu, GetOnly, libc::IPPROTO_IPV6, libc::IPV6_MTU, libc::c_int);

/// Connecting a UDP socket looks the route up, and sends nothing.
pub fn path_mtu(address: IpAddr) -> Option<u32> {
    let target = SocketAddr::new(address, 9);
    let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None).ok()?;
    socket.connect(&target.into()).ok()?;
    let mtu = if address.is_ipv4() { getsockopt(&socket, sockopt::IpMtu) } else { getsockopt(&socket, Ipv6Mtu) };
    mtu.ok()?.try_into().ok()
}

//! TCP sockets with the options that BGP needs.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::num::NonZero;
use std::os::fd::{AsFd, AsRawFd};

use ipnet::IpNet;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::config::{Link, Password};
use crate::net::ScopedAddress;

/// Deep enough for a reflector's clients to all come back at once. `net.core.somaxconn` caps it.
const BACKLOG: i32 = 16_384;
const INTERNETWORK_CONTROL: u32 = 0xc0;
const TCP_MD5SIG_EXT: libc::c_int = 32;
const TCP_MD5SIG_FLAG_PREFIX: u8 = 1;
const IPV6_MINHOPCOUNT: libc::c_int = 73;

pub fn socket_address(ScopedAddress { address, scope }: ScopedAddress, port: u16) -> SocketAddr {
    match address {
        IpAddr::V4(_) => (address, port).into(),
        IpAddr::V6(address) => SocketAddrV6::new(address, port, 0, scope).into(),
    }
}

pub fn scoped_address(socket: SocketAddr) -> ScopedAddress {
    ScopedAddress {
        address: socket.ip(),
        scope: if let SocketAddr::V6(socket) = socket { socket.scope_id() } else { 0 },
    }
}

/// A socket that does not accept anyone until [`listen`], and until then is in no other program's way.
pub fn bind(address: SocketAddr, vrf: Option<u32>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind_device_by_index_v4(vrf.and_then(NonZero::new))?;
    // The address may come later.
    socket.set_freebind_v4(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    // The peer is not known before the handshake, and one with TTL security takes no other answer.
    tune(&socket, address.ip(), 255, 0)?;
    set_option(&socket, libc::IPPROTO_TCP, libc::TCP_SAVE_SYN, &1_i32.to_ne_bytes())?;
    socket.bind(&address.into())?;
    Ok(socket)
}

pub fn listen(socket: &Socket) -> io::Result<TcpListener> {
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.try_clone()?.into())
}

pub async fn dial(peer: ScopedAddress, link: &Link, vrf: Option<u32>) -> io::Result<TcpStream> {
    let socket = if peer.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    SockRef::from(&socket).bind_device_by_index_v4(NonZero::new(peer.scope).or(vrf.and_then(NonZero::new)))?;
    link.source.map_or(Ok(()), |address| socket.bind(socket_address(ScopedAddress { address, ..peer }, 0)))?;
    if let Password::Key(key) = &link.password {
        set_password(&socket, peer.address.into(), key.expose())?;
    }
    tune(&socket, peer.address, link.ttl, link.min_ttl)?;
    socket.connect(socket_address(peer, link.dial_port.unwrap_or_default())).await
}

pub fn tune(socket: &impl AsFd, peer: IpAddr, ttl: u8, min_ttl: u8) -> io::Result<()> {
    let (socket, min_ttl) = (SockRef::from(socket), i32::from(min_ttl).to_ne_bytes());
    socket.set_tcp_nodelay(true)?;
    if peer.is_ipv4() {
        socket.set_ttl_v4(ttl.into()).and(socket.set_tos_v4(INTERNETWORK_CONTROL))?;
        set_option(&*socket, libc::IPPROTO_IP, libc::IP_MINTTL, &min_ttl)
    } else {
        socket.set_unicast_hops_v6(ttl.into()).and(socket.set_tclass_v6(INTERNETWORK_CONTROL))?;
        set_option(&*socket, libc::IPPROTO_IPV6, IPV6_MINHOPCOUNT, &min_ttl)
    }
}

/// The TTL of the SYN that opened an accepted connection. One that a SYN cookie let in has none.
pub fn ttl_of_syn(socket: &impl AsRawFd) -> Option<u8> {
    let mut headers = [0u8; 512];
    let mut length = headers.len() as libc::socklen_t;
    // SAFETY: no library wraps this option. The kernel writes at most `length` bytes, the size of `headers`.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_SAVED_SYN,
            headers.as_mut_ptr().cast(),
            &raw mut length,
        )
    };
    (result == 0 && length > 0).then(|| headers[if headers[0] >> 4 == 4 { 8 } else { 7 }])
}

/// Makes the kernel sign and check every segment to and from `peers` (RFC 2385). An empty key stops that.
pub fn set_password(socket: &impl AsRawFd, peers: IpNet, key: &[u8]) -> io::Result<()> {
    // `struct tcp_md5sig`: an address in 128 bytes, flags, prefix length, key length, a device, and the key.
    let mut option = [0u8; 216];
    option[..2]
        .copy_from_slice(&(if peers.addr().is_ipv6() { libc::AF_INET6 } else { libc::AF_INET } as u16).to_ne_bytes());
    match peers.addr() {
        IpAddr::V4(address) => option[4..8].copy_from_slice(&address.octets()),
        IpAddr::V6(address) => option[8..24].copy_from_slice(&address.octets()),
    }
    option[128..130].copy_from_slice(&[TCP_MD5SIG_FLAG_PREFIX, peers.prefix_len()]);
    option[130..132].copy_from_slice(&(key.len() as u16).to_ne_bytes());
    option.get_mut(136..136 + key.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(key);
    set_option(socket, libc::IPPROTO_TCP, TCP_MD5SIG_EXT, &option)
}

fn set_option(socket: &impl AsRawFd, level: libc::c_int, name: libc::c_int, value: &[u8]) -> io::Result<()> {
    // SAFETY: no library wraps these options. The kernel only reads `value`, and is given its size.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, value.as_ptr().cast(), value.len() as libc::socklen_t)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

//! TCP sockets with the options that BGP needs.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use ipnet::IpNet;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::config::{Link, Password};

/// Deep enough for a reflector's clients to all come back at once. `net.core.somaxconn` caps it.
const BACKLOG: i32 = 16_384;
const INTERNETWORK_CONTROL: u32 = 0xc0;
const TCP_MD5SIG_EXT: libc::c_int = 32;
const TCP_MD5SIG_FLAG_PREFIX: u8 = 1;

/// A socket for both families, which does not accept anyone until [`listen`].
pub fn bind(port: u16) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV6, Type::STREAM.nonblocking(), None)?;
    socket.set_only_v6(false)?;
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
    Ok(socket)
}

pub fn listen(socket: &Socket) -> io::Result<TcpListener> {
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.try_clone()?.into())
}

pub async fn dial(address: IpAddr, link: &Link) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    link.source.map_or(Ok(()), |source| socket.bind((source, 0).into()))?;
    if let Password::Key(key) = &link.password {
        set_password(&socket, address.is_ipv6(), address.into(), key.expose())?;
    }
    tune(&socket, address, link.ttl)?;
    socket.connect((address, link.dial_port.unwrap_or_default()).into()).await
}

pub fn tune(socket: &impl AsFd, peer: IpAddr, ttl: u8) -> io::Result<()> {
    let socket = SockRef::from(socket);
    socket.set_tcp_nodelay(true)?;
    match peer {
        IpAddr::V4(_) => socket.set_ttl_v4(ttl.into()).and(socket.set_tos_v4(INTERNETWORK_CONTROL)),
        IpAddr::V6(_) => socket.set_unicast_hops_v6(ttl.into()).and(socket.set_tclass_v6(INTERNETWORK_CONTROL)),
    }
}

/// Makes the kernel sign and check every segment to and from `peers` (RFC 2385). An empty key stops that.
pub fn set_password(socket: &impl AsRawFd, is_ipv6_socket: bool, peers: IpNet, key: &[u8]) -> io::Result<()> {
    // `struct tcp_md5sig`: an address in 128 bytes, flags, prefix length, key length, a device, and the key.
    let mut option = [0u8; 216];
    option[..2].copy_from_slice(&(if is_ipv6_socket { libc::AF_INET6 } else { libc::AF_INET } as u16).to_ne_bytes());
    match peers.addr() {
        IpAddr::V4(address) if !is_ipv6_socket => option[4..8].copy_from_slice(&address.octets()),
        IpAddr::V4(address) => option[8..24].copy_from_slice(&address.to_ipv6_mapped().octets()),
        IpAddr::V6(address) => option[8..24].copy_from_slice(&address.octets()),
    }
    option[128..130].copy_from_slice(&[TCP_MD5SIG_FLAG_PREFIX, peers.prefix_len()]);
    option[130..132].copy_from_slice(&(key.len() as u16).to_ne_bytes());
    option.get_mut(136..136 + key.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(key);
    // SAFETY: no library wraps this option. The kernel only reads `option`, and is given its size.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            TCP_MD5SIG_EXT,
            option.as_ptr().cast(),
            option.len() as libc::socklen_t,
        )
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

//! Asking a peer's kernel whether it is there.

use std::io;
use std::num::NonZero;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::net::{ScopedAddress, checksum};
use crate::subsystems::bgp::socket::socket_address;

const TIMEOUT: Duration = Duration::from_secs(1);
const ECHO_REQUEST: u8 = 8;
const ECHO_REQUEST_V6: u8 = 128;

pub(super) async fn answers(peer: ScopedAddress, vrf: Option<u32>) -> bool {
    matches!(timeout(TIMEOUT, exchange(peer, vrf)).await, Ok(Ok(())))
}

async fn exchange(peer: ScopedAddress, vrf: Option<u32>) -> io::Result<()> {
    let (kind, protocol) =
        if peer.address.is_ipv4() { (ECHO_REQUEST, Protocol::ICMPV4) } else { (ECHO_REQUEST_V6, Protocol::ICMPV6) };
    let address = socket_address(peer, 0);
    let socket = Socket::new(Domain::for_address(address), Type::RAW.nonblocking(), Some(protocol))?;
    socket.bind_device_by_index_v4(NonZero::new(peer.scope).or(vrf.and_then(NonZero::new)))?;
    socket.connect(&address.into())?;
    let (socket, token) = (UdpSocket::from_std(socket.into())?, fastrand::u128(..).to_be_bytes());
    // For IPv6 the kernel writes the checksum again.
    let mut request = [&[kind, 0, 0, 0][..], &token].concat();
    let sum = !checksum::sum(0, &request);
    request[2..4].copy_from_slice(&sum.to_be_bytes());
    socket.send(&request).await?;
    // The socket hears only this peer, and whatever brings the token back shows that it is there.
    let mut answer = [0; 128];
    loop {
        let length = socket.recv(&mut answer).await?;
        if answer[..length].ends_with(&token) {
            return Ok(());
        }
    }
}

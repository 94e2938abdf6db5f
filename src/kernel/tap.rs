//! Packet sockets, which see a device's traffic before the IP stack does.

use std::io;
use std::os::fd::AsRawFd;

use socket2::Socket;

const PACKET_IGNORE_OUTGOING: libc::c_int = 23;

fn address(device_index: u32, ether_type: i32, link_address: &[u8]) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (ether_type as u16).to_be(),
        sll_ifindex: device_index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: link_address.len().min(8) as u8,
        sll_addr: std::array::from_fn(|at| link_address.get(at).copied().unwrap_or_default()),
    }
}

fn check(outcome: isize) -> io::Result<()> {
    if outcome < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// A socket that was opened with no protocol hears nothing until this, so it can be given its filter first.
pub fn bind(socket: &Socket, device_index: u32, ether_type: i32) -> io::Result<()> {
    let address = address(device_index, ether_type, &[]);
    // SAFETY: no library builds this address. The kernel reads only the sockaddr_ll whose pointer and size it gets.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32) } as isize)
}

/// Hears every protocol, but not what is sent, because the kernel would copy each such packet before it is filtered.
pub fn bind_to_arrivals(socket: &Socket, device_index: u32) -> io::Result<()> {
    let (on, size): (libc::c_int, _) = (1, size_of::<libc::c_int>() as u32);
    // SAFETY: no library wraps this option. The kernel reads only the number whose pointer and size it gets.
    let outcome = unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, PACKET_IGNORE_OUTGOING, (&raw const on).cast(), size)
    };
    check(outcome as isize)?;
    bind(socket, device_index, libc::ETH_P_ALL)
}

/// The kernel adds the frame's header, if the device has one.
pub fn send(socket: &Socket, device_index: u32, ether_type: i32, to: &[u8], packet: &[u8]) -> io::Result<()> {
    let address = address(device_index, ether_type, to);
    let (bytes, size) = (packet.as_ptr().cast(), size_of_val(&address) as u32);
    // SAFETY: as for `bind`, and the packet's length goes with its pointer too.
    check(unsafe { libc::sendto(socket.as_raw_fd(), bytes, packet.len(), 0, (&raw const address).cast(), size) })
}

//! Packet sockets, which see a device's traffic before the IP stack does.

use std::io;
use std::os::fd::AsRawFd;

use socket2::Socket;

/// A socket that was opened with no protocol hears nothing until this, so it can be given its filter first.
pub fn bind(socket: &Socket, device_index: u32, ether_type: i32) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (ether_type as u16).to_be(),
        sll_ifindex: device_index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: no library builds this address. The kernel reads only the sockaddr_ll whose pointer and size it gets.
    let outcome = unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32) };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

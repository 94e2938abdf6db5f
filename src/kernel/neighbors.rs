//! Finding a neighbour's MAC address, for packets that bypass the kernel's routing.

use std::io;
use std::net::IpAddr;

use super::netlink::{Socket, neighbor};

pub struct Neighbors(Socket);

impl Neighbors {
    pub fn open() -> io::Result<Self> {
        Socket::open(netlink_sys::protocols::NETLINK_ROUTE).map(Self).map_err(io::Error::other)
    }

    /// Has the kernel look for the neighbour, or check on it, just as sending it a packet would.
    pub fn resolve(&mut self, device_index: u32, address: IpAddr) -> Option<Vec<u8>> {
        let cached = self.0.get(&neighbor::get(device_index, address), neighbor::decode_cached).unwrap_or_default();
        if !cached.is_settled {
            _ = self.0.send(&neighbor::solicit(device_index, address).create(true));
        }
        cached.link_address
    }
}

//! Making conntrack forget one flow.

use std::net::SocketAddrV6;

use super::Error;
use super::netlink::{Socket, conntrack};

#[derive(Default)]
pub struct Conntrack(Option<Socket>);

impl Conntrack {
    pub fn forget(&mut self, protocol: u8, source: SocketAddrV6, destination: SocketAddrV6) -> Result<(), Error> {
        let socket = self.0.take().map_or_else(|| Socket::open(netlink_sys::protocols::NETLINK_NETFILTER), Ok)?;
        self.0.insert(socket).send(&conntrack::delete(protocol, source, destination))
    }
}

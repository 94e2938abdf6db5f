//! Generic netlink. Written by hand: the library covers only rtnetlink.

use netlink_packet_core::DefaultNla;

use super::attribute::{Attributes, raw};
use super::{Error, Request, Socket};

const HEADER: usize = 4;

pub struct Family {
    socket: Socket,
    /// What this kernel calls it.
    number: u16,
}

impl Family {
    pub fn open(name: &str) -> Result<Self, Error> {
        let socket = Socket::open(netlink_sys::protocols::NETLINK_GENERIC)?;
        let mut control = Self { socket, number: libc::GENL_ID_CTRL as u16 };
        let name = raw(libc::CTRL_ATTR_FAMILY_NAME as u16, format!("{name}\0"));
        let number = control.get(libc::CTRL_CMD_GETFAMILY as u8, &[name], libc::CTRL_ATTR_FAMILY_ID as u16)?;
        Ok(Self { number: u16::from_ne_bytes(number), ..control })
    }

    fn request(&self, command: u8, attributes: &[DefaultNla]) -> Request {
        Request::with_header(self.number, &[command, 1, 0, 0], attributes)
    }

    /// One attribute of the answer.
    pub fn get<const N: usize>(
        &mut self,
        command: u8,
        attributes: &[DefaultNla],
        wanted: u16,
    ) -> Result<[u8; N], Error> {
        self.socket.get(&self.request(command, attributes), |payload| Attributes::after(HEADER, payload).array(wanted))
    }

    pub fn send(&mut self, command: u8, attributes: &[DefaultNla]) -> Result<(), Error> {
        self.socket.send(&self.request(command, attributes))
    }
}

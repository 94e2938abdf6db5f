//! Attaching XDP programs, and what decides whether a device can have one.

use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_route::link::{LinkAttribute, LinkXdp};
use rtnetlink::LinkUnspec;

use super::attribute::{Attributes, raw, u32_at};
use super::generic::Family;
use super::{Error, Request};

const LINK_HEADER: usize = 16;
const IFLA_XDP_ATTACHED: u16 = 2;
const IFLA_XDP_PROG_ID: u16 = 4;
const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const UPDATE_IF_NOEXIST: u32 = 1;
const DRV_MODE: u32 = 4;

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;

/// What a driver says that it can do.
#[derive(Clone, Copy)]
pub struct Features {
    pub redirects: bool,
    pub sends: bool,
    /// Also frames of several buffers.
    pub sends_long_frames: bool,
}

pub struct FoundLink {
    pub index: u32,
    pub kind: Vec<u8>,
    pub master: Option<u32>,
    /// The device beneath it, if that is in this namespace.
    pub lower: Option<u32>,
    /// The ID of its XDP program in any mode. Zero stands for several.
    pub program: Option<u32>,
}

pub fn features(index: u32) -> Result<Features, Error> {
    let device = raw(NETDEV_A_DEV_IFINDEX, index.to_ne_bytes());
    let bits =
        u64::from_ne_bytes(Family::open("netdev")?.get(NETDEV_CMD_DEV_GET, &[device], NETDEV_A_DEV_XDP_FEATURES)?);
    Ok(Features { redirects: bits & 3 == 3, sends: bits & 4 != 0, sends_long_frames: bits & 64 != 0 })
}

/// In the driver, and never in the generic mode, which is slower than tc. No program detaches.
pub fn put(index: u32, program: Option<BorrowedFd<'_>>, replaces_ours: bool) -> Request {
    let flags = if replaces_ours { DRV_MODE } else { DRV_MODE | UPDATE_IF_NOEXIST };
    let settings = vec![LinkXdp::Fd(program.map_or(-1, |program| program.as_raw_fd())), LinkXdp::Flags(flags)];
    Request::typed(
        libc::RTM_SETLINK,
        &LinkUnspec::new_with_index(index).append_extra_attribute(LinkAttribute::Xdp(settings)).build(),
    )
}

pub fn decode_link(payload: &[u8]) -> Option<FoundLink> {
    let attributes = Attributes::after(LINK_HEADER, payload);
    let xdp = attributes.nested(libc::IFLA_XDP);
    let id = xdp.u32(IFLA_XDP_DRV_PROG_ID).or(xdp.u32(IFLA_XDP_PROG_ID)).unwrap_or_default();
    Some(FoundLink {
        index: u32_at(payload, 4)?,
        kind: attributes.nested(libc::IFLA_LINKINFO).text(libc::IFLA_INFO_KIND).unwrap_or_default().to_vec(),
        master: attributes.u32(libc::IFLA_MASTER),
        lower: attributes.u32(libc::IFLA_LINK).filter(|_| attributes.get(libc::IFLA_LINK_NETNSID).is_none()),
        program: xdp.u8(IFLA_XDP_ATTACHED).filter(|mode| *mode != 0).map(|_| id),
    })
}

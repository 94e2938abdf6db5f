//! Traffic control messages: the clsact qdisc, flower filters and eBPF programs.

use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{TCA_KIND, TCA_OPTIONS};

use super::attribute::{Attributes, Builder, u32_at};
use super::{Request, flower};
use crate::kernel::devices::{Devices, NoDevice};
use crate::kernel::model::{Filter, Hook, Traffic};

const HEADER: usize = 20;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const CLSACT_PARENT: u32 = 0xffff_fff1;

const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;

/// Where a filter hangs.
#[derive(Clone, Copy)]
pub struct Place {
    pub index: u32,
    pub hook: Hook,
    pub priority: u16,
    pub handle: u32,
}

/// What a filter is, if it is one that Fibula could have made.
pub enum Found {
    Flower(Filter, Traffic),
    Program { name: String, id: u32 },
    Foreign,
}

/// `struct tcmsg`.
fn start(index: u32, handle: u32, parent: u32, info: u32) -> Builder {
    Builder::new([0, index, handle, parent, info].map(u32::to_ne_bytes).as_flattened())
}

fn parent(hook: Hook) -> u32 {
    if hook == Hook::Ingress { 0xffff_fff2 } else { 0xffff_fff3 }
}

fn start_filter(place: Place, kind: &str) -> Builder {
    let info = u32::from(place.priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    let mut message = start(place.index, place.handle, parent(place.hook), info);
    message.text(TCA_KIND, kind);
    message
}

fn clsact(kind: u16, index: u32) -> Request {
    let mut message = start(index, CLSACT_HANDLE, CLSACT_PARENT, 0);
    message.text(TCA_KIND, "clsact");
    Request::new(kind, message.0)
}

pub fn put_clsact(index: u32) -> Request {
    clsact(libc::RTM_NEWQDISC, index)
}

pub fn delete_clsact(index: u32) -> Request {
    clsact(libc::RTM_DELQDISC, index)
}

pub fn dump_qdiscs() -> Request {
    Request::new(libc::RTM_GETQDISC, start(0, 0, 0, 0).0)
}

/// The device of a qdisc that holds filter hooks, and whether it is clsact rather than the older `ingress`.
pub fn decode_hook_qdisc(payload: &[u8]) -> Option<(u32, bool)> {
    let is_clsact = Attributes::after(HEADER, payload).text(TCA_KIND)? == b"clsact";
    (u32_at(payload, 12)? == CLSACT_PARENT).then_some((u32_at(payload, 4)?, is_clsact))
}

pub fn dump_filters(index: u32, hook: Hook) -> Request {
    Request::new(libc::RTM_GETTFILTER, start(index, 0, parent(hook), 0).0)
}

pub fn put_flower(place: Place, filter: &Filter, devices: &Devices) -> Result<Request, NoDevice> {
    let mut options = Builder::new(&[]);
    flower::encode(&mut options, filter, devices)?;
    let mut message = start_filter(place, "flower");
    message.nest(TCA_OPTIONS, |nested| nested.0.extend(options.0));
    Ok(Request::new(libc::RTM_NEWTFILTER, message.0))
}

pub fn delete_flower(place: Place) -> Request {
    Request::new(libc::RTM_DELTFILTER, start_filter(place, "flower").0)
}

pub fn put_program(place: Place, program: BorrowedFd<'_>, name: &str) -> Request {
    let mut message = start_filter(place, "bpf");
    message.nest(TCA_OPTIONS, |options| {
        options
            .u32(TCA_BPF_FD, program.as_raw_fd() as u32)
            .text(TCA_BPF_NAME, name)
            .u32(TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT);
    });
    Request::new(libc::RTM_NEWTFILTER, message.0)
}

pub fn delete_program(place: Place) -> Request {
    Request::new(libc::RTM_DELTFILTER, start_filter(place, "bpf").0)
}

/// None for the heading that the kernel lists before each priority's filters.
pub fn decode_filter(payload: &[u8], hook: Hook, devices: &Devices) -> Option<(Place, Found)> {
    let handle = u32_at(payload, 8).filter(|handle| *handle != 0)?;
    let place = Place { index: u32_at(payload, 4)?, hook, priority: (u32_at(payload, 16)? >> 16) as u16, handle };
    let attributes = Attributes::after(HEADER, payload);
    let options = attributes.nested(TCA_OPTIONS);
    let found = match attributes.text(TCA_KIND)? {
        b"flower" => flower::decode(options, devices).map(|(filter, traffic)| Found::Flower(filter, traffic)),
        b"bpf" => options
            .text(TCA_BPF_NAME)
            .zip(options.u32(TCA_BPF_ID))
            .map(|(name, id)| Found::Program { name: String::from_utf8_lossy(name).into_owned(), id }),
        _ => None,
    };
    Some((place, found.unwrap_or(Found::Foreign)))
}

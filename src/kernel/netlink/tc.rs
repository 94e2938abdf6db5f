//! Traffic control messages: the clsact qdisc, flower filters and eBPF programs.

use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{TCA_KIND, TCA_OPTIONS};
use netlink_packet_route::tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcMessage, TcOption};

use super::attribute::{Attributes, u32_at};
use super::{Request, flower};
use crate::kernel::devices::{Devices, NoDevice};
use crate::kernel::model::{Filter, Hook, Traffic};

const HEADER: usize = 20;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const CLSACT_PARENT: u32 = 0xffff_fff1;

const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_ID: u16 = 11;

/// Where a filter hangs.
#[derive(Clone, Copy, PartialEq)]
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

fn message(index: u32, handle: u32, parent: u32) -> TcMessage {
    let mut message = TcMessage::with_index(index as i32);
    (message.header.handle, message.header.parent) = (handle.into(), parent.into());
    message
}

fn parent(hook: Hook) -> u32 {
    if hook == Hook::Ingress { 0xffff_fff2 } else { 0xffff_fff3 }
}

fn filter_request(kind: u16, place: Place, classifier: &str, options: Vec<TcOption>) -> Request {
    let mut message = message(place.index, place.handle, parent(place.hook));
    message.header.info = u32::from(place.priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    message.attributes.push(TcAttribute::Kind(classifier.to_owned()));
    message.attributes.extend((!options.is_empty()).then_some(TcAttribute::Options(options)));
    Request::typed(kind, &message)
}

fn clsact(kind: u16, index: u32) -> Request {
    let mut message = message(index, CLSACT_HANDLE, CLSACT_PARENT);
    message.attributes.push(TcAttribute::Kind("clsact".to_owned()));
    Request::typed(kind, &message)
}

pub fn put_clsact(index: u32) -> Request {
    clsact(libc::RTM_NEWQDISC, index)
}

pub fn delete_clsact(index: u32) -> Request {
    clsact(libc::RTM_DELQDISC, index)
}

pub fn dump_qdiscs() -> Request {
    Request::typed(libc::RTM_GETQDISC, &TcMessage::default())
}

/// The device of a qdisc that holds filter hooks, and whether it is clsact rather than the older `ingress`.
pub fn decode_hook_qdisc(payload: &[u8]) -> Option<(u32, bool)> {
    let is_clsact = Attributes::after(HEADER, payload).text(TCA_KIND)? == b"clsact";
    (u32_at(payload, 12)? == CLSACT_PARENT).then_some((u32_at(payload, 4)?, is_clsact))
}

pub fn dump_filters(index: u32, hook: Hook) -> Request {
    Request::typed(libc::RTM_GETTFILTER, &message(index, 0, parent(hook)))
}

pub fn put_flower(place: Place, filter: &Filter, devices: &Devices) -> Result<Request, NoDevice> {
    let options = flower::encode(filter, devices)?.into_iter().map(TcOption::Flower);
    Ok(filter_request(libc::RTM_NEWTFILTER, place, "flower", options.collect()))
}

pub fn delete_flower(place: Place) -> Request {
    filter_request(libc::RTM_DELTFILTER, place, "flower", Vec::new())
}

pub fn put_program(place: Place, program: BorrowedFd<'_>, name: &str) -> Request {
    let options = [
        TcFilterBpfOption::ProgFd(program.as_raw_fd() as u32),
        TcFilterBpfOption::ProgName(name.to_owned()),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ];
    filter_request(libc::RTM_NEWTFILTER, place, "bpf", options.map(TcOption::Bpf).into())
}

pub fn delete_program(place: Place) -> Request {
    filter_request(libc::RTM_DELTFILTER, place, "bpf", Vec::new())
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

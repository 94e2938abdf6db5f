//! Finding out whether packets get past other programs' tc filters and tcx programs to ours.
//!
//! An eBPF program that says "accept" ends the hook, and one that says "next" does not. Only a packet can tell which.

use std::io;
use std::net::Ipv4Addr;

use socket2::{Domain, Socket, Type};

use super::model::{FilterKey, Reach};
use super::netlink::tc::Found;
use super::{Kernel, bpf, tap};
use crate::net::{Datagram, protocol};

impl Kernel {
    pub(super) fn reach_of(&mut self, filter: FilterKey) -> Reach {
        let Ok(index) = self.devices.index(filter.device) else { return Reach::First };
        let filters = self.filters_on(index).unwrap_or_default();
        let mut earlier =
            filters.iter().filter(|(place, _)| place.hook == filter.hook && place.priority < filter.priority);
        if earlier.all(|(_, found)| matches!(found, Found::Flower(..)))
            && bpf::count_tcx_programs(index, filter.hook) == 0
        {
            return Reach::First;
        }
        let Some(before) = self.test_frames_seen(index, filter) else { return Reach::Unknown };
        match (send_test_frame(index), self.test_frames_seen(index, filter)) {
            (_, Some(after)) if after > before => Reach::Reached,
            (Ok(()), Some(_)) => Reach::Bypassed,
            _ => Reach::Unknown,
        }
    }

    /// None unless the filter there is the one for test frames.
    fn test_frames_seen(&mut self, index: u32, filter: FilterKey) -> Option<u64> {
        self.filters_on(index).ok()?.into_iter().find_map(|(place, found)| match found {
            Found::Flower(found, traffic) if (place.hook, place.priority) == (filter.hook, filter.priority) => {
                (found.selector.to == Some(Reach::TEST_ADDRESS)).then_some(traffic.packets)
            }
            _ => None,
        })
    }
}

/// An empty datagram for the discard port, since programs let odd protocols take a way of their own.
fn send_test_frame(device_index: u32) -> io::Result<()> {
    let nobody = Ipv4Addr::new(192, 0, 0, 8).into();
    let packet = Datagram::new(nobody, nobody, protocol::UDP, vec![0, 9, 0, 9, 0, 8, 0, 0]).to_bytes();
    let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
    match tap::send(&socket, device_index, libc::ETH_P_IP, &Reach::TEST_ADDRESS.0, &packet) {
        // It was dropped, by a filter or by a device that cannot send.
        Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Ok(()),
        outcome => outcome,
    }
}

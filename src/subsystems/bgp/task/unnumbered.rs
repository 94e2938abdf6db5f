//! Finding the router on an unnumbered link, and being found, by router advertisements (RFC 4861).

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv6Addr, SocketAddrV6};
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Protocol, SockFilter, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout_at};

use super::Shared;
use crate::api::MacAddress;
use crate::subsystems::bgp::{Config, socket};

const SOLICITATION: u8 = 133;
const ADVERTISEMENT: u8 = 134;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);
const INTERVAL: Duration = Duration::from_secs(1);
/// With a session up, only every so many intervals have an advertisement.
const QUIET_INTERVALS: u64 = 10;

/// A task for each link, by its index and MAC address.
#[derive(Default)]
pub(super) struct Advertisers {
    tasks: BTreeMap<(u32, Option<MacAddress>), AbortHandle>,
    pub error: Option<String>,
}

impl Advertisers {
    pub fn configure(&mut self, config: &Config, shared: &Arc<Shared>) {
        let devices = config.peers.iter().filter(|peer| peer.is_unnumbered()).filter_map(|peer| peer.link.device);
        let wanted: Vec<_> = devices.filter_map(|(name, _)| config.interfaces.named(name)).collect();
        for (_, task) in self.tasks.extract_if(.., |key, _| wanted.iter().all(|link| (link.index, link.mac) != *key)) {
            task.abort();
        }
        let _in_runtime = shared.runtime.enter();
        self.error = None;
        for link in wanted {
            match (!self.tasks.contains_key(&(link.index, link.mac))).then(|| open(link.index)) {
                Some(Ok(socket)) => {
                    let task = shared.runtime.spawn(run(socket, link.index, advertisement(link.mac), shared.clone()));
                    self.tasks.insert((link.index, link.mac), task.abort_handle());
                }
                Some(Err(error)) => {
                    self.error = Some(format!(
                        "cannot look for a router on {}, which needs IPv6 and CAP_NET_RAW: {error}",
                        link.name
                    ));
                }
                None => {}
            }
        }
    }
}

/// Its lifetime is zero, so nobody takes this node for a default router. FRR needs the MAC address for IPv4 routes.
fn advertisement(mac: Option<MacAddress>) -> Vec<u8> {
    let source_address_option = mac.into_iter().flat_map(|mac| [1, 1].into_iter().chain(mac.0));
    [ADVERTISEMENT].into_iter().chain([0; 15]).chain(source_address_option).collect()
}

/// It hears only router advertisements. Nothing of one is read but its source.
fn open(device_index: u32) -> io::Result<UdpSocket> {
    use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6))?;
    socket.attach_filter(&[
        SockFilter::new((BPF_LD | BPF_B | BPF_ABS) as u16, 0, 0, 0),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, ADVERTISEMENT.into()),
        SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ])?;
    socket.bind_device_by_index_v6(NonZero::new(device_index))?;
    socket.set_multicast_loop_v6(false)?;
    socket.set_multicast_hops_v6(255)?;
    UdpSocket::from_std(socket.into())
}

async fn run(socket: UdpSocket, device_index: u32, advertisement: Vec<u8>, shared: Arc<Shared>) {
    // What is lost is sent again.
    let send =
        |bytes: &[u8], to: Ipv6Addr| _ = SockRef::from(&socket).send_to(bytes, &SocketAddrV6::new(to, 0, 0, 0).into());
    for round in 0_u64.. {
        let has_session = shared.with(|inner, _| inner.speaker.has_session_on(device_index));
        if !has_session || round % QUIET_INTERVALS == 0 {
            send(&advertisement, ALL_NODES);
        }
        if !has_session {
            send(&[SOLICITATION, 0, 0, 0, 0, 0, 0, 0], ALL_ROUTERS);
        }
        let (next_round, mut first_byte) = (Instant::now() + INTERVAL, [0]);
        while Instant::now() < next_round {
            if let Ok(Ok((_, router))) = timeout_at(next_round, socket.recv_from(&mut first_byte)).await
                && first_byte == [ADVERTISEMENT]
            {
                shared.with(|inner, now| inner.speaker.router_heard(socket::scoped_address(router), now));
            }
        }
    }
}

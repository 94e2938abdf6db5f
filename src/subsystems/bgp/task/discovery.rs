//! The socket on an emergency exchange, and the task that runs on-demand peering over it.

use std::io;
use std::net::SocketAddrV6;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{Domain, Protocol, SockFilter, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::{Inner, Shared};
use crate::api::ExchangeReport;
use crate::subsystems::bgp::Config;
use crate::subsystems::bgp::peering::{Peering, Settings, wire};

const POLL: Duration = Duration::from_millis(20);

pub(super) struct Discovery {
    pub peering: Peering,
    pub device_index: u32,
    /// As the agent was last told.
    pub report: ExchangeReport,
    task: AbortHandle,
}

impl Drop for Discovery {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// It hears only Neighbor Advertisements of our length.
fn open(device_index: u32) -> io::Result<UdpSocket> {
    use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LEN, BPF_RET, BPF_W};
    let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6))?;
    socket.attach_filter(&[
        SockFilter::new((BPF_LD | BPF_B | BPF_ABS) as u16, 0, 0, 0),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 3, wire::ADVERTISEMENT.into()),
        SockFilter::new((BPF_LD | BPF_W | BPF_LEN) as u16, 0, 0, 0),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, wire::LENGTH as u32),
        SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ])?;
    socket.bind_device_by_index_v6(NonZeroU32::new(device_index))?;
    socket.set_multicast_loop_v6(false)?;
    socket.set_multicast_hops_v6(255).and(socket.set_unicast_hops_v6(255))?;
    UdpSocket::from_std(socket.into())
}

impl Discovery {
    pub fn start(settings: Settings, config: Config, shared: &Arc<Shared>) -> io::Result<Self> {
        let (device_index, _in_runtime) = (settings.device_index, shared.runtime.enter());
        let task = shared.runtime.spawn(run(open(device_index)?, shared.clone())).abort_handle();
        let peering = Peering::new(settings, config, Instant::now());
        Ok(Self { report: peering.report(), peering, device_index, task })
    }
}

async fn run(socket: UdpSocket, shared: Arc<Shared>) {
    let (mut packet, mut next_tick) = ([0; wire::LENGTH], Instant::now());
    loop {
        let length = timeout(POLL, socket.recv(&mut packet)).await.ok().and_then(Result::ok);
        let packets = shared.with(|inner, now| {
            let Inner { discovery: Some(Discovery { peering, report, .. }), speaker, .. } = inner else {
                return Vec::new();
            };
            let is_due = next_tick <= now;
            // Never straight after a message, whose peer the speaker does not have yet.
            if is_due {
                next_tick = now + POLL / 2;
                peering.tick(speaker, now);
            }
            if !length.is_some_and(|length| peering.receive(&packet[..length], now)) && !is_due {
                return Vec::new();
            }
            let (config, packets, latest) = (peering.config(), peering.take_packets(), peering.report());
            if latest != *report {
                (latest.phase != report.phase)
                    .then(|| tracing::info!("emergency peering: {}: {}", latest.phase, latest.message));
                *report = latest;
                shared.waker.wake();
            }
            inner.configure(config, &shared, now);
            packets
        });
        for (to, bytes) in packets {
            // What is lost is asked for again.
            _ = SockRef::from(&socket).send_to(&bytes, &SocketAddrV6::new(to, 0, 0, 0).into());
        }
    }
}

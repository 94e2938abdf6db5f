//! The speaker's sockets and timers, on a thread of their own so that nothing else in the agent delays a keepalive.

mod connection;
mod discovery;
mod listener;
mod ping;
mod unnumbered;

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use discovery::Discovery;
use ipnet::Ipv4Net;
use listener::Listener;
use tokio::net::TcpStream;
use tokio::runtime::{Handle, Runtime};
use tokio::sync::Notify;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use unnumbered::Advertisers;

use super::speaker::{Action, SessionId, Speaker, Start};
use super::{Advertised, Config, peering};
use crate::api::{ExchangeReport, HealthCheck};
use crate::kernel::model::Mapping;
use crate::net::{ScopedAddress, is_link_local};
use crate::subsystems::{Waker, bfd};

const TICK: Duration = Duration::from_millis(250);
const FAILURE_THRESHOLD: u8 = 3;
/// How long the last NOTIFICATIONs get to leave.
const SHUTDOWN_GRACE_PERIOD: Duration = Duration::from_secs(1);
/// How long peers get to notice that a session has ended, and how, before its BFD does.
const BFD_FAREWELL_DELAY: Duration = Duration::from_millis(300);

struct Inner {
    speaker: Speaker,
    writers: HashMap<SessionId, Arc<Notify>>,
    listener: Listener,
    advertisers: Advertisers,
    bfd: bfd::Client,
    /// Each with whether it is a failure.
    bfd_changes: UnboundedSender<(bfd::Peer, bool)>,
    /// When to end each BFD session that is no longer wanted.
    bfd_ends: HashMap<bfd::Peer, Instant>,
    discovery: Option<Discovery>,
}

impl Inner {
    /// BIRD takes the end of BFD for a restart if that comes before the NOTIFICATION, and keeps our routes.
    fn set_bfd(&mut self, local: IpAddr, peer: bfd::Peer, timers: Option<bfd::Timers>) {
        let Some(timers) = timers else {
            self.bfd_ends.insert(peer, Instant::now() + BFD_FAREWELL_DELAY);
            return;
        };
        if self.bfd_ends.remove(&peer).is_some() {
            self.bfd.end(peer);
        }
        self.bfd.set(local, peer, timers);
        // A session that another client has brought up has no change to tell of.
        _ = self.bfd_changes.send((peer, false));
    }

    fn tend_bfd(&mut self, now: Instant) {
        for (peer, _) in self.bfd_ends.extract_if(|_, end| *end <= now) {
            self.bfd.end(peer);
        }
        self.bfd.retry();
    }

    fn configure(&mut self, config: Config, shared: &Arc<Shared>, now: Instant) {
        if *self.speaker.config() != config {
            // First, so that nobody is let in under the new settings with the old password.
            self.open_sockets(&config, shared, now);
            self.speaker.configure(config, now);
        }
    }

    fn open_sockets(&mut self, config: &Config, shared: &Arc<Shared>, now: Instant) {
        self.listener.configure(config, shared, now);
        self.advertisers.configure(config, shared);
    }
}

/// What the agent and the speaker's tasks share.
struct Shared {
    inner: Mutex<Inner>,
    runtime: Handle,
    waker: Waker,
}

impl Shared {
    /// Runs `work` on the state, and then does what the speaker asks for.
    fn with<T>(self: &Arc<Self>, work: impl FnOnce(&mut Inner, Instant) -> T) -> T {
        let inner = &mut *self.inner.lock().unwrap_or_else(PoisonError::into_inner);
        let had_changes = inner.speaker.has_changes();
        let outcome = work(inner, Instant::now());
        for action in inner.speaker.take_actions() {
            match action {
                Action::Wake(id) => {
                    if let Some(writer) = inner.writers.get(&id) {
                        writer.notify_one();
                    }
                }
                Action::Dial(address) => _ = self.runtime.spawn(connection::dial(self.clone(), address)),
                Action::Ping(address) => {
                    _ = self.runtime.spawn(ping(self.clone(), address, inner.speaker.config().vrf))
                }
                Action::Bfd { local, peer, timers } => {
                    let device = Some(peer.scope).filter(|scope| *scope != 0).or(inner.speaker.config().vrf);
                    inner.set_bfd(local, bfd::Peer { address: peer.address, device }, timers);
                }
            }
        }
        if !had_changes && inner.speaker.has_changes() {
            self.waker.wake();
        }
        outcome
    }
}

/// A speaker at work. Dropping it closes its connections with no NOTIFICATION, which peers take for a restart.
pub struct Running {
    shared: Arc<Shared>,
    runtime: Option<Runtime>,
    health_checks: HashMap<Ipv4Net, AbortHandle>,
}

impl Running {
    pub fn start(config: Config, start: Start, bfd: &bfd::Service, waker: Waker) -> io::Result<Self> {
        // A reflector has a socket for each server.
        let (_, max_files) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
        nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, max_files, max_files)?;

        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).thread_name("bgp").enable_all().build()?;
        let (bfd_changes, changed) = tokio::sync::mpsc::unbounded_channel();
        let inner = Inner {
            speaker: Speaker::new(config.clone(), start, Instant::now()),
            writers: HashMap::new(),
            listener: Listener::default(),
            advertisers: Advertisers::default(),
            discovery: None,
            bfd_changes: bfd_changes.clone(),
            bfd_ends: HashMap::new(),
            bfd: bfd.client(move |peer, has_failed| _ = bfd_changes.send((peer, has_failed))),
        };
        let shared = Arc::new(Shared { inner: Mutex::new(inner), runtime: runtime.handle().clone(), waker });
        shared.with(|inner, now| inner.open_sockets(&config, &shared, now));
        runtime.spawn(follow_bfd(shared.clone(), changed));
        runtime.spawn(tick(shared.clone()));
        Ok(Self { shared, runtime: Some(runtime), health_checks: HashMap::new() })
    }

    pub fn with_speaker<T>(&self, work: impl FnOnce(&mut Speaker, Instant) -> T) -> T {
        self.shared.with(|inner, now| work(&mut inner.speaker, now))
    }

    /// An error means only that discovery cannot run.
    pub fn configure(&self, config: Config, peering: Option<peering::Settings>) -> io::Result<()> {
        self.shared.with(|inner, now| {
            let device_index = peering.as_ref().map(|settings| settings.device_index);
            inner.discovery.take_if(|discovery| Some(discovery.device_index) != device_index);
            let outcome = peering.map_or(Ok(()), |settings| {
                match &mut inner.discovery {
                    Some(discovery) => discovery.peering.configure(settings, config.clone(), now),
                    None => inner.discovery = Some(Discovery::start(settings, config.clone(), &self.shared)?),
                }
                Ok(())
            });
            let config = inner.discovery.as_ref().map_or(config, |discovery| discovery.peering.config());
            inner.configure(config, &self.shared, now);
            outcome
        })
    }

    pub fn exchange(&self) -> Option<ExchangeReport> {
        self.shared.with(|inner, _| Some(inner.discovery.as_ref()?.report.clone()))
    }

    /// Why sessions cannot be accepted, why BFD cannot run, and why unnumbered peers cannot be found.
    pub fn socket_errors(&self) -> [Option<String>; 3] {
        self.shared
            .with(|inner, _| [&inner.listener.error, &inner.bfd.error, &inner.advertisers.error].map(Option::clone))
    }

    pub fn advertise(&mut self, prefix: Ipv4Net, advertised: Option<Advertised>) {
        if let Some(old) = self.health_checks.remove(&prefix) {
            old.abort();
        }
        let check = advertised.as_ref().and_then(|own| Some((own.mapping, own.health_check.clone()?)));
        self.with_speaker(|speaker, _| speaker.advertise(prefix, advertised));
        if let Some((mapping, check)) = check {
            let task = self.shared.runtime.spawn(check_health(self.shared.clone(), mapping, check));
            self.health_checks.insert(prefix, task.abort_handle());
        }
    }

    /// Unlike dropping it, this tells peers to forget its routes.
    pub fn shut_down(mut self) {
        self.shared.with(|inner, now| {
            (inner.listener, inner.discovery) = Default::default();
            inner.speaker.shut_down(now);
        });
        let runtime = self.runtime.take();
        _ = std::thread::Builder::new().spawn(move || {
            std::thread::sleep(SHUTDOWN_GRACE_PERIOD);
            drop((runtime, self));
        });
    }
}

impl Drop for Running {
    /// FRR takes the end of BFD for a failure unless the connection has closed before, and BIRD unless it is told.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            let uses_bfd = self.with_speaker(|speaker, _| speaker.config().peers.iter().any(|peer| peer.bfd.is_some()));
            // One runtime's thread may not wait for another runtime.
            let closing = std::thread::Builder::new().spawn(move || runtime.shutdown_timeout(SHUTDOWN_GRACE_PERIOD));
            _ = closing.map(std::thread::JoinHandle::join);
            std::thread::sleep(if uses_bfd { BFD_FAREWELL_DELAY } else { Duration::ZERO });
        }
        self.shared.with(|inner, _| inner.bfd.stop());
    }
}

async fn follow_bfd(shared: Arc<Shared>, mut changes: UnboundedReceiver<(bfd::Peer, bool)>) {
    while let Some((peer, has_failed)) = changes.recv().await {
        let scope = peer.device.filter(|_| peer.address.is_ipv6() && is_link_local(peer.address)).unwrap_or_default();
        shared.with(|inner, now| {
            let state = inner.bfd.status(peer).map(|status| status.state);
            inner.speaker.bfd_changed(ScopedAddress { address: peer.address, scope }, state, has_failed, now);
        });
    }
}

async fn ping(shared: Arc<Shared>, peer: ScopedAddress, vrf: Option<u32>) {
    if ping::answers(peer, vrf).await {
        shared.with(|inner, now| inner.speaker.ping_answered(peer, now));
    }
}

async fn tick(shared: Arc<Shared>) {
    let mut last_told = None;
    loop {
        let state = shared.with(|inner, now| {
            inner.listener.retry(&shared, now);
            inner.tend_bfd(now);
            inner.speaker.tick(now);
            (
                inner.speaker.revision,
                inner.speaker.peers_without_bfd(now),
                inner.listener.error.clone(),
                inner.bfd.error.clone(),
            )
        });
        if last_told.replace(state.clone()) != Some(state) {
            shared.waker.wake();
        }
        sleep(TICK).await;
    }
}

async fn check_health(shared: Arc<Shared>, mapping: Mapping, check: HealthCheck) {
    let (target, period, mut failures) = ((mapping.ipv6.addr(), check.tcp_port), check.period(), 0_u8);
    loop {
        let next = tokio::time::Instant::now() + period;
        let is_healthy = matches!(timeout(period, TcpStream::connect(target)).await, Ok(Ok(_)));
        failures = if is_healthy { 0 } else { failures.saturating_add(1) };
        if is_healthy || failures >= check.failure_threshold.unwrap_or(FAILURE_THRESHOLD) {
            shared.with(|inner, _| inner.speaker.set_health(mapping.ipv4, is_healthy));
        }
        tokio::time::sleep_until(next).await;
    }
}

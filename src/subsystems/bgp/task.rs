//! The speaker's sockets and timers, on a thread of their own so that nothing else in the agent delays a keepalive.

mod connection;
mod discovery;
mod listener;
mod unnumbered;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use discovery::Discovery;
use ipnet::Ipv4Net;
use listener::Listener;
use tokio::net::TcpStream;
use tokio::runtime::{Handle, Runtime};
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use unnumbered::Advertisers;

use super::speaker::{Action, SessionId, Speaker};
use super::{Advertised, Config, peering};
use crate::api::ExchangeReport;
use crate::subsystems::{Waker, bfd};

const TICK: Duration = Duration::from_millis(250);
/// How long the last NOTIFICATIONs get to leave.
const SHUTDOWN_GRACE_PERIOD: Duration = Duration::from_secs(1);

struct Inner {
    speaker: Speaker,
    writers: HashMap<SessionId, Arc<Notify>>,
    listener: Listener,
    advertisers: Advertisers,
    bfd: bfd::Client,
    discovery: Option<Discovery>,
}

impl Inner {
    fn configure(&mut self, config: Config, shared: &Arc<Shared>, now: Instant) {
        if *self.speaker.config() != config {
            // First, so that nobody is let in under the new settings with the old password.
            self.listener.configure(&config, shared, now);
            self.advertisers.configure(&config, shared);
            self.speaker.configure(config, now);
        }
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
                Action::Bfd { local, peer, timers } => {
                    let device = Some(peer.scope).filter(|scope| *scope != 0).or(inner.speaker.config().vrf);
                    inner.bfd.set(local, bfd::Peer { address: peer.address, device }, timers);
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
    /// It has no peers until [`Self::configure`].
    pub fn start(config: Config, bfd: &bfd::Service, waker: Waker) -> io::Result<Self> {
        // A reflector has a socket for each server.
        let (_, max_files) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
        nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, max_files, max_files)?;

        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).thread_name("bgp").enable_all().build()?;
        let (failures, mut failed) = tokio::sync::mpsc::unbounded_channel();
        let inner = Inner {
            speaker: Speaker::new(Config { peers: Vec::new(), ..config }, Instant::now()),
            writers: HashMap::new(),
            listener: Listener::default(),
            advertisers: Advertisers::default(),
            discovery: None,
            bfd: bfd.client(move |peer, has_failed| {
                if has_failed {
                    _ = failures.send(peer.address);
                }
            }),
        };
        let shared = Arc::new(Shared { inner: Mutex::new(inner), runtime: runtime.handle().clone(), waker });
        let for_bfd = shared.clone();
        runtime.spawn(async move {
            while let Some(peer) = failed.recv().await {
                for_bfd.with(|inner, now| inner.speaker.bfd_down(peer.into(), now));
            }
        });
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

    pub fn bfd_state(&self, peer: std::net::IpAddr) -> Option<bfd::State> {
        self.shared.with(|inner, _| inner.bfd.status(peer.into())).map(|status| status.state)
    }

    pub fn advertise(&mut self, prefix: Ipv4Net, advertised: Option<Advertised>) {
        if let Some(old) = self.health_checks.remove(&prefix) {
            old.abort();
        }
        let check = advertised
            .as_ref()
            .and_then(|own| own.health_check.map(|(port, period)| ((own.mapping.ipv6.addr(), port).into(), period)));
        self.with_speaker(|speaker, _| speaker.advertise(prefix, advertised));
        if let Some((target, period)) = check {
            self.health_checks.insert(
                prefix,
                self.shared.runtime.spawn(check_health(self.shared.clone(), prefix, target, period)).abort_handle(),
            );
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
            drop(runtime);
        });
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.with(|inner, _| inner.bfd.stop());
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

async fn tick(shared: Arc<Shared>) {
    let mut last_told = None;
    loop {
        let state = shared.with(|inner, now| {
            inner.listener.retry(&shared, now);
            inner.bfd.retry();
            inner.speaker.tick(now);
            (inner.speaker.revision, inner.listener.error.clone(), inner.bfd.error.clone())
        });
        if last_told.replace(state.clone()) != Some(state) {
            shared.waker.wake();
        }
        sleep(TICK).await;
    }
}

async fn check_health(shared: Arc<Shared>, prefix: Ipv4Net, target: SocketAddr, period: Duration) {
    loop {
        let next = tokio::time::Instant::now() + period;
        let is_healthy = matches!(timeout(period, TcpStream::connect(target)).await, Ok(Ok(_)));
        shared.with(|inner, _| inner.speaker.set_health(prefix, is_healthy));
        tokio::time::sleep_until(next).await;
    }
}

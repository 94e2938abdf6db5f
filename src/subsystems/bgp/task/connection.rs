//! Moving one connection's bytes to and from the speaker.

use std::io::ErrorKind;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{sleep_until, timeout};

use super::{Inner, Shared};
use crate::net::ScopedAddress;
use crate::subsystems::bgp::config::Peer;
use crate::subsystems::bgp::speaker::{SessionId, Speaker};
use crate::subsystems::bgp::{passwords, socket};

/// Most sessions only ever carry keepalives, so their buffers start small and grow with what arrives.
const MIN_READ_BYTES: usize = 512;
const MAX_READ_BYTES: usize = 64 << 10;
const SILENT_CAUSES: &str = "check the firewalls, ttl, and that both ends agree on the password and on ttlSecurity";

/// A call is kept waiting and not refused, because the peer might not try again for minutes. False means that the peer
/// has hung up meanwhile, so this connection must not take the place of its next.
async fn waits_until_sessions_may_begin(shared: &Arc<Shared>, stream: &TcpStream, peer: ScopedAddress) -> bool {
    let begin = shared.with(|Inner { speaker, .. }, now| {
        speaker.config().peer_for(peer).map(|settings| speaker.first_session_at(settings)).filter(|begin| *begin > now)
    });
    let Some(begin) = begin else { return true };
    sleep_until(begin.into()).await;
    stream.ready(Interest::READABLE | Interest::WRITABLE).await.is_ok_and(|ready| !ready.is_read_closed())
}

pub(super) async fn dial(shared: Arc<Shared>, address: ScopedAddress) {
    let settings = |speaker: &Speaker| {
        let peer = speaker.config().peer_for(address)?;
        Some((peer.link.clone(), speaker.config().vrf, peer.timers.connect_retry))
    };
    let Some((link, vrf, connect_retry)) = shared.with(|inner, _| settings(&inner.speaker)) else { return };
    let outcome = timeout(connect_retry.max(super::SHUTDOWN_GRACE_PERIOD), socket::dial(address, &link, vrf))
        .await
        .unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()));
    let error = outcome.as_ref().err().map(|error| match error.kind() {
        ErrorKind::TimedOut => format!("cannot connect: {error}: {SILENT_CAUSES}"),
        _ => format!("cannot connect: {error}"),
    });
    // If the peer was edited meanwhile, this connection is of the old kind, and a new call is already being made.
    let is_current = shared.with(|inner, now| {
        let is_current = settings(&inner.speaker).is_some_and(|current| (current.0, current.1) == (link, vrf));
        is_current.then(|| inner.speaker.dial_ended(address, error, now)).is_some()
    });
    if let (true, Ok(stream)) = (is_current, outcome) {
        run(shared, stream, true).await;
    }
}

pub(super) async fn run(shared: Arc<Shared>, stream: TcpStream, is_outgoing: bool) {
    let Ok((peer, local)) =
        stream.peer_addr().and_then(|peer| Ok((socket::scoped_address(peer), stream.local_addr()?.ip())))
    else {
        return;
    };
    if !waits_until_sessions_may_begin(&shared, &stream, peer).await {
        return;
    }
    let (waker, ttl_of_syn) = (Arc::new(Notify::new()), socket::ttl_of_syn(&stream));
    let accepted = shared.with(|inner, now| {
        let config = inner.speaker.config();
        let settings = config.peer_for(peer).cloned();
        // What it sent before the socket knew its limit has not been checked, so its SYN must stand for that.
        let is_trusted = |settings: &Arc<Peer>| {
            ttl_of_syn.unwrap_or_default() >= settings.link.min_ttl && passwords::may_call_us(settings, &config.peers)
        };
        if !is_outgoing && !settings.as_ref().is_none_or(is_trusted) {
            inner.speaker.count_refusal();
            return None;
        }
        let id = inner.speaker.connected(peer, local, is_outgoing, now)?;
        inner.writers.insert(id, waker.clone());
        Some((id, settings?))
    });
    let Some((id, settings)) = accepted else { return };
    let outcome = match socket::tune(&stream, peer.address, settings.link.ttl, settings.link.min_ttl) {
        Ok(()) => exchange(&shared, &stream, id, &waker).await,
        failed => failed,
    };
    shared.with(|inner, now| {
        inner.writers.remove(&id);
        if let Err(error) = outcome {
            inner.speaker.connection_lost(id, format!("the connection was lost: {error}"), now);
        }
    });
}

async fn exchange(shared: &Arc<Shared>, stream: &TcpStream, id: SessionId, waker: &Notify) -> std::io::Result<()> {
    let (mut input, mut output) = (Vec::new(), Vec::new());
    loop {
        // Reading comes before the timers, so that being busy never makes a peer look silent.
        input.reserve(MIN_READ_BYTES);
        let was_full = match stream.try_read_buf(&mut input) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(_) => input.len() == input.capacity(),
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            Err(error) => return Err(error),
        };
        let deadline = shared.with(|inner, now| {
            input.drain(..inner.speaker.receive(id, &input, now));
            inner.speaker.poll(id, &mut output, now)
        });
        if was_full {
            input.reserve_exact((2 * input.capacity()).min(MAX_READ_BYTES));
        }
        let has_written = !output.is_empty()
            && match stream.try_write(&output) {
                Ok(length) => output.drain(..length).len() > 0,
                Err(error) if error.kind() == ErrorKind::WouldBlock => false,
                Err(error) => return deadline.map_or(Ok(()), |_| Err(error)),
            };
        let Some(deadline) = deadline else { return Ok(()) };
        if has_written || was_full {
            // There may be more, but every other session gets its turn first.
            tokio::task::yield_now().await;
            continue;
        }
        tokio::select! {
            ready = stream.readable() => ready?,
            ready = stream.writable(), if !output.is_empty() => ready?,
            () = waker.notified() => {}
            () = sleep_until(deadline.into()) => {}
        }
    }
}

//! The commands that steer a running speaker.

use std::time::Duration;

use super::{Failure, Outcome, output};
use crate::agent::query;
use crate::subsystems::Query;
use crate::subsystems::bgp::DrainState;

const POLL: Duration = Duration::from_millis(100);

fn drain_state(wanted: Option<bool>) -> Result<DrainState, Failure> {
    query::ask(Query::Drain(wanted)).map_err(Failure::not_ready)
}

pub(super) fn drain() -> Result<Outcome, Failure> {
    let mut state = drain_state(Some(true))?;
    if !state.is_done {
        output::lines(["Asking peers to send their traffic elsewhere."]);
    }
    while !state.is_done {
        std::thread::sleep(POLL);
        state = drain_state(None)?;
        if state.cause.is_none() {
            return Err(Failure::not_ready("`fibula undrain` has called the drain off"));
        }
    }
    output::lines(["This node is drained until `fibula undrain` or a reboot."]);
    output::lines(state.exception);
    Ok(Outcome::Done)
}

pub(super) fn undrain() -> Result<Outcome, Failure> {
    if let Some(cause) = drain_state(Some(false))?.cause {
        return Err(Failure::not_ready(format_args!("this node stays drained, because {cause}")));
    }
    output::lines(["This node announces its routes."]);
    Ok(Outcome::Done)
}

pub(super) fn reset_peer(name: String) -> Result<Outcome, Failure> {
    let sessions: usize = query::ask(Query::ResetPeer(name.clone())).map_err(Failure::not_ready)?;
    output::lines([match sessions {
        0 => format!("{name} had no session. It may connect at once."),
        1 => format!("Reset the session with {name}."),
        _ => format!("Reset {sessions} sessions with {name}."),
    }]);
    Ok(Outcome::Done)
}

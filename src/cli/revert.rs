//! `apply --revert-after` and `confirm`.
//!
//! The change may cut the connection that the command runs over. So a process in a session of its own makes it, keeps
//! the writer's lock and waits. Nothing that it prints can hold it up.

use std::fs::File;
use std::io::{self, IsTerminal, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use nix::unistd::{self, ForkResult};

use super::arguments::{Format, KernelArguments};
use super::changes::{self, Changes};
use super::one_pass::OnePass;
use super::{Failure, Outcome, finish, output};
use crate::agent::{WriterLock, query};
use crate::api::Object;
use crate::source::Safeguard;
use crate::subsystems::{Answer, Query};

fn cannot_start(error: impl std::fmt::Display) -> Failure {
    Failure::bad_input(format_args!("cannot start the process that would undo the change: {error}"))
}

pub(super) fn apply(
    objects: Vec<Object>,
    safeguard: Safeguard,
    kernel: &KernelArguments,
    format: Format,
    delay: Duration,
) -> Result<Outcome, Failure> {
    let (mut exit_code, caller) = io::pipe().map_err(cannot_start)?;
    // SAFETY: no thread has been started, so the child inherits no lock that is held.
    if let ForkResult::Parent { .. } = unsafe { unistd::fork() }.map_err(cannot_start)? {
        drop(caller);
        let mut code = [0];
        exit_code.read_exact(&mut code).map_err(|_| Failure::not_ready("the process that made the change has died"))?;
        return Ok(Outcome::from_code(code[0]));
    }
    if let Err(failure) = apply_and_wait(objects, safeguard, kernel, format, delay, &caller) {
        _ = (&caller).write_all(&[finish(Err(failure))]);
    }
    std::process::exit(0)
}

fn apply_and_wait(
    objects: Vec<Object>,
    mut safeguard: Safeguard,
    kernel: &KernelArguments,
    format: Format,
    delay: Duration,
    caller: &PipeWriter,
) -> Result<(), Failure> {
    unistd::setsid().map_err(cannot_start)?;
    let stop_signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    (stop_signals | Signal::SIGHUP).thread_block().map_err(cannot_start)?;
    let stop_signals = SignalFd::new(&stop_signals).map_err(cannot_start)?;
    let mut caller = caller.try_clone().map_err(cannot_start)?;

    let lock = WriterLock::take().map_err(Failure::bad_input)?;
    let mut pass = OnePass::new(safeguard.node.clone(), objects, kernel)?;
    let earlier_state = pass.snapshot()?;
    let earlier_flags = safeguard.remember_flags();
    let mut changes = Changes::for_format(format);
    let converged = pass.converge(|made| changes.add(&made));
    let (report, deadline) = (pass.report(&[]), Instant::now() + delay);

    let printer = std::thread::Builder::new().spawn(move || {
        changes::print(&changes, &report, format, "made");
        let (delay, process) = (delay.as_secs_f64(), std::process::id());
        output::errors(&[format!(
            "run `fibula confirm` within {delay} s, or this is undone. `kill {process}` undoes it now"
        )]);
        let code = finish(converged.map(|()| Outcome::ready_if(report.ready)));
        release_streams();
        _ = caller.write_all(&[code]);
    });

    if printer.is_ok()
        && let Some(mut asker) = wait_for_confirmation(&lock, &stop_signals, deadline)
    {
        drop(lock);
        _ = asker.write_all(&Answer::value(()).encode());
        return Ok(());
    }
    let restored = pass.restore(earlier_state);
    safeguard.set_last_flags(earlier_flags);
    drop(lock);
    let message = restored.map_or_else(|failure| failure.messages, |()| vec!["the change was undone".to_owned()]);
    output::errors(&message);
    printer.map(drop).map_err(cannot_start)
}

/// Lets a pipeline or an SSH command end. A terminal is kept, to be told of the undo.
fn release_streams() {
    let Ok(nowhere) = File::options().read(true).write(true).open("/dev/null") else { return };
    _ = unistd::dup2_stdin(&nowhere).and(unistd::dup2_stdout(&nowhere));
    if !io::stderr().is_terminal() {
        _ = unistd::dup2_stderr(&nowhere);
    }
}

/// Returns the stream of whoever confirmed, or None when the time is up or a signal has come.
fn wait_for_confirmation(lock: &WriterLock, stop_signals: &SignalFd, deadline: Instant) -> Option<impl Write + use<>> {
    loop {
        let left = deadline.checked_duration_since(Instant::now())?;
        let mut waiting = [stop_signals.as_fd(), lock.listener().as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        _ = poll(&mut waiting, PollTimeout::try_from(left + Duration::from_millis(1)).unwrap_or(PollTimeout::MAX));
        if waiting[0].any() == Some(true) {
            return None;
        }
        match query::accept(lock) {
            Some((Query::Confirm, asker)) => return Some(asker),
            Some((_, mut asker)) => {
                let left = deadline.saturating_duration_since(Instant::now()).as_secs();
                let answer =
                    format!("no agent is running, and a change is undone in {left} s unless `fibula confirm` is run");
                _ = asker.write_all(&Answer::Refused(answer).encode());
            }
            None => {}
        }
    }
}

pub(super) fn confirm() -> Result<Outcome, Failure> {
    query::ask::<()>(Query::Confirm).map_err(Failure::not_ready)?;
    output::lines(["The change stays."]);
    Ok(Outcome::Done)
}

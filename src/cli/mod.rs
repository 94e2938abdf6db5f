//! The command line.

mod arguments;
mod ask;
mod bgp;
mod changes;
mod converge;
mod describe;
mod doctor;
mod import;
mod one_pass;
mod output;
mod revert;
mod routes;
mod serve;
mod validate;
mod values;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::{ColorChoice, Parser};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::debug_fn;

use arguments::{Arguments, Command, Format, Resettable};

/// How a command ended. The numbers are its exit codes.
#[derive(Clone, Copy)]
enum Outcome {
    Done = 0,
    NotReady = 1,
    /// Nothing was changed.
    BadInput = 2,
}

impl Outcome {
    fn from_code(code: u8) -> Self {
        [Self::Done, Self::BadInput].into_iter().find(|outcome| *outcome as u8 == code).unwrap_or(Self::NotReady)
    }

    fn ready_if(is_ready: bool) -> Self {
        if is_ready { Self::Done } else { Self::NotReady }
    }
}

/// Why a command could not do its job.
struct Failure {
    outcome: Outcome,
    messages: Vec<String>,
}

impl Failure {
    fn bad_input(message: impl ToString) -> Self {
        Self { outcome: Outcome::BadInput, messages: vec![message.to_string()] }
    }

    fn not_ready(message: impl ToString) -> Self {
        Self { outcome: Outcome::NotReady, ..Self::bad_input(message) }
    }
}

/// Runs the `fibula` command. This is not part of the library's interface.
pub fn main() -> ExitCode {
    let outcome = match Arguments::try_parse() {
        Ok(arguments) => {
            start_logging(&arguments);
            output::set_colour(wants_colour(arguments.color, &std::io::stdout()));
            run(arguments.command)
        }
        Err(error) if error.use_stderr() => error.exit(),
        Err(help) => {
            output::note_outcome(help.print());
            Ok(Outcome::Done)
        }
    };
    ExitCode::from(finish(outcome))
}

/// Says what went wrong, if anything did, and gives the exit code.
fn finish(outcome: Result<Outcome, Failure>) -> u8 {
    let outcome = match (outcome, output::write_error()) {
        (Ok(Outcome::Done | Outcome::NotReady), Some(error)) => {
            Err(Failure::not_ready(format_args!("cannot write the output: {error}")))
        }
        (outcome, _) => outcome,
    };
    outcome.unwrap_or_else(|failure| {
        output::errors(&failure.messages);
        failure.outcome
    }) as u8
}

fn wants_colour(choice: ColorChoice, stream: &impl IsTerminal) -> bool {
    match choice {
        ColorChoice::Auto => stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
        choice => choice == ColorChoice::Always,
    }
}

fn start_logging(arguments: &Arguments) {
    let filter = EnvFilter::try_from_env("FIBULA_LOG").unwrap_or_else(|_| EnvFilter::new("fibula=info"));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
    match arguments.log_format {
        Format::Json => log.json().flatten_event(true).init(),
        Format::Text => log
            .with_ansi(wants_colour(arguments.color, &std::io::stderr()))
            .fmt_fields(debug_fn(|line, _, value| line.write_str(&output::printable(&format!("{value:?}")))))
            .init(),
    }
}

fn run(command: Command) -> Result<Outcome, Failure> {
    match command {
        Command::Agent(arguments) => serve::agent(arguments),
        Command::Controller { namespace, lease_duration, services, metrics } => {
            serve::controller(namespace.namespace, lease_duration, services, metrics.metrics_address)
        }
        Command::Apply { files, node, kernel, format, force, revert_after } => {
            let safeguard = kernel.safeguard(node.node()?, node.flags(), force.force)?;
            converge::apply(&files.paths, safeguard, &kernel, format.output, revert_after)
        }
        Command::Confirm => revert::confirm(),
        Command::Plan { files, node, kernel, format, exit_code } => {
            let safeguard = kernel.safeguard(node.node()?, node.flags(), false)?;
            converge::plan(&files.paths, &safeguard, &kernel, format.output, exit_code)
        }
        Command::Validate { files, node, format } => validate::run(&files.paths, node.node()?, format.output),
        Command::Status { from, format } => ask::status(&from, format.output),
        Command::Show { topic, from, prefix, output } => ask::show(&from, topic, prefix, output),
        Command::Drain => bgp::drain(),
        Command::Undrain => bgp::undrain(),
        Command::Reset { what: Resettable::Peer, name } => bgp::reset_peer(name),
        Command::Explain { packet, from, format } => ask::explain(&from, &packet, format.output),
        Command::Doctor { kernel, format } => Ok(doctor::run(&kernel.state_dir, format.output)),
        Command::Cleanup { kernel, format, node, saved, stay } => {
            match converge::cleanup(&kernel, &kernel.store(&saved, &node)?, format.output)? {
                Outcome::Done if stay => serve::until_stopped(),
                outcome => Ok(outcome),
            }
        }
        Command::Import { from } => import::run(&from),
        Command::Crds { output_dir, output } => describe::crds(output, output_dir.as_deref()),
        Command::Completions { shell } => Ok(describe::completions(shell)),
    }
}

//! Printing. A closed pipe is no error, and no text can carry a terminal escape.

use std::io::{self, BufWriter, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use clap::builder::styling::{AnsiColor, Style};
use serde::Serialize;

use crate::agent::{ObjectReport, Report};

const MAX_ERRORS: usize = 50;

static HAS_COLOUR: AtomicBool = AtomicBool::new(false);

static IS_CLOSED: AtomicBool = AtomicBool::new(false);
static WRITE_ERROR: OnceLock<io::Error> = OnceLock::new();

/// The first failure to write to standard output. A command that changes the kernel finishes its work regardless.
pub fn write_error() -> Option<&'static io::Error> {
    WRITE_ERROR.get()
}

/// Nobody reads any more, so a long list need not go on.
pub fn is_closed() -> bool {
    IS_CLOSED.load(Ordering::Relaxed)
}

pub fn note_outcome(outcome: io::Result<()>) {
    IS_CLOSED.fetch_or(outcome.is_err(), Ordering::Relaxed);
    if let Some(error) = outcome.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        _ = WRITE_ERROR.set(error);
    }
}

pub fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) {
    let mut stream = BufWriter::new(io::stdout().lock());
    note_outcome(write(&mut stream).and_then(|()| stream.flush()));
}

pub fn set_colour(has_colour: bool) {
    HAS_COLOUR.store(has_colour, Ordering::Relaxed);
}

/// Control characters, and those that make a terminal show text in another order.
fn is_unsafe(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn printable(line: &str) -> String {
    line.replace(is_unsafe, "\u{fffd}")
}

fn write_lines(stream: &mut dyn Write, lines: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<()> {
    lines.into_iter().try_for_each(|line| writeln!(stream, "{}", printable(line.as_ref())))
}

/// Lines that start with `+`, `~` or `-` are green, yellow or red.
pub fn diff(lines: impl IntoIterator<Item = String>) {
    let colour_of = |line: &str| match line.chars().next().filter(|_| HAS_COLOUR.load(Ordering::Relaxed)) {
        Some('+') => AnsiColor::Green.on_default(),
        Some('~') => AnsiColor::Yellow.on_default(),
        Some('-') => AnsiColor::Red.on_default(),
        _ => Style::new(),
    };
    print(|stream| {
        lines.into_iter().try_for_each(|line| {
            let colour = colour_of(&line);
            writeln!(stream, "{colour}{}{colour:#}", printable(&line))
        })
    });
}

pub fn lines(lines: impl IntoIterator<Item = impl AsRef<str>>) {
    print(|stream| write_lines(stream, lines));
}

pub fn errors(messages: &[String]) {
    let unlisted = messages.len().saturating_sub(MAX_ERRORS);
    let listed = messages.iter().take(MAX_ERRORS).map(|message| format!("fibula: {message}"));
    let all = listed.chain((unlisted > 0).then(|| format!("fibula: … and {unlisted} more")));
    _ = write_lines(&mut io::stderr().lock(), all);
}

pub fn warnings(messages: &[String]) {
    errors(&Vec::from_iter(messages.iter().map(|message| format!("warning: {message}"))));
}

pub fn json(value: &impl Serialize) {
    lines(serde_json::to_string_pretty(value).unwrap_or_default().lines());
}

/// Prints a JSON array in parts.
#[derive(Default)]
pub struct JsonList {
    /// The last line so far, which may yet need a comma.
    held: Option<String>,
}

impl JsonList {
    pub fn print(&mut self, items: &[impl Serialize]) {
        let mut ready = Vec::new();
        for item in items {
            ready.push(self.held.take().map_or_else(|| "[".to_owned(), |last| last + ","));
            ready
                .extend(serde_json::to_string_pretty(item).unwrap_or_default().lines().map(|line| format!("  {line}")));
            self.held = ready.pop();
        }
        lines(ready);
    }

    pub fn finish(self) {
        lines(self.held.map_or_else(|| vec!["[]".to_owned()], |last| vec![last, "]".to_owned()]));
    }
}

/// Prints a table in parts. A column widens when a later part needs it.
pub struct Table<const N: usize> {
    heading: Option<[String; N]>,
    widths: [usize; N],
}

impl<const N: usize> Table<N> {
    pub fn new(heading: [&str; N]) -> Self {
        Self { heading: Some(heading.map(str::to_owned)), widths: [0; N] }
    }

    pub fn print(&mut self, rows: impl IntoIterator<Item = [String; N]>) {
        let rows: Vec<[String; N]> = self.heading.take().into_iter().chain(rows).collect();
        // The last column needs no padding, and may be very long.
        for (column, width) in self.widths.iter_mut().enumerate().take(N - 1) {
            *width = rows.iter().map(|row| row[column].chars().count()).fold(*width, usize::max);
        }
        let line = |row: &[String; N]| {
            let cells = row.iter().zip(self.widths).map(|(cell, width)| format!("{cell:width$}  "));
            cells.collect::<String>().trim_end().to_owned()
        };
        lines(rows.iter().map(line));
    }
}

pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    Table::new(heading).print(rows);
}

pub fn report(report: &Report) {
    let row = |object: &ObjectReport| {
        let note = object
            .message
            .clone()
            .or_else(|| object.needs_agent.as_ref().map(|need| format!("needs a running agent: {need}")));
        [
            format!("{}/{}", object.kind, object.name),
            object.reason.clone().unwrap_or_else(|| "Ready".to_owned()),
            note.unwrap_or_default(),
        ]
    };
    if !report.objects.is_empty() {
        table(["OBJECT", "STATE", "MESSAGE"], report.objects.iter().map(row));
    }
    lines(report.warnings.iter().chain(&report.advisories).map(|warning| format!("warning: {warning}")));
    lines(report.note.iter().map(|note| format!("note: {note}")));
}

//! From bytes to documents: encodings, YAML and JSON, and the limits on them. No I/O.

use std::borrow::Cow;
use std::fmt;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::IgnoredAny;
use serde_saphyr::granit_parser::{self, ErrorKind, Parser, ScanError};

use super::spelling;
use super::tree::{Builder, Element};

pub const MAX_BYTES: usize = 64 << 20;
pub const MAX_DEPTH: usize = 64;
/// Keys count too.
pub const MAX_VALUES: u32 = 8_000_000;
/// How many values all of a file's aliases may stand for.
pub const MAX_ALIASED_VALUES: u32 = 2_000_000;

/// A fault or a warning about a file, or about one line of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub line: Option<u32>,
    pub text: String,
}

impl Message {
    pub fn new(line: impl Into<Option<u32>>, text: impl fmt::Display) -> Self {
        Self { line: line.into(), text: text.to_string() }
    }
}

pub fn too_complex(line: u32) -> Message {
    let limits = format_args!(
        "{MAX_VALUES} values, nested {MAX_DEPTH} deep, and {MAX_ALIASED_VALUES} values or {} MiB from aliases",
        MAX_BYTES >> 20
    );
    Message::new(line, format_args!("is too complex: a file may hold {limits}"))
}

pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Message> {
    if bytes.len() > MAX_BYTES {
        return Err(Message::new(None, format_args!("is larger than {} MiB: split it", MAX_BYTES >> 20)));
    }
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, _) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    if let Some(at) = text.find([char::REPLACEMENT_CHARACTER, '\0']) {
        let line = text[..at].matches('\n').count() as u32 + 1;
        return Err(Message::new(line, format_args!("is not valid {}: save the file as UTF-8", encoding.name())));
    }
    // Files that were joined end to end have a byte-order mark at each seam.
    Ok(if text.contains('\u{feff}') { text.replace('\u{feff}', "").into() } else { text })
}

/// Hands over each document in turn, so that only one is ever held as a tree.
pub fn read_documents(text: &str, mut take: impl FnMut(Element<'_>)) -> Result<(), Message> {
    if text.trim().is_empty() {
        return Err(Message::new(None, "is empty, as if half written: remove it, or put a comment in it"));
    }
    let mut builder = Builder::new(text);
    if !is_json_stream(text) {
        return read_yaml(text, 0, &mut builder, &mut take);
    }
    // Each value alone is YAML, and so gets the same checks and limits.
    let (mut values, mut start, mut lines_before) = (json_values(text), 0, 0);
    while let Some(value) = values.next() {
        value.map_err(|error| Message::new(error.line() as u32, format_args!("is not valid JSON: {error}")))?;
        let piece = &text[start..values.byte_offset()];
        read_yaml(piece, lines_before, &mut builder, &mut take)?;
        lines_before += piece.matches('\n').count() as u32;
        start = values.byte_offset();
    }
    Ok(())
}

fn json_values(text: &str) -> serde_json::StreamDeserializer<'_, serde_json::de::StrRead<'_>, IgnoredAny> {
    serde_json::Deserializer::from_str(text).into_iter()
}

/// Like kubectl, Fibula takes JSON values one after another, which is not YAML.
fn is_json_stream(text: &str) -> bool {
    let starts_value = |text: &str| text.trim_start().starts_with(['{', '[']);
    let mut values = json_values(text);
    starts_value(text) && matches!(values.next(), Some(Ok(_))) && starts_value(&text[values.byte_offset()..])
}

fn read_yaml(
    text: &str,
    lines_before: u32,
    builder: &mut Builder<'_>,
    take: &mut impl FnMut(Element<'_>),
) -> Result<(), Message> {
    for step in Parser::new_from_str_with_options(text, granit_parser::options! { emit_comments: false }) {
        let (event, span) = step.map_err(|error| explain(&error, text, lines_before, builder.is_in_spec()))?;
        if let Some(document) = builder.add(event, span, lines_before + span.start.line() as u32)? {
            take(document);
        }
    }
    Ok(())
}

/// `may_quote` is false where the text might be a Secret's.
fn explain(error: &ScanError, text: &str, lines_before: u32, may_quote: bool) -> Message {
    let (line, column) = (error.marker().line(), error.marker().col() + 1);
    if matches!(error.kind(), ErrorKind::RecursionLimitExceeded) {
        return too_complex(lines_before + line as u32);
    }
    // The parser may notice a fault only on the line after it.
    for line in [line, line.saturating_sub(1)] {
        let Some(content) = line.checked_sub(1).and_then(|at| text.lines().nth(at)) else { continue };
        let advice = spelling::of_stray_character(content).map(str::to_owned);
        if let Some(advice) = advice.or_else(|| spelling::of_broken_line(content).filter(|_| may_quote)) {
            return Message::new(lines_before + line as u32, format_args!("{}: {advice}", error.info()));
        }
    }
    Message::new(lines_before + line as u32, format_args!("{} at column {column}", error.info()))
}

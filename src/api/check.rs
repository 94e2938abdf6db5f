//! Reporting what is wrong with a field.

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::Hash;

use serde::Deserializer;
use serde::de::DeserializeOwned;

use super::Address;
use super::Prefix;

/// The most destinations that one object may hold. The API server's schema stops sooner.
const MAX_DESTINATIONS: usize = 1_000_000;

/// A fault in one field of an object.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {message}")]
pub struct FieldError {
    /// A path like `spec.nextHops[0].via`.
    pub field: String,
    /// What is wrong, and what to do.
    pub message: String,
}

impl FieldError {
    pub fn new(field: impl Display, message: impl Display) -> Self {
        Self { field: field.to_string(), message: message.to_string() }
    }

    /// Moves the error under a parent field.
    pub fn within(self, parent: impl Display) -> Self {
        Self::new(format_args!("{parent}.{}", self.field), self.message)
    }
}

pub type Checked = Result<(), FieldError>;

pub fn require(holds: bool, field: impl Display, message: impl Display) -> Checked {
    if holds { Ok(()) } else { Err(FieldError::new(field, message)) }
}

pub fn at_most<T>(list: &[T], limit: usize, field: &str) -> Checked {
    require(list.len() <= limit, field, format_args!("has {} entries: the limit is {limit}", list.len()))
}

/// Checks each entry of a list, and puts the entry's place into any error.
pub fn each<T>(list: &[T], limit: usize, field: &str, check: impl Fn(&T) -> Checked) -> Checked {
    at_most(list, limit, field)?;
    list.iter()
        .enumerate()
        .try_for_each(|(at, entry)| check(entry).map_err(|error| error.within(format!("{field}[{at}]"))))
}

pub fn distinct<T: Hash + Eq + Display + Copy>(values: impl IntoIterator<Item = T>, field: &str) -> Checked {
    let mut seen = HashSet::new();
    match values.into_iter().find(|value| !seen.insert(*value)) {
        Some(repeated) => Err(FieldError::new(field, format_args!("lists {repeated} twice: remove one"))),
        None => Ok(()),
    }
}

pub fn destinations(list: &[Prefix]) -> Checked {
    require(!list.is_empty(), "destinations", "list at least one prefix")?;
    at_most(list, MAX_DESTINATIONS, "destinations")
}

/// The options that every kind of route shares.
pub fn route_options(destinations: &[Prefix], table: Option<u32>, has_match: bool, mtu: Option<u32>) -> Checked {
    require(table.is_none() || !has_match, "table", "remove it: with match, Fibula allocates the table")?;
    self::table(table)?;
    let lowest = if destinations.iter().any(|prefix| prefix.0.addr().is_ipv6()) { 1280 } else { 68 };
    require(mtu.is_none_or(|mtu| (lowest..=65520).contains(&mtu)), "mtu", format_args!("use {lowest} to 65520"))
}

pub fn table(table: Option<u32>) -> Checked {
    require(
        !matches!(table, Some(0 | 255)),
        "table",
        "0 is no table and 255 is the kernel's own: use another, or 254 for main",
    )
}

/// Reads `value` as a `T`. An error names the field under `root`, and the likely word for a misspelt one.
pub fn parse<'de, T: DeserializeOwned>(value: impl Deserializer<'de>, root: &str) -> Result<T, FieldError> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let field = match error.path().to_string().as_str() {
            "." if root.is_empty() => "the object".to_owned(),
            "." => root.to_owned(),
            path if root.is_empty() => path.to_owned(),
            path => format!("{root}.{path}"),
        };
        FieldError::new(field, plain_words(&error.inner().to_string()))
    })
}

/// Rewords serde's messages, which speak of Rust's types.
fn plain_words(message: &str) -> String {
    if message.starts_with("unknown ") {
        let mut words = message.split('`').skip(1).step_by(2);
        let given = words.next().unwrap_or_default();
        let what = if message.starts_with("unknown field") { "field" } else { "value" };
        return match closest(given, words) {
            Some(meant) => format!("unknown {what} `{given}`: did you mean `{meant}`?"),
            None => message.replacen("variant", what, 1),
        };
    }
    let Some((found, expected)) = message.split_once(", expected ") else { return message.to_owned() };
    let expected = match expected {
        "a sequence" => "a list, like [a, b]",
        "u16" => "a whole number from 0 to 65535",
        "u32" => "a whole number from 0 to 4294967295",
        "u8" | "i64" => "a whole number",
        "a string" => "a string: put it in quotes",
        other if other.starts_with("struct ") => "a map of fields",
        other => other,
    };
    format!("{found}, expected {expected}")
}

/// The known word that `given` most likely misspells.
pub fn closest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let given: String = given.chars().take(64).collect::<String>().to_lowercase();
    let (length, tolerance) = (given.chars().count(), |word: &str| (word.len() / 3).max(1));
    known
        .into_iter()
        .filter(|word| word.len().abs_diff(length) <= tolerance(word))
        .map(|word| (strsim::damerau_levenshtein(&given, &word.to_lowercase()), word))
        .filter(|(distance, word)| *distance <= tolerance(word))
        .min()
        .map(|(_, word)| word)
}

pub fn preferred_source(source: Option<Address>, destinations: &[Prefix]) -> Checked {
    let is_used = |source: Address| destinations.iter().any(|prefix| prefix.0.addr().is_ipv4() == source.0.is_ipv4());
    require(source.is_none_or(is_used), "preferredSource", "no destination is of its family: change it or remove it")
}

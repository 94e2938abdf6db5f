//! The right spelling of what YAML has read otherwise than its writer meant.

use std::net::Ipv6Addr;

use super::scalar::{ScalarType, has_leading_zero};
use crate::api::Prefix;

/// `role:edge`, `role=edge` and `role edge` all mean `role: edge`. A label's value must be a string.
pub fn of_joined_entry(text: &str, is_label: bool) -> Option<String> {
    let (key, value) = text.split_once([':', '=', ' '])?;
    let value = value.trim_start_matches(['=', ' ']);
    let is_key = key.starts_with(|first: char| first.is_ascii_alphabetic())
        && key.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_./".contains(letter));
    if !is_key || value.is_empty() || text.parse::<Prefix>().is_ok() {
        return None;
    }
    let needs_quotes = value.ends_with(':') || (is_label && ScalarType::of_plain(value) != ScalarType::Text);
    let quote = if needs_quotes { "\"" } else { "" };
    Some(format!("write `{key:.64}: {quote}{value:.64}{quote}`, with a colon and a space"))
}

/// YAML takes the last colon of `2001:db8::` for the end of a key.
pub fn of_open_address(text: &str) -> Option<String> {
    (text.ends_with("::") && text.parse::<Ipv6Addr>().is_ok())
        .then(|| format!("an address that ends in :: needs quotes: write \"{text}\""))
}

/// What comes along when a manifest is copied from a web page, or typed with tabs.
pub fn of_stray_character(line: &str) -> Option<&'static str> {
    let content = line.split('#').next()?;
    if content.contains(|letter: char| letter.is_whitespace() && !letter.is_ascii()) {
        Some("the line has a no-break space or another special one: type a plain space")
    } else if content.starts_with("```") {
        Some("remove this line of Markdown")
    } else {
        content.trim_start_matches(' ').starts_with('\t').then_some("indent with spaces")
    }
}

/// For a line at which the parser has given up.
pub fn of_broken_line(line: &str) -> Option<String> {
    let content = line.split(" #").next()?.trim().trim_start_matches("- ");
    let first_word = content.split(' ').next()?;
    let is_joined = first_word.contains([':', '=']) && !first_word.ends_with(':') && !content.contains(": ");
    let mut words = content.split([' ', '\t', ',', '[', ']', '{', '}']);
    words.find_map(of_open_address).or_else(|| of_joined_entry(content, false).filter(|_| is_joined))
}

/// For text that is not a whole number as it stands, in a field that needs one.
pub fn of_number(text: &str, field: &str) -> Option<String> {
    if has_leading_zero(text) {
        let decimal = text.parse::<u64>().ok()?;
        return Some(format!("{text:.64} has a leading zero, which kubectl may read as octal: write {decimal}"));
    }
    if let ScalarType::Integer(_) = ScalarType::of_plain(text) {
        return Some(format!("{text:.64?} is a string: write {text:.64} with no quotes"));
    }
    if field == "table" && text.eq_ignore_ascii_case("main") {
        return Some(format!("{text:?} is not a number: write 254"));
    }
    // `id` and `members` are a confederation's.
    let holds_as_number = field.to_lowercase().contains("asn") || ["id", "members"].contains(&field);
    let number = as_number(text).filter(|_| holds_as_number)?;
    Some(format!("{text:.64} is not a plain AS number: write {number}"))
}

/// Reads `AS65001`, and the asdot form (RFC 5396).
fn as_number(text: &str) -> Option<u32> {
    let digits = text.trim_start_matches(['A', 'S', 'N', 'a', 's', 'n', ' ']);
    match digits.split_once('.') {
        Some((high, low)) => Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?)),
        None => digits.parse().ok(),
    }
}

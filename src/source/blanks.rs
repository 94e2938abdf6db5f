//! Keys with no value, nulls and empty lists. To take one for an absent field could widen what an object selects.

use super::scalar::ScalarType;
use super::spelling;
use super::tree::{Element, Shape};

/// Each warning takes a search of its object to name the field.
const MAX_WARNINGS_PER_OBJECT: usize = 10;

/// A fault or a warning about one key or value.
pub struct Diagnostic<'a> {
    pub element: Element<'a>,
    pub text: String,
}

impl<'a> Diagnostic<'a> {
    pub fn new(element: Element<'a>, text: impl Into<String>) -> Self {
        Self { element, text: text.into() }
    }
}

/// The first few warnings about one object.
#[derive(Default)]
pub struct Warnings<'a>(pub Vec<Diagnostic<'a>>);

impl<'a> Warnings<'a> {
    pub fn add(&mut self, element: Element<'a>, text: impl Into<String>) {
        if self.0.len() < MAX_WARNINGS_PER_OBJECT {
            self.0.push(Diagnostic::new(element, text));
        }
    }
}

/// The part of an object that a value is in. Everywhere but in `Spec`, less means more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Spec,
    Match,
    Selector,
    Labels,
}

impl Part {
    fn under(self, key: &str) -> Self {
        match (self, key) {
            (Self::Spec, "match") => Self::Match,
            (Self::Spec, _) if key.ends_with("Selector") => Self::Selector,
            (Self::Selector, "matchLabels") => Self::Labels,
            _ => self,
        }
    }
}

/// Checks everything within `element`, which is the value of `field`.
pub fn check<'a>(
    element: Element<'a>,
    field: &str,
    part: Part,
    warnings: &mut Warnings<'a>,
) -> Result<(), Diagnostic<'a>> {
    if element.has_tag() {
        return Err(Diagnostic::new(element, "YAML reads ! as the start of a tag, and Fibula knows none: remove it"));
    }
    for item in element.items() {
        if item.is_absent() && !item.has_tag() {
            return Err(Diagnostic::new(item, "is an entry with no value: give it one, or remove it"));
        }
        if let Some(advice) = open_address(item) {
            return Err(Diagnostic::new(item, advice));
        }
        check(item, field, part, warnings)?;
    }
    for (key, value) in element.entries() {
        check(key, field, part, warnings)?;
        check(value, key.text(), part.under(key.text()), warnings)?;
        let is_empty_list = value.shape() == Shape::List && value.items().len() == 0;
        match (value.shape(), part) {
            (Shape::Empty, _) => return Err(Diagnostic::new(key, no_value(key.text(), part))),
            // A tenant's route would land in the main table. A SID with no vrf is refused anyway.
            (Shape::Null, Part::Spec) if key.text() != "vrf" || field == "sids" => warnings.add(key, NULL_IS_ABSENT),
            (Shape::Null, _) => return Err(Diagnostic::new(key, "is null: give it a value, or remove the key")),
            (_, Part::Match) if is_empty_list => {
                return Err(Diagnostic::new(key, "is an empty list: add an entry, or remove the key to match any"));
            }
            (_, Part::Labels) if !is_valid_label(key.text(), value.text()) => warnings.add(key, LABEL_RULE),
            (_, Part::Labels) if ScalarType::of(key) != ScalarType::Text => {
                warnings.add(key, format!("kubectl does not read this key as text: write {:?}", key.text()));
            }
            _ if is_empty_list && defaults_to_all(field, key.text()) => {
                warnings.add(key, "is an empty list, which means all and not none: add an entry, or remove the key");
            }
            _ => {}
        }
    }
    Ok(())
}

pub const NULL_IS_ABSENT: &str = "is null, which counts as absent: give it a value, or remove the key";

const LABEL_RULE: &str = "no label in a cluster can be like this: use up to 63 letters, digits, -, _ and ., with a letter or digit at each end";

fn is_valid_label(key: &str, value: &str) -> bool {
    let is_word = |text: &str| {
        let is_mark = |letter: char| "-_.".contains(letter);
        text.chars().all(|letter| letter.is_ascii_alphanumeric() || is_mark(letter))
            && text.trim_matches(is_mark) == text
    };
    let (domain, name) = key.split_once('/').unwrap_or(("", key));
    [domain, name, value].into_iter().all(is_word) && (1..=63).contains(&name.len()) && value.len() <= 63
}

fn defaults_to_all(parent: &str, field: &str) -> bool {
    field == "inDevices" || (parent, field) == ("request", "prefixes")
}

/// In a list, YAML makes `{"2001:db8:": }` of `2001:db8::`.
fn open_address(item: Element<'_>) -> Option<String> {
    let (key, _) = item.entries().next().filter(|(_, value)| value.shape() == Shape::Empty)?;
    spelling::of_open_address(&format!("{}:", key.text()))
}

pub fn no_value(key: &str, part: Part) -> String {
    // A key that ends in a colon has lost another, as in `{via:2001:db8::}`.
    let written = if key.ends_with(':') { format!("{key}:") } else { key.to_owned() };
    let advice = spelling::of_joined_entry(&written, part == Part::Labels).unwrap_or_else(|| match part {
        Part::Labels => "give it one, or \"\" for an empty label, or remove the key".to_owned(),
        _ => "give it one, or remove the key".to_owned(),
    });
    format!("has no value: {advice}")
}

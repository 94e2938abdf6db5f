//! An interface as a sorted list of facts, and which changes to them break a program.
//!
//! A line of a list in `tests/released` is `subject: aspect => value`, like `StaticRoute.spec.mtu: maximum => 65520`.

use std::collections::{BTreeMap, BTreeSet};

use crate::lab::read;

const UPPER_LIMITS: [&str; 4] = ["maximum", "maxLength", "maxItems", "maxProperties"];
const LOWER_LIMITS: [&str; 4] = ["minimum", "minLength", "minItems", "minProperties"];
/// Sets that may gain members. Any other set, such as an enum's variants, must stay as it is.
const OPEN_SETS: [&str; 2] = ["accepts", "includes"];
/// The one set that may lose members.
const REQUIRED: &str = "required";

type Values = BTreeSet<String>;

/// The values of each aspect of each subject.
#[derive(Default)]
pub struct Interface(BTreeMap<String, BTreeMap<String, Values>>);

impl Interface {
    /// Adds to the values that this aspect already has.
    pub fn add(&mut self, subject: &str, aspect: &str, values: impl IntoIterator<Item = impl ToString>) {
        for value in values {
            let aspects = self.0.entry(subject.to_owned()).or_default();
            aspects.entry(aspect.to_owned()).or_default().insert(value.to_string());
        }
    }

    /// Asserts that a program written against the list still works with this.
    #[track_caller]
    pub fn assert_keeps(&self, list: &str) {
        let breaks = self.breaks(&Self::load(list)).join("\n");
        assert!(breaks.is_empty(), "this build breaks tests/released/{list}.txt:\n{breaks}\n");
    }

    /// Asserts that the list says exactly this.
    #[track_caller]
    pub fn assert_equals(&self, list: &str) {
        let (found, listed) = (self.lines(), Self::load(list).lines());
        let to_remove = listed.difference(&found).map(|line| format!("- {line}\n"));
        let edits = String::from_iter(to_remove.chain(found.difference(&listed).map(|line| format!("+ {line}\n"))));
        assert!(edits.is_empty(), "tests/released/{list}.txt is not what the release gives:\n{edits}");
    }

    /// Each way in which this is not compatible with an earlier interface.
    pub fn breaks(&self, released: &Self) -> Vec<String> {
        let mut breaks = Vec::new();
        for (subject, before) in &released.0 {
            let Some(now) = self.0.get(subject) else {
                breaks.push(format!("{subject} is gone"));
                continue;
            };
            for aspect in BTreeSet::from_iter(before.keys().chain(now.keys())) {
                let (before, now) = (before.get(aspect), now.get(aspect));
                if !is_compatible(aspect, before, now) {
                    let [before, now] = [before, now].map(|values| values.map_or("nothing".to_owned(), joined));
                    breaks.push(format!("{subject}: {aspect} was {before}, and is now {now}"));
                }
            }
        }
        breaks
    }

    pub fn parse(text: &str) -> Self {
        let mut interface = Self::default();
        for line in text.lines() {
            let (key, values) = line.split_once(" => ").unwrap();
            let (subject, aspect) = key.rsplit_once(": ").unwrap();
            interface.add(subject, aspect, values.split(" | "));
        }
        interface
    }

    fn load(list: &str) -> Self {
        let text = read(&format!("tests/released/{list}.txt"));
        assert!(!text.is_empty(), "tests/released/{list}.txt is empty");
        Self::parse(&text)
    }

    fn lines(&self) -> BTreeSet<String> {
        let facts = self.0.iter().flat_map(|(subject, aspects)| aspects.iter().map(move |aspect| (subject, aspect)));
        facts.map(|(subject, (aspect, values))| format!("{subject}: {aspect} => {}", joined(values))).collect()
    }
}

fn joined(values: &Values) -> String {
    Vec::from_iter(values.iter().cloned()).join(" | ")
}

fn is_compatible(aspect: &str, before: Option<&Values>, now: Option<&Values>) -> bool {
    let number = |values: &Values| joined(values).parse::<f64>().unwrap();
    let is_limit = UPPER_LIMITS.contains(&aspect) || LOWER_LIMITS.contains(&aspect);
    match (before, now) {
        (None, _) => !(is_limit || aspect == REQUIRED || aspect == "enum"),
        (_, None) => is_limit || aspect == REQUIRED,
        (Some(before), Some(now)) => match aspect {
            _ if UPPER_LIMITS.contains(&aspect) => number(now) >= number(before),
            _ if LOWER_LIMITS.contains(&aspect) => number(now) <= number(before),
            _ if OPEN_SETS.contains(&aspect) => now.is_superset(before),
            REQUIRED => now.is_subset(before),
            _ => now == before,
        },
    }
}

//! Putting several files' contents together, and the checks that need all of them. No I/O.

use std::collections::{HashMap, HashSet};
use std::fmt;

use super::Secrets;
use super::manifest::Manifest;
use super::secret_file::{Definition, Reference};
use super::syntax::Message;
use crate::api::{Object, SecretKeyRef};

/// Everything in the files. Each message names its file and line.
#[derive(Default)]
pub struct Loaded {
    /// Invalid objects included.
    pub objects: Vec<Object>,
    pub secrets: Secrets,
    /// Faults that leave the set of objects unknown, so that nothing may be done with it.
    pub faults: Vec<String>,
    /// Faults within single objects.
    pub invalid: Vec<String>,
    /// What is accepted, but may not be what was meant.
    pub warnings: Vec<String>,
    /// Empty lists that a failed `kubectl get` may have printed. Each message gives the cause and no advice.
    pub unconfirmed_lists: Vec<String>,
    /// References that no Secret answers. With no Secret in the files there are none: they may all be in a cluster.
    pub missing_secrets: Vec<String>,
}

#[derive(Clone, Copy)]
struct Place<'a> {
    file: &'a str,
    line: Option<u32>,
}

impl<'a> Place<'a> {
    fn new(file: &'a str, line: u32) -> Self {
        Self { file, line: Some(line) }
    }
}

impl fmt::Display for Place<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(formatter, "{}:{line}", self.file),
            None => formatter.write_str(self.file),
        }
    }
}

fn placed(file: &str, messages: Vec<Message>) -> impl Iterator<Item = String> {
    messages.into_iter().map(move |Message { line, text }| format!("{}: {text}", Place { file, line }))
}

impl Loaded {
    /// Adds each file, by the name that messages give it.
    pub(super) fn with<'a>(mut self, files: impl Iterator<Item = (&'a str, Manifest)>) -> Self {
        let (mut places, mut secrets, mut references) = (Vec::new(), Vec::new(), Vec::new());
        let mut asks_for_nothing = false;
        for (file, mut manifest) in files {
            asks_for_nothing |= manifest.has_empty_list;
            self.faults.extend(placed(file, manifest.faults));
            self.warnings.extend(placed(file, manifest.warnings));
            self.unconfirmed_lists.extend(placed(file, manifest.unconfirmed_lists));
            secrets.extend(manifest.secrets.into_iter().map(|secret| (file, secret)));
            references.extend(manifest.references.into_iter().map(|reference| (file, reference)));
            places.extend(manifest.lines.into_iter().map(|line| Place::new(file, line)));
            // With one large file, a copy would be the peak of the memory.
            if self.objects.is_empty() {
                self.objects = manifest.objects;
            } else {
                self.objects.append(&mut manifest.objects);
            }
        }
        self.check_objects(&places);
        self.add_secrets(secrets, &references);
        if self.objects.is_empty() && self.faults.is_empty() && self.unconfirmed_lists.is_empty() && !asks_for_nothing {
            let advice = "to remove everything, run `fibula cleanup` or give `{apiVersion: v1, kind: List, items: []}`";
            self.faults.push(format!("there is no Fibula object in the files: {advice}"));
        }
        self
    }

    fn check_objects(&mut self, places: &[Place<'_>]) {
        let mut seen = HashMap::with_capacity(self.objects.len());
        for (object, here) in self.objects.iter().zip(places) {
            if let Some(there) = seen.insert(&object.id, here) {
                self.faults.push(format!("{here}: {} is also defined at {there}: rename or remove one", object.id));
            }
            if let Err(error) = &object.spec {
                self.invalid.push(format!("{here}: {}: {error}", object.id));
            }
        }
    }

    /// A Secret that cannot be read is a fault of the files: to go on without it would end the sessions that use it.
    fn add_secrets(&mut self, secrets: Vec<(&str, Definition)>, references: &[(&str, Reference)]) {
        if secrets.is_empty() {
            return;
        }
        let named: HashSet<&str> = references.iter().map(|(_, reference)| reference.name.as_str()).collect();
        let (mut seen, mut nameless) = (HashMap::new(), None);
        for (file, Definition { line, name, values }) in secrets {
            let here = Place::new(file, line);
            if name.is_empty() {
                nameless.get_or_insert(here);
            }
            let needed = named.get(name.as_str()).copied().filter(|name| !name.is_empty());
            if let Some(there) = needed.and_then(|name| seen.insert(name, here)) {
                self.faults.push(format!("{here}: Secret/{name} is also defined at {there}: rename or remove one"));
            }
            match values {
                // Even if nothing names it: the last valid version of an invalid object may.
                Ok(values) => _ = self.secrets.insert(name, values.into_iter().collect()),
                Err(Message { line, text }) if needed.is_some() => {
                    self.faults.push(format!("{}: Secret/{name}: {text}", Place { file, line }));
                }
                Err(_) => {}
            }
        }
        for (file, reference) in references {
            self.check_reference(file, reference);
        }
        let unknown = references.iter().map(|(_, reference)| reference).find(|other| !seen.contains_key(&*other.name));
        if let Some((here, Reference { object, name, .. })) = nameless.zip(unknown) {
            self.faults.push(format!(
                "{here}: Secret: metadata.name: is missing, and {object} needs a Secret {name:.64?}: name it"
            ));
        }
    }

    fn check_reference(&mut self, file: &str, Reference { line, object, field, name, key }: &Reference) {
        let is_password = field.ends_with("passwordSecretRef");
        let max_bytes = if is_password { SecretKeyRef::MAX_PASSWORD_BYTES } else { SecretKeyRef::MAX_KEY_BYTES };
        let fault = match self.secrets.get(name).map(|keys| keys.get(key)) {
            None => format!("the files have no Secret {name:.64?}: add it, or correct the name"),
            Some(None) => format!("Secret/{name} has no key {key:.64?}: add it, or correct the key"),
            Some(Some(value)) if value.expose().is_empty() => {
                format!("{key:.64?} is empty in Secret/{name}: give it a value")
            }
            Some(Some(value)) if value.expose().len() > max_bytes => {
                format!("{key:.64?} is longer than {max_bytes} bytes in Secret/{name}: shorten it")
            }
            Some(Some(_)) => return,
        };
        self.missing_secrets.push(format!("{}: {object}: {field}: {fault}", Place::new(file, *line)));
    }
}

#[cfg(test)]
mod tests;

//! From the bytes of one file to objects. No I/O.

use std::fmt::Display;

use super::identify::{Identity, check_not_object, check_unread, identify};
use super::object;
use super::secret_file::{self, Definition, Reference};
use super::syntax::{self, Message};
use super::tree::{Element, Shape};
use crate::api::{API_VERSION, FieldError, Kind, Object};

/// A fault can be two bytes long and its message two hundred, so a file gets only so many of each sort.
const MAX_MESSAGES: usize = 1000;

#[derive(Debug, Default)]
pub struct Manifest {
    pub objects: Vec<Object>,
    /// Each object's line, or if its spec is invalid then the line of the field at fault.
    pub lines: Vec<u32>,
    pub secrets: Vec<Definition>,
    pub references: Vec<Reference>,
    /// Faults that hide which objects the file means.
    pub faults: Vec<Message>,
    pub warnings: Vec<Message>,
    /// It has an empty `List`, which is how to ask for nothing.
    pub has_empty_list: bool,
    /// Empty lists that kubectl printed, perhaps because it failed.
    pub unconfirmed_lists: Vec<Message>,
}

pub fn parse(bytes: &[u8]) -> Manifest {
    let mut manifest = Manifest::default();
    let read = |text: &str| syntax::read_documents(text, |document| manifest.add_document(document));
    match syntax::decode(bytes).as_deref().map_err(Message::clone).and_then(read) {
        Ok(()) => manifest,
        Err(fault) => Manifest { faults: vec![fault], ..Manifest::default() },
    }
}

fn add_message(messages: &mut Vec<Message>, line: u32, text: impl Display) {
    if messages.len() < MAX_MESSAGES {
        messages.push(Message::new(line, text));
    } else if messages.len() == MAX_MESSAGES {
        messages.push(Message::new(line, format_args!("there is more from here on: mend the first {MAX_MESSAGES}")));
    }
}

impl Manifest {
    fn add_document(&mut self, document: Element<'_>) {
        let holds_nothing = document.is_collection() && document.items().len() == 0 && document.entries().count() == 0;
        match document.shape() {
            Shape::Empty if !document.has_tag() => {}
            shape if shape == Shape::Null || holds_nothing => {
                let text = "this document holds nothing: check the program that wrote it, or remove it";
                add_message(&mut self.warnings, document.line(), text);
            }
            _ => self.add(document),
        }
    }

    /// Takes a document, or an item of a list.
    fn add(&mut self, document: Element<'_>) {
        let added = identify(document).and_then(|identity| match identity {
            Identity::Object(kind) => {
                self.add_object(kind, document);
                Ok(())
            }
            Identity::List => self.add_list(document),
            Identity::Secret => {
                self.secrets.push(secret_file::definition(document));
                self.skip(document);
                Ok(())
            }
            Identity::Other => {
                self.skip(document);
                Ok(())
            }
        });
        if let Err(error) = added {
            add_message(&mut self.faults, document.line_of(&error.field), error);
        }
    }

    fn skip(&mut self, document: Element<'_>) {
        if let Err(diagnostic) = check_unread(document) {
            // Another tool's object may hold one of ours as a template.
            let messages = if document.text_of("kind").is_empty() { &mut self.faults } else { &mut self.warnings };
            add_message(messages, diagnostic.element.line(), diagnostic.text);
        }
        if let Some(kind) = Kind::named(document.text_of("kind")) {
            let text = format_args!(
                "apiVersion: this {kind} is skipped as another tool's, from {:.64?}: if it is Fibula's, write {API_VERSION}",
                document.text_of("apiVersion")
            );
            add_message(&mut self.warnings, document.line_of("apiVersion"), text);
        }
    }

    fn add_list(&mut self, list: Element<'_>) -> Result<(), FieldError> {
        let items = list.get("items").filter(|items| items.shape() == Shape::List);
        let items = items.ok_or_else(|| FieldError::new("items", "is missing: write `items: []` for none"))?;
        let metadata = list.get("metadata");
        if metadata.is_some_and(|metadata| !metadata.text_of("continue").is_empty()) {
            return Err(FieldError::new("metadata.continue", "this is one page of a longer list: fetch all of it"));
        }
        for (_, unread) in list.entries().filter(|(key, _)| key.text() != "items") {
            check_not_object(unread)
                .map_err(|diagnostic| FieldError::new(list.field_of(diagnostic.element), diagnostic.text))?;
        }
        let version = metadata.and_then(|metadata| metadata.get("resourceVersion"));
        if items.items().len() == 0 && version.is_some_and(|version| version.is_absent() || version.text().is_empty()) {
            let cause = "this empty List is what `kubectl get` prints when it fails, as well as when it finds nothing";
            add_message(&mut self.unconfirmed_lists, list.line(), cause);
        } else {
            self.has_empty_list |= items.items().len() == 0;
        }
        for item in items.items() {
            self.add(item);
        }
        Ok(())
    }

    fn add_object(&mut self, kind: Kind, document: Element<'_>) {
        let (object, warnings) = match object::read(kind, document) {
            Ok(read) => read,
            Err(error) => {
                let name = document.get("metadata").map_or("", |metadata| metadata.text_of("name"));
                let slash = if name.is_empty() { "" } else { "/" };
                let text = format_args!("{kind}{slash}{name:.64}: {error}");
                return add_message(&mut self.faults, document.line_of(&error.field), text);
            }
        };
        self.references.extend(secret_file::references(&object.id, document));
        if let Err(error) = &object.spec {
            self.lines.push(document.line_of(&error.field));
        } else {
            self.lines.push(document.line());
            for warning in warnings.0 {
                let text = format_args!("{}: {}: {}", object.id, document.field_of(warning.element), warning.text);
                add_message(&mut self.warnings, warning.element.line(), text);
            }
        }
        self.objects.push(object);
    }
}

#[cfg(test)]
mod tests;

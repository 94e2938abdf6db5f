//! From the YAML parser's events to a tree, within the limits on a file.

use std::collections::{HashMap, HashSet};

use serde_saphyr::granit_parser::{Event, ScalarStyle, Span, Tag};

use super::{Cell, Element, Shape, Tree};
use crate::source::syntax::{MAX_ALIASED_VALUES, MAX_BYTES, MAX_DEPTH, MAX_VALUES, Message, too_complex};

/// A count of values, and of the bytes of their text.
#[derive(Clone, Copy, Default)]
struct Size {
    values: u32,
    bytes: u32,
}

/// What an alias stands for.
#[derive(Clone, Copy)]
struct Anchor {
    at: u32,
    size: Size,
    depth: u32,
}

/// A list or map that has not ended yet.
struct Open {
    at: usize,
    anchor: usize,
    size_before: Size,
    /// How many levels its deepest entry has.
    depth_within: u32,
}

/// Builds each document of a file in turn, in the same memory.
pub struct Builder<'a> {
    tree: Tree<'a>,
    open: Vec<Open>,
    anchors: HashMap<u32, Anchor>,
    /// The limits are on the whole file, so these two outlast a document.
    written: Size,
    aliased: Size,
}

impl<'a> Builder<'a> {
    pub fn new(source: &'a str) -> Self {
        Self {
            tree: Tree { source, rewritten: String::new(), cells: Vec::new() },
            open: Vec::new(),
            anchors: HashMap::new(),
            written: Size::default(),
            aliased: Size::default(),
        }
    }

    /// Returns the document if this event ends one.
    pub fn add(&mut self, event: Event<'_>, span: Span, line: u32) -> Result<Option<Element<'_>>, Message> {
        match event {
            Event::DocumentStart(..) => {
                self.tree.cells.clear();
                self.tree.rewritten.clear();
                self.anchors = HashMap::new();
            }
            Event::DocumentEnd if !self.tree.cells.is_empty() => return Ok(Some(self.tree.element(0))),
            Event::Scalar(text, style, anchor, tag) => {
                // The parser makes up a `~` where nothing is written.
                let text = if style == ScalarStyle::Plain && span.is_empty() { "" } else { &text };
                self.add_scalar(text, style, anchor, tag.as_deref(), line)?;
            }
            Event::SequenceStart(_, anchor, tag) => self.start(Shape::List, anchor, tag.as_deref(), line)?,
            Event::MappingStart(_, anchor, tag) => self.start(Shape::Map, anchor, tag.as_deref(), line)?,
            Event::SequenceEnd | Event::MappingEnd => self.end()?,
            Event::Alias(anchor) => self.add_alias(anchor, line)?,
            _ => {}
        }
        Ok(None)
    }

    /// Whether the parser has stopped somewhere under a `spec`, where there is nothing secret.
    pub fn is_in_spec(&self) -> bool {
        let is_spec =
            |at: usize| self.tree.cells[at].shape == Some(Shape::Plain) && self.tree.element(at).text() == "spec";
        self.open.iter().any(|open| open.at.checked_sub(1).is_some_and(is_spec))
    }

    fn size(&self) -> Size {
        Size { values: self.written.values + self.aliased.values, bytes: self.written.bytes + self.aliased.bytes }
    }

    fn push(&mut self, cell: Cell) -> Result<(), Message> {
        let depth = self.open.len();
        if let Some(parent) = self.open.last() {
            self.tree.cells[parent.at].start += 1;
        }
        self.tree.cells.push(cell);
        let is_allowed = depth <= MAX_DEPTH
            && self.written.values <= MAX_VALUES
            && self.aliased.values <= MAX_ALIASED_VALUES
            && self.aliased.bytes as usize <= MAX_BYTES;
        if is_allowed { Ok(()) } else { Err(too_complex(cell.line)) }
    }

    fn add_scalar(
        &mut self,
        text: &str,
        style: ScalarStyle,
        anchor: usize,
        tag: Option<&Tag>,
        line: u32,
    ) -> Result<(), Message> {
        let shape = match (tag.and_then(Tag::core_suffix), style, text) {
            (Some("str"), ..) => Shape::Quoted,
            (_, ScalarStyle::Plain, "") => Shape::Empty,
            (Some("null"), ..) | (_, ScalarStyle::Plain, "~" | "null" | "Null" | "NULL") => Shape::Null,
            (Some(_), ..) | (_, ScalarStyle::Plain, _) => Shape::Plain,
            _ => Shape::Quoted,
        };
        let size = Size { values: 1, bytes: text.len() as u32 };
        self.written = Size { values: self.written.values + 1, bytes: self.written.bytes + size.bytes };
        self.set_anchor(anchor, Anchor { at: self.tree.cells.len() as u32, size, depth: 0 });
        let start = self.store(text) as u32;
        self.push(Cell { shape: Some(shape), has_tag: is_foreign(tag), line, start, end: start + size.bytes })
    }

    /// Most text is a piece of the source, and needs no copy.
    fn store(&mut self, text: &str) -> usize {
        let Tree { source, rewritten, .. } = &mut self.tree;
        if source.as_bytes().as_ptr_range().contains(&text.as_ptr()) {
            return text.as_ptr().addr() - source.as_ptr().addr();
        }
        rewritten.push_str(text);
        source.len() + rewritten.len() - text.len()
    }

    fn set_anchor(&mut self, number: usize, anchor: Anchor) {
        if number != 0 {
            self.anchors.insert(number as u32, anchor);
        }
    }

    fn note_depth(&mut self, depth: u32) {
        if let Some(parent) = self.open.last_mut() {
            parent.depth_within = parent.depth_within.max(depth);
        }
    }

    fn add_alias(&mut self, anchor: usize, line: u32) -> Result<(), Message> {
        let Some(&Anchor { at, size, depth }) = self.anchors.get(&(anchor as u32)) else {
            return Err(Message::new(line, "this alias is inside its own anchor: write the value out"));
        };
        if self.open.len() + depth as usize > MAX_DEPTH {
            return Err(too_complex(line));
        }
        self.note_depth(depth);
        self.aliased = Size { values: self.aliased.values + size.values, bytes: self.aliased.bytes + size.bytes };
        self.push(alias(at as usize, line))
    }

    fn start(&mut self, shape: Shape, anchor: usize, tag: Option<&Tag>, line: u32) -> Result<(), Message> {
        let open = Open { at: self.tree.cells.len(), anchor, size_before: self.size(), depth_within: 0 };
        self.written.values += 1;
        self.push(Cell { shape: Some(shape), has_tag: is_foreign(tag), line, start: 0, end: 0 })?;
        self.open.push(open);
        if self.open.len() > MAX_DEPTH { Err(too_complex(line)) } else { Ok(()) }
    }

    fn end(&mut self) -> Result<(), Message> {
        let Some(&Open { at, anchor, size_before, depth_within }) = self.open.last() else { return Ok(()) };
        let collection = self.tree.element(at);
        check_keys(collection)?;
        let line = collection.line();
        for merged in merged_cells(collection)? {
            // What an alias stands for has been counted, but merges within merges would multiply for free.
            self.written.values += 1;
            self.push(alias(merged, line))?;
        }
        self.open.pop();
        self.tree.cells[at].end = self.tree.cells.len() as u32;
        let Size { values, bytes } = self.size();
        let size = Size { values: values - size_before.values, bytes: bytes - size_before.bytes };
        self.set_anchor(anchor, Anchor { at: at as u32, size, depth: depth_within + 1 });
        self.note_depth(depth_within + 1);
        Ok(())
    }
}

fn alias(target: usize, line: u32) -> Cell {
    Cell { shape: None, has_tag: false, line, start: target as u32, end: 0 }
}

fn is_foreign(tag: Option<&Tag>) -> bool {
    tag.is_some_and(|tag| !tag.is_yaml_core_schema())
}

fn check_keys(map: Element<'_>) -> Result<(), Message> {
    let mut keys = smallvec::SmallVec::<[u32; 16]>::new();
    for (key, _) in map.written_entries() {
        if key.is_collection() {
            return Err(Message::new(key.line(), "a key must be text: if this is a template, render it first"));
        }
        if key.shape() == Shape::Empty {
            return Err(Message::new(key.line(), "a colon has no key before it: put the value in quotes"));
        }
        keys.push(key.at as u32);
    }
    let text = |at: u32| map.tree.element(at as usize).text();
    keys.sort_unstable_by_key(|at| (text(*at), *at));
    let Some(&[_, repeated]) = keys.windows(2).find(|pair| text(pair[0]) == text(pair[1])) else { return Ok(()) };
    let key = map.tree.element(repeated as usize);
    let advice = match key.text() {
        "apiVersion" | "kind" => "put a line of --- between two objects",
        _ => "remove one",
    };
    // A key with no value may be a piece of a password that lacks its quotes.
    let name = if map.text_of(key.text()).is_empty() { String::new() } else { format!(" `{:.64}`", key.text()) };
    Err(Message::new(key.line(), format_args!("duplicate mapping key{name}: {advice}")))
}

/// The keys and values that `<<` adds to a map. Its own entries win, and then those of the earlier maps.
fn merged_cells(map: Element<'_>) -> Result<Vec<usize>, Message> {
    let Some((key, value)) = map.written_entries().find(|(key, _)| key.is_merge_key()) else { return Ok(Vec::new()) };
    let mut taken: HashSet<&str> = map.entries().map(|(key, _)| key.text()).collect();
    let mut cells = Vec::new();
    for other in value.items().chain((value.shape() != Shape::List).then_some(value)) {
        if other.shape() != Shape::Map {
            return Err(Message::new(key.line(), "<< needs a map to merge: write it like `<<: *name`"));
        }
        for (key, value) in other.entries().filter(|(key, _)| taken.insert(key.text())) {
            cells.extend([key.at, value.at]);
        }
    }
    Ok(cells)
}

//! One document as a compact tree. It keeps what `serde_json::Value` forgets: lines, quotes, the spelling of
//! numbers, and whether a null was written or a value was left out.

mod builder;

pub use builder::Builder;

/// The key that copies another map's entries.
const MERGE_KEY: &str = "<<";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Nothing was written, as after `key:`.
    Empty,
    /// `null` or `~`.
    Null,
    /// Text with no quotes, which YAML may read as a number or a boolean.
    Plain,
    Quoted,
    List,
    Map,
}

/// A value in 16 bytes. The cells of a list's entries, or of a map's keys and values, follow its own.
#[derive(Clone, Copy)]
struct Cell {
    /// None for an alias.
    shape: Option<Shape>,
    has_tag: bool,
    line: u32,
    /// Where a scalar's text starts, how many cells are directly in a list or map, or the cell that an alias names.
    start: u32,
    /// Where a scalar's text ends, or the first cell after a list or map.
    end: u32,
}

pub struct Tree<'a> {
    source: &'a str,
    /// Text that differs from its source, by escapes or folded lines. Its offsets start at the source's length.
    rewritten: String,
    cells: Vec<Cell>,
}

impl Tree<'_> {
    fn element(&self, at: usize) -> Element<'_> {
        let cell = self.cells[at];
        Element { tree: self, at: if cell.shape.is_none() { cell.start as usize } else { at } }
    }
}

/// A value in a [`Tree`]. Aliases and merges have been followed.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    tree: &'a Tree<'a>,
    at: usize,
}

impl<'a> Element<'a> {
    fn cell(self) -> Cell {
        self.tree.cells[self.at]
    }

    pub fn shape(self) -> Shape {
        self.cell().shape.unwrap_or(Shape::Empty)
    }

    pub fn line(self) -> u32 {
        self.cell().line
    }

    /// Whether it has a tag like `!include`, which only some other program would understand.
    pub fn has_tag(self) -> bool {
        self.cell().has_tag
    }

    pub fn is_absent(self) -> bool {
        matches!(self.shape(), Shape::Empty | Shape::Null)
    }

    pub fn is_collection(self) -> bool {
        matches!(self.shape(), Shape::List | Shape::Map)
    }

    /// A scalar as it was written, less any quotes. A list or a map has none.
    pub fn text(self) -> &'a str {
        if self.is_collection() {
            return "";
        }
        let (start, end, source) = (self.cell().start as usize, self.cell().end as usize, self.tree.source);
        match start.checked_sub(source.len()) {
            Some(start) => &self.tree.rewritten[start..end - source.len()],
            None => &source[start..end],
        }
    }

    fn children(self, shape: Shape) -> impl ExactSizeIterator<Item = Self> {
        let count = if self.shape() == shape { self.cell().start } else { 0 };
        let mut next = self.at + 1;
        (0..count).map(move |_| {
            let (at, cell) = (next, self.tree.cells[next]);
            next = if matches!(cell.shape, Some(Shape::List | Shape::Map)) { cell.end as usize } else { at + 1 };
            self.tree.element(at)
        })
    }

    /// A list's entries. Anything else has none.
    pub fn items(self) -> impl ExactSizeIterator<Item = Self> {
        self.children(Shape::List)
    }

    fn written_entries(self) -> impl Iterator<Item = (Self, Self)> {
        let mut children = self.children(Shape::Map);
        std::iter::from_fn(move || children.next().zip(children.next()))
    }

    fn is_merge_key(self) -> bool {
        self.shape() == Shape::Plain && self.text() == MERGE_KEY
    }

    /// A map's keys and values. Anything else has none.
    pub fn entries(self) -> impl Iterator<Item = (Self, Self)> {
        self.written_entries().filter(|(key, _)| !key.is_merge_key())
    }

    pub fn get(self, wanted: &str) -> Option<Self> {
        self.entries().find(|(key, _)| key.text() == wanted).map(|(_, value)| value)
    }

    /// The text under a key, or "" if there is none.
    pub fn text_of(self, key: &str) -> &'a str {
        self.get(key).filter(|value| !value.is_absent()).map_or("", Self::text)
    }

    /// The line of a field like `spec.hops[1].via`. For one that is missing, it is the line of its nearest parent.
    pub fn line_of(self, field: &str) -> u32 {
        self.find_line(field).unwrap_or(self.line())
    }

    fn find_line(self, field: &str) -> Option<u32> {
        let (line, child, rest) = match field.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            Some((index, rest)) => self.items().nth(index.parse().ok()?).map(|item| (item.line(), item, rest))?,
            // The longest key that fits, because a label's may have dots in it.
            None => self
                .entries()
                .filter_map(|(key, value)| Some((key.line(), value, field.strip_prefix(key.text())?)))
                .filter(|(.., rest)| rest.is_empty() || rest.starts_with(['.', '[']))
                .min_by_key(|(.., rest)| rest.len())?,
        };
        Some(child.find_line(rest.strip_prefix('.').unwrap_or(rest)).unwrap_or(line))
    }

    /// The field, like `spec.hops[1].via`, that has `wanted` as its key or value. It searches, so it is for messages.
    pub fn field_of(self, wanted: Self) -> String {
        self.find_field(wanted).unwrap_or_default().trim_start_matches('.').to_owned()
    }

    fn find_field(self, wanted: Self) -> Option<String> {
        if self.at == wanted.at {
            return Some(String::new());
        }
        let in_list = self.items().enumerate().find_map(|(at, item)| Some((at, item.find_field(wanted)?)));
        in_list.map(|(at, rest)| format!("[{at}]{rest}")).or_else(|| {
            self.entries().find_map(|(key, value)| {
                let rest = key.find_field(wanted).or_else(|| value.find_field(wanted))?;
                Some(format!(".{:.64}{rest}", key.text()))
            })
        })
    }
}

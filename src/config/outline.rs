//! Where each key and list item of a YAML document stands.

use serde_saphyr::granit_parser::{Event, Parser};

/// A key or a list item.
pub(super) struct Entry {
    /// The keys and indices that lead to it, its own last.
    pub path: Vec<String>,
    pub line: usize,
    pub column: usize,
    /// Of its first byte.
    pub offset: usize,
}

enum Level {
    Map { at_key: bool },
    List { next: usize },
}

/// The entries of `text` in order, up to its first syntax error or to `max_depth`.
pub(super) fn outline(text: &str, max_depth: usize) -> impl Iterator<Item = Entry> {
    let mut levels = Vec::new();
    let mut path = Vec::new();
    let steps = Parser::new_from_str(text).map_while(Result::ok).map_while(move |(event, span)| {
        let (name, opens) = match event {
            Event::Scalar { value, .. } => (value.into_owned(), None),
            Event::Alias { .. } => (String::new(), None),
            Event::MappingStart { .. } => (String::new(), Some(Level::Map { at_key: true })),
            Event::SequenceStart { .. } => (String::new(), Some(Level::List { next: 0 })),
            Event::MappingEnd { .. } | Event::SequenceEnd { .. } => {
                levels.pop();
                return Some(None);
            }
            _ => return Some(None),
        };
        let step = match levels.last_mut() {
            Some(Level::Map { at_key }) => std::mem::replace(at_key, !*at_key).then_some(name),
            Some(Level::List { next }) => Some(std::mem::replace(next, *next + 1).to_string()),
            None => None,
        };
        let entry = step.map(|step| {
            path.resize(levels.len() - 1, String::new());
            path.push(step);
            Entry {
                path: path.clone(),
                line: span.start.line(),
                column: span.start.col() + 1,
                offset: span.start.byte_offset().unwrap_or_default(),
            }
        });
        levels.extend(opens);
        (levels.len() <= max_depth).then_some(entry)
    });
    steps.flatten()
}

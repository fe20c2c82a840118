//! YAML files as people save them, and errors that point into them.

use std::{
    fmt,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;
use serde_saphyr::{Error, MessageFormatter, UserMessageFormatter, budget::BudgetBreach};

use super::{
    Invalid, PortSet,
    outline::{Entry, outline},
};

const MAX_BYTES: usize = 4 << 20;
const MAX_DEPTH: usize = 16;
/// Keys and values, counted after aliases are expanded.
const MAX_NODES: usize = 500_000;
/// Each oddly spelt key costs one more pass over the file.
const MAX_RESPELLINGS: usize = 100;

/// What is wrong with a file, and where.
#[derive(Debug, thiserror::Error)]
pub struct FileError {
    file: PathBuf,
    spot: Option<Box<Spot>>,
    message: String,
    help: Option<String>,
}

#[derive(Debug)]
struct Spot {
    line: usize,
    column: usize,
    text: String,
}

impl FileError {
    fn new(file: &Path, message: impl Into<String>) -> Self {
        Self { file: file.into(), spot: None, message: message.into(), help: None }
    }

    fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    fn at(self, source: &str, line: usize, column: usize) -> Self {
        let text = source.lines().nth(line.saturating_sub(1)).unwrap_or_default().to_owned();
        Self { spot: Some(Box::new(Spot { line, column, text })), ..self }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.file.display())?;
        let Some(Spot { line, column, text }) = self.spot.as_deref() else {
            write!(out, ": {}", self.message)?;
            return self.help.iter().try_for_each(|help| write!(out, "\n  help: {help}"));
        };
        write!(out, ":{line}:{column}: {}", self.message)?;
        if !text.trim().is_empty() {
            let skipped = column.saturating_sub(70);
            let shown: String = text.replace('\t', " ").chars().skip(skipped).take(100).collect();
            write!(out, "\n  | {shown}\n  | {:>1$}", "^", column - skipped)?;
        }
        self.help.iter().try_for_each(|help| write!(out, "\n  help: {help}"))
    }
}

/// Reads a YAML file into `T`. Use [`Document`] to place later errors in the file too.
pub fn read_yaml<T: DeserializeOwned>(file: &Path) -> Result<T, FileError> {
    Document::read(file)?.parse()
}

/// The text of a YAML file.
pub struct Document {
    file: PathBuf,
    text: String,
}

impl Document {
    /// Takes UTF-8 or UTF-16, with any line endings.
    pub fn read(file: &Path) -> Result<Self, FileError> {
        let mut bytes = Vec::new();
        File::open(file)
            .and_then(|opened| opened.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| FileError::new(file, format!("cannot read it: {error}")))?;
        Self::decode(file, &bytes)
    }

    /// As [`Document::read`], for bytes from elsewhere; errors call them `file`.
    pub fn decode(file: &Path, bytes: &[u8]) -> Result<Self, FileError> {
        let refuse = |message: &str| FileError::new(file, message);
        if bytes.len() > MAX_BYTES {
            return Err(refuse(&format!("it is larger than the limit of {} MiB", MAX_BYTES >> 20)));
        }
        const RESAVE: &str = "save it as UTF-8";
        let (encoding, mark) = match bytes {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
                return Err(refuse("it is UTF-32, or not text").help(RESAVE));
            }
            // Without a byte-order mark, YAML tells the encoding by its first, ASCII, character.
            [0, _, ..] => (UTF_16BE, 0),
            [_, 0, ..] => (UTF_16LE, 0),
            _ => Encoding::for_bom(bytes).unwrap_or((UTF_8, 0)),
        };
        let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        if malformed {
            let before = text.split('\u{fffd}').next().unwrap_or_default();
            let line = before.matches('\n').count() + 1;
            let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
            let error = refuse(&format!("this is not {} text", encoding.name()));
            return Err(error.at(&text, line, column).help(RESAVE));
        }
        Ok(Self { file: file.into(), text })
    }

    /// With line feeds for line endings.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Keys of structures are taken in any letter case, and with `-` for `_`.
    pub fn parse<T: DeserializeOwned>(&mut self) -> Result<T, FileError> {
        // A file caught while it is being saved must not pass for one that wants every default.
        if self.text.trim().is_empty() {
            return Err(FileError::new(&self.file, "it is empty"));
        }
        let mut respellings = 0;
        loop {
            let options = serde_saphyr::options! {
                with_snippet: false,
                budget: serde_saphyr::budget! {
                    max_depth: MAX_DEPTH,
                    max_nodes: MAX_NODES,
                    max_events: 2 * MAX_NODES,
                    max_total_scalar_bytes: 4 * MAX_BYTES,
                    enforce_alias_anchor_ratio: false,
                },
            };
            match serde_saphyr::from_str_with_options(&self.text, options) {
                Ok(value) => return Ok(value),
                Err(error) if respellings < MAX_RESPELLINGS && self.respell(&error).is_some() => {
                    respellings += 1;
                }
                Err(error) => return Err(self.explain(&error)),
            }
        }
    }

    /// Places a fault found after parsing at its key, or at the nearest one that was written.
    pub fn locate(&self, invalid: Invalid) -> FileError {
        let wanted = &invalid.path;
        let on_the_way = |entry: &Entry| {
            entry.path.len() <= wanted.len()
                && entry.path.iter().zip(wanted).all(|(a, b)| leads_to(a, b))
        };
        let nearest = self.entries().filter(on_the_way).max_by_key(|entry| entry.path.len());
        let error = FileError::new(&self.file, invalid.headline());
        let error = FileError { help: invalid.help, ..error };
        match nearest {
            Some(entry) => error.at(&self.text, entry.line, entry.column),
            None => error,
        }
    }

    /// Refuses two keys of the map at `path` that are spellings of the same `K`.
    pub(super) fn distinct_keys<K>(&self, path: &[&str]) -> Result<(), FileError>
    where
        K: std::str::FromStr + Ord,
    {
        let mut seen = std::collections::BTreeMap::new();
        for entry in self.entries() {
            if let [parents @ .., key] = entry.path.as_slice()
                && parents == path
                && let Ok(parsed) = key.parse::<K>()
                && let Some(first) = seen.insert(parsed, entry.line)
            {
                let message = format!("`{key}` is already given on line {first}");
                let error = FileError::new(&self.file, message);
                return Err(error.at(&self.text, entry.line, entry.column));
            }
        }
        Ok(())
    }

    fn entries(&self) -> impl Iterator<Item = Entry> {
        outline(&self.text, MAX_DEPTH)
    }

    /// Corrects a key that differs from a known one only in style, here and in its siblings.
    fn respell(&mut self, error: &Error) -> Option<()> {
        let Error::SerdeUnknownField { field, expected, location } = error.original_error() else {
            return None;
        };
        let known = expected.iter().find(|known| plain(known) == plain(field))?;
        let written = |entry: &Entry| entry.path.last() == Some(field);
        let keys: Vec<Entry> = self.entries().filter(written).collect();
        let model = keys.iter().find(|key| key.line as u64 == location.line())?;
        let siblings = keys.iter().filter(|key| {
            key.path.len() == model.path.len()
                && (key.path.len() == 1 || key.path[0] == model.path[0])
        });
        for key in siblings {
            let quoted = self.text.get(key.offset..)?.starts_with(['"', '\'']);
            let start = key.offset + usize::from(quoted);
            let range = start..start + field.len();
            (self.text.get(range.clone())? == field).then_some(())?;
            self.text.replace_range(range, known);
        }
        Some(())
    }

    fn explain(&self, error: &Error) -> FileError {
        let (message, help) = describe(error.original_error());
        let explained = FileError { help, ..FileError::new(&self.file, message) };
        let Some(at) = error.original_error().location().or(error.location()) else {
            return explained;
        };
        let placed = explained.at(&self.text, at.line() as usize, at.column() as usize);
        match &placed.spot {
            Some(spot) if spot.text.contains(|c: char| c.is_whitespace() && !c.is_ascii()) => {
                placed.help("this line has a no-break or wide space; type plain ones")
            }
            _ => placed,
        }
    }
}

/// Whether a key that was written is the one that is wanted, or a range that has that port.
fn leads_to(written: &str, wanted: &str) -> bool {
    written.eq_ignore_ascii_case(wanted)
        || matches!((written.parse::<PortSet>(), wanted.parse()), (Ok(set), Ok(id)) if set.contains(&id))
}

fn plain(word: &str) -> String {
    word.to_ascii_lowercase().replace('-', "_")
}

/// Advice for an unknown word: the known one that it resembles, or else the choices.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 16;
    let known: Vec<&str> = known.into_iter().collect();
    let word = plain(&word.chars().take(64).collect::<String>());
    let scored = known.iter().map(|one| (strsim::damerau_levenshtein(&word, &plain(one)), one));
    let near = |&(edits, one): &(usize, &&str)| {
        edits <= one.len() / 3 || (word.len() > 2 && one.contains(&word))
    };
    match scored.filter(near).min() {
        Some((_, one)) => format!("did you mean `{one}`?"),
        None if known.is_empty() => "remove it".into(),
        None if known.len() > LISTED => format!("use one of {}, …", known[..LISTED].join(", ")),
        None => format!("use one of {}", known.join(", ")),
    }
}

fn describe(error: &Error) -> (String, Option<String>) {
    let too_many = || format!("it has more than {MAX_NODES} keys and values, aliases expanded");
    match error {
        Error::SerdeUnknownField { field, expected, .. } => {
            (format!("unknown key `{field}`"), Some(suggest(field, expected.iter().copied())))
        }
        Error::SerdeUnknownVariant { variant, expected, .. } => {
            (format!("unknown word `{variant}`"), Some(suggest(variant, expected.iter().copied())))
        }
        Error::SerdeMissingField { field, .. } => (format!("the key `{field}` is missing"), None),
        Error::SerdeInvalidValue { unexpected, expected, .. } if expected == "a duration" => (
            format!("{} is not a duration", unexpected.trim_start_matches("string ")),
            Some("write a number and a unit, such as 500ms, 3s, 5m or 1h".into()),
        ),
        Error::InvalidScalar { ty, .. } if ty.starts_with('u') => {
            let most = match *ty {
                "u8" => u8::MAX.into(),
                "u16" => u16::MAX.into(),
                "u32" => u32::MAX.into(),
                _ => u64::MAX,
            };
            let help = "write it with digits alone, and no quotes".into();
            (format!("expected a whole number from 0 to {most}"), Some(help))
        }
        Error::Unexpected { expected: "mapping start", .. } => {
            ("expected keys with values, as in `key: value`".into(), None)
        }
        Error::Unexpected { expected: "sequence start", .. } => {
            ("expected a list, as in `[a, b]`".into(), None)
        }
        Error::Unexpected { expected: "string scalar", .. } => {
            ("expected a single value".into(), Some("quote it if it has brackets".into()))
        }
        Error::NullIntoString { .. } => ("a value is missing".into(), None),
        Error::MultipleDocuments { .. } => {
            ("a second document starts here".into(), Some("remove the `---` above it".into()))
        }
        Error::Budget { breach: BudgetBreach::Depth { .. }, .. } => {
            (format!("it nests deeper than the limit of {MAX_DEPTH} levels"), None)
        }
        Error::Budget {
            breach: BudgetBreach::Nodes { .. } | BudgetBreach::Events { .. }, ..
        }
        | Error::AliasReplayLimitExceeded { .. } => (too_many(), None),
        other => (UserMessageFormatter.format_message(other).into_owned(), None),
    }
}

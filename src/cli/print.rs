//! Printing that text from the wire cannot subvert, and that ends quietly when the reader leaves.

use std::{
    fmt::{Display, Write as _},
    io::{self, IsTerminal, Write as _},
};

use anyhow::{Context, Result};
use serde::Serialize;

use super::layout;
use crate::progress;

/// Standard output was closed, as by `| head`. Passed up, it ends the command with success.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

/// Whether a terminal could take `c` as a command, or reorder the text around it.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(c, '\u{2066}'..='\u{2069}')
}

/// `text` on one line, with control characters spelt out.
pub fn clean(text: &str) -> String {
    let mut cleaned = String::with_capacity(text.len());
    for c in text.chars() {
        match is_unsafe(c) {
            true => cleaned.extend(c.escape_default()),
            false => cleaned.push(c),
        }
    }
    cleaned
}

/// A message on one line, its advice included.
pub fn one_line(message: &str) -> String {
    clean(&message.replace("\n  help: ", "; "))
}

fn clean_lines(text: impl Display) -> String {
    text.to_string().split('\n').map(clean).collect::<Vec<_>>().join("\n")
}

/// Writes to standard output as it is: for text of our own.
pub fn raw(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut out = io::stdout().lock();
    let is_terminal = out.is_terminal();
    let mut write = || out.write_all(bytes.as_ref()).and_then(|()| out.flush());
    match if is_terminal { progress::aside(write) } else { write() } {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Closed.into()),
        result => result.context("cannot write to standard output"),
    }
}

/// Prints a line or several. Put text from the wire through [`clean`], or it can add lines.
pub fn line(text: impl Display) -> Result<()> {
    raw(clean_lines(text) + "\n")
}

/// The terminal's columns. In a pipe there is no limit.
pub(super) fn width() -> Option<usize> {
    const NARROWEST: usize = 20;
    let out = Some(io::stdout()).filter(IsTerminal::is_terminal)?;
    let measured = terminal_size::terminal_size_of(out).map(|(width, _)| width.0.into());
    measured
        .or_else(|| std::env::var("COLUMNS").ok()?.parse().ok())
        .map(|width: usize| width.max(NARROWEST))
}

/// Prints a line, which a terminal gets wrapped, with its later parts indented.
pub(super) fn hanging(text: &str, indent: usize) -> Result<()> {
    raw(layout::wrapped(&clean(text), width(), indent) + "\n")
}

pub(super) fn paragraph(text: &str) -> Result<()> {
    hanging(text, 0)
}

/// Prints names and values, but for the empty ones. A name that repeats is given once.
pub(super) fn fields(fields: &[(&str, String)]) -> Result<()> {
    let mut last = "";
    let filled = fields.iter().filter(|(_, value)| !value.is_empty()).map(|&(name, ref value)| {
        let name = if std::mem::replace(&mut last, name) == name { "" } else { name };
        (format!("{name:7}"), clean(value))
    });
    let filled: Vec<_> = filled.collect();
    raw(layout::fields(filled.iter().map(|(name, value)| (name.as_str(), value.as_str())), width()))
}

/// Prints to standard error, where a failure has nowhere to be reported.
pub fn note(text: impl Display) {
    let _ = progress::aside(|| writeln!(io::stderr(), "{}", clean_lines(text)));
}

pub fn warnings(warnings: Vec<String>) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
}

pub fn json(value: &impl Serialize) -> Result<()> {
    raw(escape_json(&serde_json::to_string_pretty(value)?))
}

pub fn json_line(value: &impl Serialize) -> Result<()> {
    raw(escape_json(&serde_json::to_string(value)?))
}

fn escape_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len() + 1);
    for c in json.chars() {
        if is_unsafe(c) && c != '\n' {
            let _ = write!(escaped, "\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped + "\n"
}

/// Prints aligned columns under a header: fitted to a terminal, and whole in a pipe. An empty cell
/// shows as `-`.
pub fn table<R>(header: &[&str], rows: impl IntoIterator<Item = R>) -> Result<()>
where
    R: IntoIterator<Item: Display>,
{
    raw(layout::table(header, cells(rows), width()))
}

/// As [`table`], without the columns that are empty throughout. A pipe always gets the first `fixed`.
pub(super) fn sparse_table<R>(
    header: &[&str],
    fixed: usize,
    rows: impl IntoIterator<Item = R>,
) -> Result<()>
where
    R: IntoIterator<Item: Display>,
{
    let rows = cells(rows);
    let fixed = if width().is_some() && !rows.is_empty() { 0 } else { fixed };
    let is_used =
        |column: &usize| *column < fixed || rows.iter().any(|row| !row[*column].trim().is_empty());
    let used: Vec<_> = (0..header.len()).filter(is_used).collect();
    let header: Vec<_> = used.iter().map(|&column| header[column]).collect();
    table(&header, rows.iter().map(|row| used.iter().map(|&column| &row[column])))
}

fn cells<R: IntoIterator<Item: Display>>(rows: impl IntoIterator<Item = R>) -> Vec<Vec<String>> {
    rows.into_iter()
        .map(|row| row.into_iter().map(|cell| clean(&cell.to_string())).collect())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\x1b[2J\u{9b}\n\u{202e}é";

    #[test]
    fn a_table_spells_out_what_a_terminal_would_obey() {
        assert_eq!(
            layout::table(&["n", "name"], cells([["10", HOSTILE], ["2", ""]]), None),
            "N   NAME\n10  a\\u{1b}[2J\\u{9b}\\n\\u{202e}é\n2   -\n"
        );
    }

    #[test]
    fn json_is_safe_and_keeps_its_value() {
        let json = escape_json(&serde_json::to_string(HOSTILE).unwrap());
        assert!(!json.trim_end().contains(is_unsafe));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }
}

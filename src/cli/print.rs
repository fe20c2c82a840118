//! Printing that text from the wire cannot subvert, and that ends quietly when the reader leaves.

use std::{
    fmt::{Display, Write as _},
    io::{self, Write as _},
};

use anyhow::{Context, Result};
use serde::Serialize;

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
    match out.write_all(bytes.as_ref()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Closed.into()),
        result => result.context("cannot write to standard output"),
    }
}

/// Prints a line or several. Put text from the wire through [`clean`], or it can add lines.
pub fn line(text: impl Display) -> Result<()> {
    raw(clean_lines(text) + "\n")
}

/// Prints to standard error, where a failure has nowhere to be reported.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", clean_lines(text));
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

/// Prints aligned columns under a header. An empty cell shows as `-`.
pub fn table<R>(header: &[&str], rows: impl IntoIterator<Item = R>) -> Result<()>
where
    R: IntoIterator<Item: Display>,
{
    raw(render(header, rows))
}

fn render<R>(header: &[&str], rows: impl IntoIterator<Item = R>) -> String
where
    R: IntoIterator<Item: Display>,
{
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).force_no_tty();
    table.set_header(header.iter().map(|title| title.to_uppercase()));
    for row in rows {
        let cells = row.into_iter().map(|cell| clean(&cell.to_string()));
        table.add_row(cells.map(|cell| if cell.is_empty() { "-".into() } else { cell }));
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt() + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\x1b[2J\u{9b}\n\u{202e}é";

    #[test]
    fn a_table_spells_out_what_a_terminal_would_obey() {
        assert_eq!(
            render(&["n", "name"], [["10", HOSTILE], ["2", ""]]),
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

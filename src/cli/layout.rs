//! Fitting tables and paragraphs to a terminal.

use textwrap::{Options, WordSplitter, core::display_width};

const GAP: usize = 2;
/// A MAC address, which is never broken.
const LONGEST_WHOLE_WORD: usize = 17;

/// `text` in lines of at most `width`, those after the first indented by `indent`.
pub fn wrapped(text: &str, width: Option<usize>, indent: usize) -> String {
    let Some(width) = width else { return text.into() };
    let indent = " ".repeat(indent.min(width / 2));
    textwrap::fill(
        text,
        Options::new(width).subsequent_indent(&indent).word_splitter(WordSplitter::NoHyphenation),
    )
}

/// Names and values, a pair to a line.
pub fn fields<'a>(
    fields: impl Iterator<Item = (&'a str, &'a str)> + Clone,
    width: Option<usize>,
) -> String {
    let indent = fields.clone().map(|(name, _)| name.len()).max().unwrap_or(0) + GAP;
    fields
        .map(|(name, value)| wrapped(&format!("{name:indent$}{value}"), width, indent) + "\n")
        .collect()
}

/// Aligned columns under a header. Where they cannot fit `width`, each row is a list of fields.
pub fn table(header: &[&str], rows: Vec<Vec<String>>, width: Option<usize>) -> String {
    let widths = width.map(|width| column_widths(header, &rows, width));
    if widths == Some(None) {
        let records = rows.iter().map(|row| {
            let cells = header.iter().copied().zip(row.iter().map(String::as_str));
            fields(cells.filter(|(_, cell)| !cell.trim().is_empty()), width)
        });
        return records.collect::<Vec<_>>().join("\n");
    }
    let widths = widths.flatten().unwrap_or_default();
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).force_no_tty();
    table.set_header(header.iter().map(|title| title.to_uppercase()));
    for row in rows {
        table.add_row(row.into_iter().enumerate().map(|(column, cell)| match cell.is_empty() {
            true => "-".into(),
            false => wrapped(&cell, widths.get(column).copied(), 0),
        }));
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, GAP as u16));
    }
    table.trim_fmt() + "\n"
}

/// Narrows the widest columns, first between words and then within long ones.
fn column_widths(header: &[&str], rows: &[Vec<String>], width: usize) -> Option<Vec<usize>> {
    let widest = |column: usize, measure: &dyn Fn(&str) -> usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| measure(cell)).fold(display_width(header[column]), usize::max)
    };
    let mut widths: Vec<_> =
        (0..header.len()).map(|column| widest(column, &display_width)).collect();
    let room = width.saturating_sub(GAP * header.len().saturating_sub(1));
    for most in [usize::MAX, LONGEST_WHOLE_WORD] {
        let word = |cell: &str| cell.split(' ').map(display_width).max().unwrap_or(0).min(most);
        let least: Vec<_> = (0..header.len()).map(|column| widest(column, &word)).collect();
        while widths.iter().sum::<usize>() > room {
            let slack = (0..widths.len()).filter(|&column| widths[column] > least[column]);
            let Some(column) = slack.max_by_key(|&column| widths[column]) else { break };
            widths[column] -= 1;
        }
    }
    (widths.iter().sum::<usize>() <= room).then_some(widths)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_fits_any_width_and_loses_nothing() {
        let row = [
            "s1:1",
            "02:00:00:00:00:01",
            "10.0.0.1 2001:db8:1234:5678:9abc:def0:1234:5678",
            "ip_spoof=3 mac_spoof=1",
        ];
        let letters = |text: &str| {
            let mut kept: Vec<_> = text.chars().filter(|c| !c.is_whitespace()).collect();
            kept.sort();
            kept
        };
        let render =
            |width| table(&["1", "2", "3", "4"], vec![row.map(String::from).into()], width);
        assert_eq!(render(None).lines().count(), 2);
        for width in 20..120 {
            let text = render(Some(width));
            assert!(text.lines().all(|line| line.chars().count() <= width), "{width}:\n{text}");
            assert!(text.contains(row[1]), "{width}:\n{text}");
            assert_eq!(letters(&text), letters(&render(None)));
        }
    }
}

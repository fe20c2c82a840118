//! The report as one page that needs no other file.

use std::fmt::Write;

use anyhow::Result;

use super::{Report, Section, Table, cell_text};

const STYLE: &str = "
body { max-width: 1080px; margin: 32px auto; padding: 0 16px; color: #1c2430; background: #fff;
       font: 15px/1.5 system-ui, sans-serif; }
h2 { margin-top: 40px; padding-top: 16px; border-top: 1px solid #dde1e7; }
svg { max-width: 100%; }
details { margin: 12px 0; overflow-x: auto; }
summary { color: #626d7c; cursor: pointer; }
table { border-collapse: collapse; font-size: 13px; }
th, td { padding: 3px 10px; text-align: left; border-bottom: 1px solid #dde1e7; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
.paper { background: #fdf6e3; }
p.paper { padding: 8px 12px; }
";

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

pub fn page(report: &Report) -> Result<String> {
    let mut out = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>SECAP evaluation</title>\n<style>{STYLE}</style>\n<h1>SECAP evaluation</h1>\n"
    );
    writeln!(
        out,
        "<p>A {} run of secap {} on the {} target, started at {}.<br>{}.</p>\n\
         <p>Every figure is from this run, except <span class=\"paper\">the papers’, shaded like \
         this</span>, which are from other machines and other software.</p>",
        if report.quick { "quick" } else { "full" },
        report.version,
        report.target,
        humantime::format_rfc3339_seconds(report.started),
        escaped(&report.machine),
    )?;
    report.experiments.iter().try_for_each(|experiment| section(&mut out, experiment))?;
    Ok(out)
}

fn section(out: &mut String, section: &Section) -> Result<()> {
    writeln!(out, "<h2 id=\"{}\">{}</h2>", section.name, section.title)?;
    writeln!(out, "<p><b>Method.</b> {}</p>", escaped(&section.method))?;
    writeln!(out, "<p class=\"paper\"><b>The papers.</b> {}</p>", escaped(section.paper))?;
    for conclusion in &section.conclusions {
        writeln!(out, "<p><b>This run.</b> {}</p>", escaped(conclusion))?;
    }
    for table in &section.tables {
        table.plots.iter().try_for_each(|plot| plot.draw(table).map(|svg| out.push_str(&svg)))?;
    }
    section.tables.iter().try_for_each(|one| table(out, one))
}

fn table(out: &mut String, table: &Table) -> Result<()> {
    let class = |column: usize| {
        let is_number = table.rows.iter().any(|row| row[column].is_number());
        let classes =
            [(is_number, "number"), (table.columns[column].starts_with("paper_"), "paper")];
        classes.map(|(applies, class)| if applies { class } else { "" }).join(" ")
    };
    let classes: Vec<_> = (0..table.columns.len()).map(class).collect();
    let open = if table.is_long() { "" } else { " open" };
    write!(out, "<details{open}><summary>{}.csv</summary><table>\n<tr>", table.name)?;
    for (name, class) in table.columns.iter().zip(&classes) {
        write!(out, "<th class=\"{class}\">{}", name.replace('_', " "))?;
    }
    for row in &table.rows {
        out.push_str("\n<tr>");
        for (cell, class) in row.iter().zip(&classes) {
            write!(out, "<td class=\"{class}\">{}", escaped(&cell_text(cell)))?;
        }
    }
    Ok(writeln!(out, "</table></details>")?)
}

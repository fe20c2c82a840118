//! The report as one page that needs no other file.

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{Report, Section, Table, cell_text, titles::title};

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
#summary td { vertical-align: top; font-size: 14px; }
#summary td + td { width: 42%; }
#summary p { margin: 0 0 6px; }
p.paper { padding: 8px 12px; }
";

pub fn page(report: &Report) -> Result<String> {
    let sections: Vec<_> = report.experiments.iter().map(section).collect::<Result<_>>()?;
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            title { "SECAP evaluation" }
            style { (PreEscaped(STYLE)) }
            h1 { "SECAP evaluation" }
            (summary(report))
            p {
                "A " (if report.quick { "quick" } else { "full" }) " run of secap " (report.version)
                " on the " (report.target) " target, started at "
                (humantime::format_rfc3339_seconds(report.started)) ". " (report.machine) "."
            }
            p {
                "Every figure is from this run, except "
                span.paper { "the papers’, shaded like this" }
                ", which are from other machines and other software."
            }
            @for section in sections { (section) }
        }
    };
    Ok(page.into_string())
}

fn summary(report: &Report) -> Markup {
    html! {
        table #summary {
            tr { th { "Experiment" } th { "This run" } th.paper { "The papers" } }
            @for section in &report.experiments {
                tr {
                    td { a href={ "#" (section.name) } { (section.title) } }
                    td { @for conclusion in &section.conclusions { p { (conclusion) } } }
                    td.paper { (section.paper) }
                }
            }
        }
    }
}

fn section(section: &Section) -> Result<Markup> {
    let plots =
        section.tables.iter().flat_map(|table| table.plots.iter().map(|plot| plot.draw(table)));
    let plots: Vec<_> = plots.collect::<Result<_>>()?;
    Ok(html! {
        h2 id=(section.name) { (section.title) }
        p { b { "Method. " } (section.method) }
        p.paper { b { "The papers. " } (section.paper) }
        @for conclusion in &section.conclusions { p { b { "This run. " } (conclusion) } }
        @for svg in plots { (PreEscaped(svg)) }
        @for one in &section.tables { (table(one)) }
    })
}

fn table(table: &Table) -> Markup {
    let columns = table.columns.iter().enumerate();
    let kinds: Vec<_> = columns
        .map(|(index, name)| {
            (table.rows.iter().any(|row| row[index].is_number()), name.starts_with("paper_"))
        })
        .collect();
    html! {
        details open[!table.is_long()] {
            summary { (table.name) ".csv" }
            table {
                tr {
                    @for (name, &(number, paper)) in table.columns.iter().zip(&kinds) {
                        th.number[number].paper[paper] { (title(name)) }
                    }
                }
                @for row in &table.rows {
                    tr {
                        @for (cell, &(number, paper)) in row.iter().zip(&kinds) {
                            td.number[number].paper[paper] { (cell_text(cell)) }
                        }
                    }
                }
            }
        }
    }
}

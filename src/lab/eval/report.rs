//! What experiments find, and the files that it is written to.

use std::{fs, path::Path, time::SystemTime};

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;

use super::{Experiment, Lab, html, plot::Plot};
use crate::testbed::Target;

#[derive(Serialize)]
pub struct Report {
    pub version: &'static str,
    #[serde(with = "humantime_serde")]
    pub started: SystemTime,
    pub target: Target,
    pub quick: bool,
    pub machine: String,
    pub experiments: Vec<Section>,
}

#[derive(Serialize)]
pub struct Section {
    pub name: Experiment,
    pub title: &'static str,
    pub method: String,
    /// What the paper reports. Nothing in it was measured here.
    pub paper: &'static str,
    /// What follows from this run's figures.
    pub conclusions: Vec<String>,
    pub tables: Vec<Table>,
}

/// A column whose name starts with `paper_` holds the paper's figures.
#[derive(Serialize)]
pub struct Table {
    /// Its CSV file is named after this.
    pub name: &'static str,
    pub columns: Vec<&'static str>,
    pub rows: Vec<Vec<Value>>,
    #[serde(skip)]
    pub(super) plots: Vec<Plot>,
}

impl Table {
    /// `columns` are separated by spaces.
    pub(super) fn new(name: &'static str, columns: &'static str) -> Self {
        Self { name, columns: columns.split_whitespace().collect(), rows: vec![], plots: vec![] }
    }

    /// Adds a row, given as a JSON array. Fractions keep four significant digits.
    pub(super) fn push(&mut self, row: Value) {
        let Value::Array(cells) = row else { unreachable!("a row is an array") };
        debug_assert_eq!(cells.len(), self.columns.len(), "in {}", self.name);
        let rounded = |cell: Value| match cell.as_f64().filter(|_| cell.is_f64()) {
            Some(number) => format!("{number:.3e}").parse::<f64>().map_or(cell, Value::from),
            None => cell,
        };
        self.rows.push(cells.into_iter().map(rounded).collect());
    }

    /// Whether it is for a program to read, rather than a person.
    pub fn is_long(&self) -> bool {
        // The matrix has a row for each scenario, and is for people however many there are.
        self.rows.len() > 40 && self.name != Experiment::Matrix.as_str()
    }
}

pub fn cell_text(cell: &Value) -> String {
    match cell {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.as_f64().map_or_else(|| other.to_string(), |number| number.to_string()),
    }
}

impl Report {
    pub fn new(lab: &Lab) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION"),
            started: SystemTime::now(),
            target: lab.target,
            quick: lab.quick,
            machine: machine(),
            experiments: Vec::new(),
        }
    }

    /// Writes `report.html`, `report.json` and a CSV file for each table.
    pub fn write(&self, dir: &Path) -> Result<()> {
        let attempt = || -> Result<()> {
            fs::create_dir_all(dir)?;
            for table in self.experiments.iter().flat_map(|section| &section.tables) {
                let mut file = csv::Writer::from_path(dir.join(table.name).with_extension("csv"))?;
                file.write_record(&table.columns)?;
                table
                    .rows
                    .iter()
                    .try_for_each(|row| file.write_record(row.iter().map(cell_text)))?;
                file.flush()?;
            }
            fs::write(dir.join("report.json"), serde_json::to_string_pretty(self)?)?;
            Ok(fs::write(dir.join("report.html"), html::page(self)?)?)
        };
        attempt().with_context(|| format!("cannot write the report to {}", dir.display()))
    }
}

fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (cpus, load) = (read("/proc/cpuinfo"), read("/proc/loadavg"));
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    format!(
        "{} cores of {}, Linux {}, {} build, load average {} at the start",
        std::thread::available_parallelism().map_or(1, usize::from),
        model.unwrap_or(std::env::consts::ARCH),
        read("/proc/sys/kernel/osrelease").trim(),
        if cfg!(debug_assertions) { "debug" } else { "release" },
        load.split(' ').next().unwrap_or_default(),
    )
}

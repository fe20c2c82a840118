//! Every attack against every profile.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::Value;

use super::{Experiment, Lab, ProgressBar, Section, Table};
use crate::{
    config::Profile,
    lab::attacks::{self, Run, Stage},
    testbed::{Forbidden, Topology},
};

const SUCCEEDS: &str = "SUCCEEDS";
const NOT_RUN: &str = "not run";

type Rows = BTreeMap<&'static str, Vec<&'static str>>;

pub fn run(lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    bar.set_length((attacks::all().count() * Profile::ALL.len()) as u64);
    let mut rows = Rows::new();
    if lab.quick {
        play(Stage::new(&mut attacks::in_memory(Topology::paper())?)?, &mut rows, bar)?;
    }
    // The relays that are fastest, and so hardest to stop, need a real kernel.
    match lab.testbed(Topology::paper()) {
        Err(error) if lab.quick && error.is::<Forbidden>() => {}
        bed => {
            let mut bed = bed?;
            let dir = bed.dir().into();
            let mut stage = Stage::new(&mut bed)?;
            stage.namespaces = Some(dir);
            play(stage, &mut rows, bar)?;
        }
    }
    let mut table = Table::new("matrix", "attack");
    table.columns.extend(Profile::ALL.iter().map(|profile| profile.as_str()));
    for attack in attacks::all() {
        let cells = rows.get(attack.name).cloned().unwrap_or(vec![NOT_RUN; Profile::ALL.len()]);
        table.push([attack.name].into_iter().chain(cells).collect::<Value>());
    }
    let place = lab.pick(
        "in the in-memory network, or with real frames if it needs a kernel",
        "with real frames",
    );
    Ok(Section {
        name: Experiment::Matrix,
        title: "Attacks against profiles",
        method: format!(
            "Each scenario of `secap attack` is played once under each profile, on the paper \
             topology, {place}. It is stopped if it misses its goal and its victim keeps working."
        ),
        paper: "Each paper tries its own defence on the attacks that it was made for. A profile \
                is our implementation of that defence, and not its authors' code.",
        conclusions: vec![conclusion(&rows)],
        tables: vec![table],
    })
}

/// Adds the scenarios that have no row yet, and that the stage can play.
fn play(mut stage: Stage, rows: &mut Rows, bar: &ProgressBar) -> Result<()> {
    for attack in attacks::all() {
        if rows.contains_key(attack.name) || stage.lacks(attack).is_some() {
            continue;
        }
        bar.set_message(attack.name);
        let runs = Profile::ALL.iter().map(|&profile| {
            bar.inc(1);
            stage.run(attack, profile)
        });
        let runs: Vec<_> = runs.collect::<Result<_>>()?;
        let works = runs.iter().any(|run| run.succeeded);
        rows.insert(attack.name, runs.iter().map(|run| outcome(run, works)).collect());
    }
    Ok(())
}

fn conclusion(rows: &Rows) -> String {
    let column =
        Profile::ALL.iter().position(|&profile| profile == Profile::default()).unwrap_or(0);
    let lost: Vec<_> =
        rows.iter().filter(|(_, cells)| cells[column] == SUCCEEDS).map(|(name, _)| *name).collect();
    let names = if lost.is_empty() { String::new() } else { format!(": {}", lost.join(", ")) };
    format!(
        "Under {}, {} of the {} attacks that were played succeed{names}.",
        Profile::default(),
        lost.len(),
        rows.len()
    )
}

/// An attack that `works` under no profile cannot be said to have been stopped.
fn outcome(run: &Run, works: bool) -> &'static str {
    match run {
        Run { succeeded: true, .. } => SUCCEEDS,
        Run { victim_reachable: false, .. } => "VICTIM CUT OFF",
        _ if works => "stopped",
        _ => "no effect",
    }
}

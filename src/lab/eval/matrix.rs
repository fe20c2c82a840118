//! Every attack against every profile.

use anyhow::Result;
use serde_json::Value;

use super::{Experiment, Lab, ProgressBar, Section, Table};
use crate::{
    config::Profile,
    lab::attacks::{self, Run, Stage},
    testbed::{Network, Topology},
};

pub fn run(lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    let (mut network, namespaces): (Box<dyn Network>, _) = if lab.quick {
        (Box::new(attacks::in_memory(Topology::paper())?), None)
    } else {
        let bed = lab.testbed(Topology::paper())?;
        let dir = bed.dir().into();
        (Box::new(bed), Some(dir))
    };
    let mut stage = Stage::new(&mut *network)?;
    stage.namespaces = namespaces;
    let mut table = Table::new("matrix", "attack");
    table.columns.extend(Profile::ALL.iter().map(|profile| profile.as_str()));
    let possible: Vec<_> = attacks::all().filter(|attack| stage.lacks(attack).is_none()).collect();
    bar.set_length((possible.len() * Profile::ALL.len()) as u64);
    for attack in possible {
        bar.set_message(attack.name);
        let runs = Profile::ALL.iter().map(|&profile| {
            bar.inc(1);
            stage.run(attack, profile)
        });
        let runs: Vec<_> = runs.collect::<Result<_>>()?;
        let works = runs.iter().any(|run| run.succeeded);
        let cells = [attack.name].into_iter().chain(runs.iter().map(|run| outcome(run, works)));
        table.push(cells.collect::<Value>());
    }
    let place = lab.pick("in the in-memory network, on virtual time", "with real frames");
    Ok(Section {
        name: Experiment::Matrix,
        title: "Attacks against profiles",
        method: format!(
            "Each scenario of `secap attack` is played once under each profile, on the paper \
             topology, {place}. It is stopped if it misses its goal and its victim keeps working."
        ),
        paper: "Each paper tries its own defence on the attacks that it was made for. A profile \
                is our implementation of that defence, and not its authors' code.",
        conclusions: Vec::new(),
        tables: vec![table],
    })
}

/// An attack that `works` under no profile cannot be said to have been stopped.
fn outcome(run: &Run, works: bool) -> &'static str {
    match run {
        Run { succeeded: true, .. } => "SUCCEEDS",
        Run { victim_reachable: false, .. } => "VICTIM CUT OFF",
        _ if works => "stopped",
        _ => "no effect",
    }
}

//! Fake links found in a large network, against their latency (LINK-GUARD figure 22).

use std::time::Duration;

use anyhow::Result;
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};
use serde_json::json;

use super::{
    Lab, ProgressBar, Section, Table, links, mean_and_error,
    plot::{Plot, Shape},
    shape,
};
use crate::{
    config::Profile,
    control::api::LinkState,
    testbed::{
        Memory, Network,
        memory::{Cable, Options},
    },
};

/// Long enough for a link that got in first to be judged again.
const RUN: Duration = Duration::from_secs(8);
/// The least latency that the paper detects, in ms.
const PAPER_MS: f64 = 6.0;

pub fn add(mut section: Section, lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    let (name, fakes, runs) = lab.pick(("tree,4,2", 2, 2), ("tree,7,2", 20, 3));
    let latencies = lab.pick(&[100, 1000, 6000][..], &[100, 200, 1000, 6000, 25_000]);
    let mut table = Table::new(
        "relay-detection",
        "profile latency_ms detected_pct error_pct cables_refused_pct paper_detects",
    );
    for profile in [Profile::LinkGuard, Profile::Layered] {
        let mut least = None;
        for &micros in latencies {
            bar.set_message(format!("{name}, {profile}, {micros} µs"));
            let runs = (0..runs)
                .map(|seed| once(name, profile, fakes, Duration::from_micros(micros), seed));
            let (detected, refused): (Vec<_>, Vec<_>) = runs.collect::<Result<_>>()?;
            let ((mean, error), millis) = (mean_and_error(&detected), micros as f64 / 1e3);
            table.push(json!([
                profile,
                millis,
                mean,
                error,
                mean_and_error(&refused).0,
                millis >= PAPER_MS
            ]));
            least = least.or(Some(millis)).filter(|_| mean == 100.0);
        }
        section.conclusions.push(match least {
            Some(millis) => {
                format!("In {name}, `{profile}` found every fake link of {millis} ms or more.")
            }
            None => format!("In {name}, `{profile}` missed fake links at the longest latency."),
        });
    }
    let plot =
        Plot::new("Fake links found", Shape::Bars, ["latency_ms", "detected_pct", "profile"]);
    table.plots.push(plot.with_error("error_pct"));
    section.method += &format!(
        " For detection, {fakes} links of {name}, drawn at random, have the given latency each way \
         from the start, and the rest 50 µs. That runs {runs} times in the in-memory network, \
         whose cables are steadier than real ones, because not every kernel has netem to delay a \
         real cable. Error bars are 95% confidence intervals."
    );
    section.tables.push(table);
    Ok(section)
}

/// The percentages of the fake links, and of the cables, that are not in use.
fn once(
    name: &str,
    profile: Profile,
    fakes: usize,
    latency: Duration,
    seed: u64,
) -> Result<(f64, f64)> {
    let topology = shape(name, profile)?;
    let cables = topology.links.len() - fakes;
    let fake: Vec<_> = topology
        .links
        .sample(&mut Xoshiro256PlusPlus::seed_from_u64(seed), fakes)
        .cloned()
        .collect();
    let mut net = Memory::new(topology, Options { seed, ..Options::default() })?;
    fake.iter()
        .try_for_each(|[end, _]| net.set_cable(end, Cable { latency, ..Cable::default() }))?;
    net.wait(RUN)?;
    let in_use = links(&mut net)?.into_iter().filter(|link| link.state == LinkState::Verified);
    let (missed, kept): (Vec<_>, Vec<_>) = in_use.partition(|link| fake.concat().contains(&link.a));
    let out = |in_use: usize, of: usize| 100.0 * (of - in_use) as f64 / of as f64;
    Ok((out(missed.len(), fakes), out(kept.len(), cables)))
}

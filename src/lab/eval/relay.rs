//! Relays against their added delay, for every profile on real switches.

use std::{panic::resume_unwind, thread};

use anyhow::{Context, Result};
use serde_json::json;

use super::{
    Experiment, Lab, ProgressBar, Section, Table, median,
    plot::{Plot, Shape},
};
use crate::{
    config::Profile,
    lab::relay::{self, Case, Medium, Outcome},
    testbed::Plan,
};

/// The figure that holds the time from a link's first discovery frame to its verdict.
const TIME_TO_VERDICT: &str = "decided_after_us";

pub fn run(lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    let trials = lab.pick(5, 20);
    let delays = lab.pick(&[0, 1000, 10_000][..], &[0, 100, 300, 1000, 3000, 10_000]);
    let kernel = lab.pick(&[Medium::Cable][..], &[Medium::Cable, Medium::Private, Medium::InBand]);
    let media = kernel.iter().copied().chain(delays.iter().copied().map(Medium::UserSpace));
    let cases: Vec<_> = media.map(|medium| Case { medium, load: 0, trials }).collect();
    bar.set_length((Profile::ALL.len() * cases.len()) as u64);

    let mut links = Table::new("relay", "profile link trials refused_pct verdict_ms");
    let mut delayed =
        Table::new("relay-by-delay", "profile added_ms trials refused_pct verdict_ms");
    // Most of a trial is waiting, so a quick run has the profiles share the machine.
    for together in Profile::ALL.chunks(lab.pick(Profile::ALL.len(), 1)) {
        for Outcome { profile, case, admitted, figures } in measure(lab, together, &cases)? {
            let (table, link) = match case.medium {
                Medium::Cable => (&mut links, json!("cable")),
                Medium::Private => (&mut links, json!("kernel relay")),
                Medium::InBand => (&mut links, json!("in-band relay")),
                Medium::UserSpace(micros) => (&mut delayed, json!(micros as f64 / 1e3)),
            };
            let refused = 100.0 * (trials - admitted) as f64 / trials as f64;
            let times = figures.iter().filter(|(name, _)| name.ends_with(TIME_TO_VERDICT));
            let millis = times.map(|(_, times)| median(times) / 1e3).reduce(f64::max);
            table.push(json!([profile, link, trials, refused, millis]));
            bar.inc(1);
        }
    }
    let columns = ["added_ms", "refused_pct", "profile"];
    delayed.plots.push(Plot::new("Relays refused", Shape::Bars, columns));
    Ok(Section {
        name: Experiment::Relay,
        title: "Relayed links",
        method: format!(
            "{trials} first attempts of each kind of link, between ports that have never had a \
             host, on an idle network. The delay is added in each direction by a relay in user \
             space, on top of its own. A kernel relay has a cable to itself; an in-band one is \
             tunnelled through the network. The time to a verdict is the median of the slowest check.{}",
            lab.pick(" The profiles ran at the same time.", "")
        ),
        paper: "LINK-GUARD, figure 22: of 20 fake links among 126, it detects those of 6 ms and more, \
                against 25 ms for ordinary discovery.",
        conclusions: Vec::new(),
        tables: vec![links, delayed],
    })
}

/// Runs each profile on a testbed of its own, all at once.
fn measure(lab: &Lab, profiles: &[Profile], cases: &[Case]) -> Result<Vec<Outcome>> {
    let under = |profile| -> Result<Vec<Outcome>> {
        let (plan, mut outcomes) = (Plan::new(relay::topology(profile)?, lab.target)?, Vec::new());
        relay::measure(plan, cases, |outcome| outcomes.push(outcome))
            .with_context(|| format!("under {profile}"))?;
        Ok(outcomes)
    };
    thread::scope(|scope| {
        let runs: Vec<_> = profiles.iter().map(|&one| scope.spawn(move || under(one))).collect();
        let ended =
            runs.into_iter().map(|run| run.join().unwrap_or_else(|panic| resume_unwind(panic)));
        Ok(ended.collect::<Result<Vec<_>>>()?.concat())
    })
}

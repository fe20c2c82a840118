//! The `secap` profile on real switches: its errors as it stands, and at every other tolerance.

use anyhow::Result;
use serde_json::json;

use super::{
    Lab, ProgressBar, Section, Table, percent_and_error,
    plot::{Plot, Shape},
    quantile,
};
use crate::{
    config::Profile,
    lab::relay::{self, Case, Medium, Outcome},
    testbed::Plan,
};

const MEDIA: [(Medium, &str); 3] = [
    (Medium::Cable, "cable"),
    (Medium::InBand, "in-band relay"),
    (Medium::UserSpace(1000), "relay of 1 ms"),
];

pub fn add(mut section: Section, lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    if lab.intervals.is_some() {
        return Ok(section);
    }
    bar.set_message("first attempts");
    let (trials, busy) = (lab.pick(5, 200), relay::busy_load(lab.target));
    // A quick run needs no iproute2.
    let media = MEDIA.iter().filter(|(medium, _)| !lab.quick || *medium != Medium::InBand);
    let loads = lab.pick(vec![0], vec![0, busy]).into_iter();
    let cases =
        loads.flat_map(|load| media.clone().map(move |&(medium, _)| Case { medium, load, trials }));
    let (plan, mut outcomes) =
        (Plan::new(relay::topology(Profile::Secap)?, lab.target)?, Vec::new());
    relay::measure(plan, &cases.collect::<Vec<_>>(), |outcome| outcomes.push(outcome))?;

    let mut errors =
        Table::new("variance-errors", "link load trials wrong_pct error_pct longest_verdict_s");
    let mut curves = Table::new("variance-trade-off", "link tolerance_pct wrong_pct error_pct");
    let mut worst = [0.0f64; 2];
    for outcome in &outcomes {
        let Case { medium, load, .. } = outcome.case;
        let link = MEDIA.iter().find(|(known, _)| *known == medium).map_or("", |it| it.1);
        let wrong = |admitted| {
            percent_and_error(
                if medium == Medium::Cable { trials - admitted } else { admitted },
                trials,
            )
        };
        let (percent, error) = wrong(outcome.admitted);
        let times = outcome.figures.get("variance.decided_after_us");
        errors.push(json!([
            link,
            load,
            trials,
            percent,
            error,
            times.map(|it| quantile(it, 1.0) / 1e6)
        ]));
        let kind = usize::from(medium != Medium::Cable);
        worst[kind] = worst[kind].max(percent);
        for tolerance in (0..=200).step_by(5) {
            let (percent, error) = wrong(admitted_at(outcome, tolerance));
            let link = format!("{link}{}", if load == 0 { "" } else { ", loaded" });
            curves.push(json!([link, tolerance, percent, error]));
        }
    }
    let columns = ["tolerance_pct", "wrong_pct", "link"];
    let plot = Plot::new("Cables refused and relays admitted", Shape::Lines, columns);
    curves.plots.push(plot.with_error("error_pct"));
    section.method += &format!(
        " Then the `secap` profile, with no setting changed, judges {trials} first attempts of each \
         kind of link: five at a time, but one for the relay of 1 ms. The load is in full-size frames a second across all switches. The same \
         variances give its errors at other tolerances. Error bars are 95% confidence intervals."
    );
    let [refused, admitted] = worst;
    let headline = format!(
        "With its defaults, the `secap` profile refused up to {refused:.1}% of cables and admitted \
         up to {admitted:.1}% of relays."
    );
    section.conclusions.insert(0, headline);
    section.tables.extend([errors, curves]);
    Ok(section)
}

/// The trials whose variance was within so many percent above their baseline.
fn admitted_at(outcome: &Outcome, tolerance: u32) -> usize {
    let figure = |name: &str| outcome.figures.get(name).into_iter().flatten();
    let trials = figure("variance.variance_us2").zip(figure("variance.baseline_us2"));
    trials
        .filter(|&(variance, baseline)| *variance <= baseline * f64::from(100 + tolerance) / 100.0)
        .count()
}

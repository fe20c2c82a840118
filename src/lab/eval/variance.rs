//! How well interval variance tells a relay from a cable (SECAP figures 5, 6 and 10).

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde_json::{Value, json};

use super::{
    Experiment, Lab, ProgressBar, Section, Table,
    intervals::{self, CAPTURE_INTERVAL, Intervals, LINKS},
    median,
    plot::{Plot, Shape},
    quantile,
};

const SIZES: [usize; 9] = [3, 5, 10, 20, 50, 100, 200, 300, 500];
const TRIALS: usize = 1000;
const BINS: usize = 40;
/// The error rate, in percent, at which the paper is content.
const GOAL: f64 = 5.0;

/// A setting, and the percentages of each kind of link that it judges wrongly.
#[derive(Debug, Clone, Copy)]
struct Rates {
    two_sided: bool,
    samples: usize,
    tolerance: u32,
    honest_refused: f64,
    relays_admitted: f64,
}

impl Rates {
    fn worst(&self) -> f64 {
        self.honest_refused.max(self.relays_admitted)
    }
}

pub fn run(lab: &Lab, bar: &ProgressBar) -> Result<Section> {
    let (pools, source) = match &lab.intervals {
        Some(file) => {
            (intervals::read(file)?, format!("The intervals are from {}.", file.display()))
        }
        None => (
            intervals::capture(lab, lab.pick(400, 900), bar)?,
            format!(
                "A switch vets a cable and {} at the same time, by the paper's rule, \
                 with a frame every {CAPTURE_INTERVAL:?}; the intervals are read from its registers.",
                lab.pick(
                    "a relay in user space",
                    "an in-band relay (VXLAN, where the paper has GRE)"
                )
            ),
        ),
    };
    let baseline = variance(&pools[0]).round().max(1.0);
    let rates = rates(&pools, baseline);

    let mut summary = Table::new("variance", "link intervals median_us p5_us p95_us variance_us2");
    let mut raw = Table::new("variance-intervals", "link interval_us");
    let mut growth = Table::new("variance-by-samples", "link samples variance_us2");
    for (pool, link) in pools.iter().zip(LINKS) {
        let [middle, low, high] =
            [median(pool), quantile(pool, 0.05), quantile(pool, 0.95)].map(|us| us as u64);
        summary.push(json!([link, pool.len(), middle, low, high, variance(pool)]));
        pool.iter().for_each(|&micros| raw.push(json!([link, micros as u64])));
        for size in (3..=pool.len()).step_by(pool.len().div_ceil(100)) {
            growth.push(json!([link, size, variance(&pool[..size])]));
        }
    }
    let columns = ["samples", "variance_us2", "link"];
    growth.plots.push(Plot::new("Variance of the first samples", Shape::Lines, columns));

    Ok(Section {
        name: Experiment::Variance,
        title: "Interval variance",
        method: format!(
            "{source} As in the paper, B is the honest link's variance, and each setting judges \
             {TRIALS} sets of S intervals drawn at random from each link's. The rates are those of \
             a single verdict. The plots show the paper's two-sided rule."
        ),
        paper: "SECAP, figures 5, 6 and 10, with an in-band GRE relay and a frame every 3 s: the \
                relay's intervals have longer tails. TV = 50% balances the errors best, which are \
                20% or less from 200 samples, and 5% at about 500.",
        conclusions: vec![recommendation(&rates, baseline)],
        tables: vec![summary, distribution(&pools), growth, rates_table(&rates), raw],
    })
}

fn variance(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64
}

fn rates(pools: &Intervals, baseline: f64) -> Vec<Rates> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut all = Vec::new();
    for samples in SIZES {
        let [honest, relayed] = pools.each_ref().map(|pool| -> Vec<f64> {
            let mut draw = || -> Vec<f64> {
                (0..samples).map(|_| pool[rng.random_range(0..pool.len())]).collect()
            };
            (0..TRIALS).map(|_| variance(&draw())).collect()
        });
        for two_sided in [false, true] {
            for tolerance in (10..=100).step_by(10) {
                let slack = baseline * f64::from(tolerance) / 100.0;
                let passing = if two_sided { baseline - slack } else { 0.0 }..=baseline + slack;
                let passed = |variances: &[f64]| {
                    let count = variances.iter().filter(|value| passing.contains(value)).count();
                    100.0 * count as f64 / TRIALS as f64
                };
                let (honest_refused, relays_admitted) = (100.0 - passed(&honest), passed(&relayed));
                all.push(Rates { two_sided, samples, tolerance, honest_refused, relays_admitted });
            }
        }
    }
    all
}

/// The fewest samples that reach the goal, or else the setting that comes nearest.
fn recommendation(rates: &[Rates], baseline: f64) -> String {
    let rank = |one: &Rates| (one.worst().max(GOAL), one.samples, one.worst());
    let best = rates.iter().reduce(|best, one| if rank(one) < rank(best) { one } else { best });
    let Some(best @ Rates { two_sided, samples, tolerance, honest_refused, relays_admitted }) =
        best
    else {
        return String::new();
    };
    let verdict = match best.worst() <= GOAL {
        true => "Recommended".into(),
        false => format!("No setting keeps both errors within {GOAL}%. The nearest is"),
    };
    format!(
        "{verdict}: `secap variance set --samples {samples} --baseline {baseline} --tolerance \
         {tolerance} --two-sided {two_sided}` with `links.variance.rule: paper`, which refused {honest_refused:.1}% of honest sets \
         and admitted {relays_admitted:.1}% of relayed ones."
    )
}

fn rates_table(rates: &[Rates]) -> Table {
    let columns = "two_sided samples tolerance_pct false_positive_pct false_negative_pct";
    let mut table = Table::new("variance-rates", columns);
    for Rates { two_sided, samples, tolerance, honest_refused, relays_admitted } in rates {
        table.push(json!([two_sided, samples, tolerance, honest_refused, relays_admitted]));
    }
    let only = |row: &[Value]| row[0] == true && [30, 50, 70].iter().any(|shown| row[2] == *shown);
    let plots =
        [("Honest links refused", "false_positive_pct"), ("Relays admitted", "false_negative_pct")];
    let plot = |(title, y)| Plot {
        only,
        ..Plot::new(title, Shape::LogLines, ["samples", y, "tolerance_pct"])
    };
    table.plots = plots.map(plot).into();
    table
}

/// The middle 96% of the intervals, so that one stall does not flatten the picture.
fn distribution(pools: &Intervals) -> Table {
    let all = pools.concat();
    let low = quantile(&all, 0.02);
    let width = ((quantile(&all, 0.98) - low + 1.0) / BINS as f64).ceil();
    let mut table = Table::new("variance-distribution", "link interval_us share_pct");
    for (pool, link) in pools.iter().zip(LINKS) {
        for start in (0..BINS).map(|bin| low + width * bin as f64) {
            let count = pool.iter().filter(|value| (start..start + width).contains(value)).count();
            let share = 100.0 * count as f64 / pool.len() as f64;
            table.push(json!([link, (start + width / 2.0) as u64, share]));
        }
    }
    table.plots.push(Plot::new("Intervals", Shape::Lines, ["interval_us", "share_pct", "link"]));
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Evenly spread over 25 ms ± `jitter`.
    fn pool(jitter: i32) -> Vec<f64> {
        (-jitter..=jitter).map(|offset| f64::from(25_000 + offset)).collect()
    }

    #[test]
    fn a_jittery_relay_gets_a_setting_and_a_steady_one_none() {
        assert_eq!(variance(&[2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0, 9.0]), 4.0);
        let advice = |relay| recommendation(&rates(&[pool(100), pool(relay)], 3367.0), 3367.0);
        // Three intervals spread over 2 ms fall under twice the baseline 2.7% of the time.
        assert!(advice(1000).starts_with("Recommended: `secap variance set --samples 3 "));
        assert!(advice(100).starts_with("No setting"));
    }
}

//! One measurement of a link's variance, in both its switches.

use rand::RngExt;

use super::baseline::{STEADIEST, cap, own_baseline, variance};
use crate::{
    config::{VarianceConfig, VarianceRule},
    control::{
        api::{CheckView, Verdict},
        links::{
            LinkId,
            checks::{Cx, view},
        },
    },
    pipeline::{Report, Variance, tables},
};

/// The switches may take a moment to get the rule, so a burst may last this much longer, in s.
const SPARE_TIME: f64 = 4.0;

/// A figure that only the jitter rule has.
pub const CAP: &str = "cap_us";

pub struct Round {
    /// Names this measurement in the switches.
    number: u32,
    rule: VarianceRule,
    /// With the S and the B of this round.
    terms: VarianceConfig,
    /// Where that B comes from.
    basis: &'static str,
    /// Each end's verdict, with the variance in µs².
    results: [Option<(Variance, f64)>; 2],
    /// What each end has measured, in µs, before any cap.
    samples: [Vec<f64>; 2],
    sent: u32,
}

impl Round {
    pub fn start(
        cx: &mut Cx,
        id: &LinkId,
        rule: VarianceRule,
        terms: VarianceConfig,
        basis: &'static str,
    ) -> Self {
        let number = cx.net.env.rng.random_range(1..=u32::MAX);
        for end in id.ends() {
            let entry = match rule {
                VarianceRule::Paper => tables::variance_rule(end.number, Some((number, &terms))),
                VarianceRule::Jitter => {
                    tables::jitter_rule(end.number, number, &terms, cap(terms.baseline))
                }
            };
            cx.net.fabric.intend(&end.switch, [entry]);
            cx.set_burst(end, Some(terms.interval));
        }
        let (results, samples) = Default::default();
        Self { number, rule, terms, basis, results, samples, sent: 0 }
    }

    pub fn end(&self, cx: &mut Cx, id: &LinkId) {
        for end in id.ends() {
            cx.net.fabric.intend(&end.switch, [tables::variance_rule(end.number, None)]);
            cx.set_burst(end, None);
        }
    }

    /// Counts a frame. Gives a verdict if too many have been lost.
    pub fn count_sent(&mut self) -> Option<CheckView> {
        let VarianceConfig { samples, interval, .. } = self.terms;
        // From both ends, and some frames may be lost.
        let allowance = 2 * (4 * samples + (SPARE_TIME / interval.as_secs_f64()) as u32);
        self.sent += 1;
        let evidence = || format!("{allowance} frames did not give {samples} intervals");
        (self.sent > allowance).then(|| view(Verdict::Fail, evidence(), &[]))
    }

    /// Takes one end's report. Gives a verdict once both have theirs.
    pub fn take(&mut self, side: usize, report: &Report) -> Option<CheckView> {
        if report.mac.to_bits() != u64::from(self.number) {
            return None;
        }
        let verdict = Variance::from_number(report.detail.into())?;
        if verdict == Variance::Pending {
            // A count, then 48 bits with a sign.
            let sample = (report.value as i64) << 16 >> 16;
            self.samples[side].extend((report.value != 0).then_some(sample as f64));
            return None;
        }
        let variance = report.value as f64 / f64::from(self.terms.samples).powi(2);
        self.results[side] = Some((verdict, variance));
        let [Some(a), Some(b)] = self.results else { return None };

        let VarianceConfig { samples, baseline, tolerance, .. } = self.terms;
        let of = if self.rule == VarianceRule::Paper { "intervals" } else { "samples of jitter" };
        let evidence = format!(
            "{:.0} and {:.0} µs² over {samples} {of}; baseline {baseline} µs², {}; \
             tolerance {tolerance}%",
            a.1, b.1, self.basis
        );
        let mut figures = vec![
            ("variance_us2", a.1.max(b.1)),
            ("baseline_us2", baseline as f64),
            ("own_baseline_us2", self.own_baseline() as f64),
            ("samples", samples.into()),
        ];
        figures.extend((self.rule == VarianceRule::Jitter).then(|| (CAP, cap(baseline).into())));
        let passed = a.0 == Variance::Pass && b.0 == Variance::Pass;
        Some(view(if passed { Verdict::Pass } else { Verdict::Fail }, evidence, &figures))
    }

    /// Whether both ends have given a verdict, from enough reports to work out a B.
    pub fn is_complete(&self) -> bool {
        let are_enough = |samples: &Vec<f64>| 2 * samples.len() >= self.terms.samples as usize;
        self.results.iter().all(Option::is_some) && self.samples.iter().all(are_enough)
    }

    /// The B that this link alone would give: that of its less steady direction.
    pub fn own_baseline(&self) -> u64 {
        let each = self.samples.iter().map(|samples| match self.rule {
            VarianceRule::Paper => (variance(samples.iter().copied()) as u64).max(STEADIEST),
            VarianceRule::Jitter => own_baseline(samples),
        });
        each.max().unwrap_or(STEADIEST)
    }
}

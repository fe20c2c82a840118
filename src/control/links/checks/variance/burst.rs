//! A stream of discovery frames over a link, and what its two switches make of it.

use rand::RngExt;

use super::baseline::{Samples, cap};
use crate::{
    config::{VarianceConfig, VarianceRule},
    control::links::{LinkId, checks::Cx},
    pipeline::{Report, Variance, tables},
};

/// The samples that are kept from each end, which is the greatest S.
const KEPT: usize = 1000;
/// Jitter is taken from the fastest of this many frames, or of as many as leave enough samples.
const GROUP: u32 = 16;
const ENOUGH_SAMPLES: u32 = 12;

/// What the switches are asked to do.
#[derive(Clone, Copy)]
pub struct Order {
    pub rule: VarianceRule,
    /// The frames that give one sample.
    pub group: u32,
    /// Its `samples` are those that the switches count.
    pub terms: VarianceConfig,
}

impl Order {
    /// For a burst of `terms.samples` frames.
    pub fn new(rule: VarianceRule, terms: VarianceConfig) -> Self {
        let group = match rule {
            VarianceRule::Paper => 1,
            VarianceRule::Jitter => (terms.samples / ENOUGH_SAMPLES).clamp(1, GROUP),
        };
        Self { rule, group, terms: VarianceConfig { samples: terms.samples / group, ..terms } }
    }

    pub fn with_baseline(self, baseline: u64) -> Self {
        Self { terms: VarianceConfig { baseline, ..self.terms }, ..self }
    }

    pub fn with_samples(self, samples: u32) -> Self {
        Self { terms: VarianceConfig { samples, ..self.terms }, ..self }
    }
}

pub struct Burst {
    /// Names this measurement in the switches.
    number: u32,
    order: Order,
    /// The most that a sample of jitter counts for, in µs.
    cap: u32,
    /// Each end's verdict, with the variance in µs².
    results: [Option<(Variance, f64)>; 2],
    samples: Samples,
}

impl Burst {
    pub fn start(cx: &mut Cx, id: &LinkId, order: Order) -> Self {
        let (results, samples) = Default::default();
        let mut burst = Self { number: 0, order, cap: cap(order.terms.baseline), results, samples };
        burst.renew(cx, id);
        id.ends().into_iter().for_each(|end| cx.set_burst(end, Some(order.terms.interval)));
        burst
    }

    /// Has the switches count from nothing again.
    pub fn renew(&mut self, cx: &mut Cx, id: &LinkId) {
        self.number = cx.net.env.rng.random_range(1..=u32::MAX);
        self.amend(cx, id, self.order);
    }

    /// Has the switches judge by another B, or count further. They keep their sums and their cap.
    pub fn amend(&mut self, cx: &mut Cx, id: &LinkId, order: Order) {
        (self.order, self.results) = (order, [None; 2]);
        let (Self { number, cap, .. }, Order { rule, group, terms }) = (&*self, order);
        for end in id.ends() {
            let entry = match rule {
                VarianceRule::Paper => tables::variance_rule(end.number, Some((*number, &terms))),
                VarianceRule::Jitter => {
                    tables::jitter_rule(end.number, *number, &terms, *cap, group)
                }
            };
            cx.net.fabric.intend(&end.switch, [entry]);
        }
    }

    pub fn end(&self, cx: &mut Cx, id: &LinkId) {
        for end in id.ends() {
            cx.net.fabric.intend(&end.switch, [tables::variance_rule(end.number, None)]);
            cx.set_burst(end, None);
        }
    }

    /// Takes one end's report.
    pub fn take(&mut self, side: usize, report: &Report) {
        let verdict = Variance::from_number(report.detail.into());
        let (asked, number) = (report.mac.to_bits() >> 32, report.mac.to_bits() as u32);
        match verdict.filter(|_| number == self.number) {
            Some(Variance::Pending) if report.value != 0 => {
                let samples = &mut self.samples.0[side];
                if samples.len() >= 2 * KEPT {
                    samples.drain(..KEPT);
                }
                // A count, then 48 bits with a sign.
                samples.push(((report.value as i64) << 16 >> 16) as f64);
            }
            Some(Variance::Pending) | None => {}
            Some(verdict) => {
                let terms = &self.order.terms;
                let passes = tables::passing_sums(terms).contains(&report.value);
                // A verdict that does not fit the order is from before the switch was given that.
                let fits = passes == (verdict == Variance::Pass)
                    && (self.order.rule == VarianceRule::Paper
                        || asked == u64::from(terms.samples));
                let variance = report.value as f64 / f64::from(terms.samples).powi(2);
                self.results[side] = fits.then_some((verdict, variance));
            }
        }
    }

    pub fn order(&self) -> Order {
        self.order
    }

    pub fn cap(&self) -> Option<u32> {
        (self.order.rule == VarianceRule::Jitter).then_some(self.cap)
    }

    pub fn samples(&self) -> &Samples {
        &self.samples
    }

    /// Once both ends have counted S intervals.
    pub fn results(&self) -> Option<[(Variance, f64); 2]> {
        Some([self.results[0]?, self.results[1]?])
    }
}

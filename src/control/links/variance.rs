//! The interval-variance check (SECAP 3.2). Both ends send a steady burst, and each switch
//! judges the intervals that it receives.

use rand::RngExt;

use super::{LinkId, vetting::check};
use crate::{
    config::PortId,
    control::{Controller, api::Verdict, profile::Use, timers::Timer},
    pipeline::{Report, Variance},
};

pub const NAME: &str = "variance";
/// The most rounds that failures can make a link pass in a row.
const MOST_ROUNDS: u32 = 8;

pub struct Check {
    /// Names this measurement in the switches.
    round: u32,
    /// Each end's verdict, with the variance in µs².
    results: [Option<(Variance, f64)>; 2],
    sent: u32,
    /// Rounds still to be passed after this one.
    owed: u32,
}

impl Controller {
    /// A link must make up for each failure with one more pass in a row. Otherwise one that passes
    /// now and then by luck would only have to keep trying.
    pub(super) fn start_variance(&mut self, id: &LinkId) {
        let gates = self.defences.variance == Use::Gate;
        let owed = if gates { self.failures(id).min(MOST_ROUNDS - 1) } else { 0 };
        self.start_round(id, owed);
    }

    fn start_round(&mut self, id: &LinkId, owed: u32) {
        let round = self.rng.random_range(1..=u32::MAX);
        if let Some(link) = self.touch_link(id) {
            link.variance = Some(Check { round, results: [None; 2], sent: 0, owed });
        }
        for end in id.ends() {
            self.set_timer(Timer::Hello(end.clone()), self.defences.variance_rule.interval);
        }
    }

    /// The measurement that a port is part of.
    pub(in crate::control) fn variance_round(&self, id: &PortId) -> Option<u32> {
        Some(self.link_at(id)?.1.variance.as_ref()?.round)
    }

    /// Frames a second that a burst needs of the discovery meter, with room to catch up.
    pub(in crate::control) fn burst_rate(&self) -> u32 {
        (2.0 / self.defences.variance_rule.interval.as_secs_f64()).ceil() as u32
    }

    pub(super) fn variance_sent(&mut self, id: &LinkId) {
        let rule = self.defences.variance_rule;
        // The switches may take a moment to get the rule, and some frames may be lost.
        let allowance = 2 * (4 * rule.samples + 2 * self.burst_rate());
        let Some(link) = self.links.get_mut(id) else { return };
        let Some(running) = &mut link.variance else { return };
        running.sent += 1;
        if running.sent > allowance {
            link.variance = None;
            self.touch_link(id);
            let evidence = format!("{allowance} frames did not give {} intervals", rule.samples);
            self.record(id, NAME, check(Verdict::Fail, evidence, &[]));
        }
    }

    pub(super) fn variance_reported(&mut self, id: &LinkId, at: &PortId, report: &Report) {
        let rule = self.defences.variance_rule;
        let Some(link) = self.links.get_mut(id) else { return };
        let Some(running) = &mut link.variance else { return };
        let verdict = Variance::from_number(report.detail.into());
        let Some(verdict) = verdict.filter(|&verdict| verdict != Variance::Pending) else { return };
        if report.mac.to_bits() != u64::from(running.round) {
            return;
        }
        let variance = report.value as f64 / f64::from(rule.samples).powi(2);
        running.results[id.side(at)] = Some((verdict, variance));
        let [Some(a), Some(b)] = running.results else { return };

        let passed = a.0 == Variance::Pass && b.0 == Variance::Pass;
        if passed && let Some(owed) = running.owed.checked_sub(1) {
            return self.start_round(id, owed);
        }
        link.variance = None;
        self.touch_link(id);
        let evidence = format!(
            "{:.0} and {:.0} µs² over {} intervals; baseline {} µs², tolerance {}%",
            a.1, b.1, rule.samples, rule.baseline, rule.tolerance
        );
        let figures = [
            ("variance_us2", a.1.max(b.1)),
            ("baseline_us2", rule.baseline as f64),
            ("samples", rule.samples.into()),
        ];
        let verdict = if passed { Verdict::Pass } else { Verdict::Fail };
        self.record(id, NAME, check(verdict, evidence, &figures));
    }
}

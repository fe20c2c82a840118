//! The interval-variance check (SECAP 3.2). Both ends send a steady burst, and each switch
//! judges the intervals that it receives.

use std::collections::{BTreeSet, VecDeque};

use rand::RngExt;

use super::{LinkId, vetting::check};
use crate::{
    config::{LinkCheck, PortId},
    control::{
        Controller,
        api::{LinkState, Verdict},
        timers::Timer,
    },
    pipeline::{Report, Variance},
};

const NAME: &str = LinkCheck::Variance.as_str();
/// The most rounds that failures can make a link pass in a row.
const MOST_ROUNDS: u32 = 8;
/// More bursts at once than this could swamp the controller when a large network starts.
const MOST_BURSTS: usize = 8;

/// The links that are being measured, and those that wait their turn.
#[derive(Default)]
pub struct Bursts {
    running: Vec<LinkId>,
    waiting: VecDeque<LinkId>,
    /// Those of `waiting`, to be found quickly.
    queued: BTreeSet<LinkId>,
}

impl Bursts {
    fn queue(&mut self, id: LinkId) {
        if self.queued.insert(id.clone()) {
            self.waiting.push_back(id);
        }
    }

    fn next(&mut self) -> Option<LinkId> {
        let id = self.waiting.pop_front_if(|_| self.running.len() < MOST_BURSTS)?;
        self.queued.take(&id)
    }
}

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
    pub(super) fn start_variance(&mut self, id: &LinkId) {
        self.watch.bursts.queue(id.clone());
        self.admit_bursts();
    }

    fn admit_bursts(&mut self) {
        for id in std::mem::take(&mut self.watch.bursts.running) {
            let in_touch = self.is_in_touch(&id);
            let Some(link) = self.links.get_mut(&id).filter(|link| link.variance.is_some()) else {
                continue;
            };
            if in_touch {
                self.watch.bursts.running.push(id);
            } else {
                // That is no fault of the link's, so it starts again later.
                link.variance = None;
                self.touch_link(&id);
                self.watch.bursts.queue(id);
            }
        }
        for _ in 0..self.watch.bursts.waiting.len() {
            let Some(id) = self.watch.bursts.next() else { return };
            let is_due = self.links.get(&id).is_some_and(|link| {
                let is_live = link.is_heard_both_ways() && link.state != LinkState::Rejected;
                is_live && link.variance.is_none()
            });
            if !is_due || !self.awaits(&id, LinkCheck::Variance) {
                continue;
            } else if self.is_in_touch(&id) {
                self.start_burst(&id);
                self.watch.bursts.running.push(id);
            } else {
                self.watch.bursts.queue(id);
            }
        }
    }

    /// A link must make up for each failure with one more pass in a row. Otherwise one that passes
    /// now and then by luck would only have to keep trying.
    fn start_burst(&mut self, id: &LinkId) {
        let gates = self.defences.gates(LinkCheck::Variance);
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
        self.admit_bursts();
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
        self.admit_bursts();
    }
}

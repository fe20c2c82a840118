//! The interval-variance check (SECAP 3.2). Both ends send a steady burst, and each switch
//! judges the intervals that it receives.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::RngExt;

use super::{Check, Cx, view};
use crate::{
    config::PortId,
    control::{api::Verdict, links::LinkId},
    pipeline::{Report, Variance, tables},
};

/// The most rounds that failures can make a link pass in a row.
const MOST_ROUNDS: u32 = 8;
/// More bursts at once than this could swamp the controller when a large network starts.
const MOST_BURSTS: usize = 8;
/// The switches may take a moment to get the rule, so a burst may last this much longer, in s.
const SPARE_TIME: f64 = 4.0;

#[derive(Default)]
pub struct IntervalVariance {
    running: BTreeMap<LinkId, Round>,
    /// The links that wait their turn, and the order in which they came.
    waiting: BTreeSet<LinkId>,
    queue: VecDeque<LinkId>,
}

struct Round {
    /// Names this measurement in the switches.
    number: u32,
    /// Each end's verdict, with the variance in µs².
    results: [Option<(Variance, f64)>; 2],
    sent: u32,
    /// Rounds still to be passed after this one.
    owed: u32,
}

/// Starts or ends the measurement in both switches.
fn program(cx: &mut Cx, id: &LinkId, round: Option<u32>) {
    let rule = cx.net.env.defences.variance_rule;
    for end in id.ends() {
        let entry = tables::variance_rule(end.number, round.zip(Some(&rule)));
        cx.net.fabric.intend(&end.switch, [entry]);
        cx.set_burst(end, round.map(|_| rule.interval));
    }
}

impl IntervalVariance {
    fn enqueue(&mut self, id: LinkId) {
        if self.waiting.insert(id.clone()) {
            self.queue.push_back(id);
        }
    }

    /// Starts as many of the waiting links as may be measured at once.
    fn start_bursts(&mut self, cx: &mut Cx) {
        // That a switch is out of touch is no fault of the link's, so it starts again later.
        for (id, _) in self.running.extract_if(.., |id, _| !cx.is_in_touch(id)).collect::<Vec<_>>()
        {
            program(cx, &id, None);
            self.enqueue(id);
        }
        for _ in 0..self.queue.len() {
            let Some(id) = self.queue.pop_front_if(|_| self.running.len() < MOST_BURSTS) else {
                return;
            };
            if !self.waiting.remove(&id) {
                continue;
            } else if !cx.is_in_touch(&id) {
                self.enqueue(id);
                continue;
            }
            // A link makes up for each failure with one more pass in a row. Otherwise one that
            // passes now and then by luck would only have to keep trying.
            let failures = if cx.gates() { cx.net.ports.failures(id.ends()) } else { 0 };
            self.start_round(cx, &id, failures.min(MOST_ROUNDS - 1));
        }
    }

    fn start_round(&mut self, cx: &mut Cx, id: &LinkId, owed: u32) {
        let number = cx.net.env.rng.random_range(1..=u32::MAX);
        self.running.insert(id.clone(), Round { number, results: [None; 2], sent: 0, owed });
        program(cx, id, Some(number));
    }
}

impl Check for IntervalVariance {
    fn is_costly(&self) -> bool {
        true
    }

    fn start(&mut self, cx: &mut Cx, id: &LinkId) {
        if cx.links.is_heard_both_ways(id) && !self.running.contains_key(id) {
            self.enqueue(id.clone());
            self.start_bursts(cx);
        }
    }

    fn stop(&mut self, cx: &mut Cx, id: &LinkId) {
        self.waiting.remove(id);
        if self.running.remove(id).is_some() {
            program(cx, id, None);
        }
    }

    fn hello_sent(&mut self, cx: &mut Cx, id: &LinkId) {
        self.start_bursts(cx);
        let Some(round) = self.running.get_mut(id) else { return };
        let rule = cx.net.env.defences.variance_rule;
        // From both ends, and some frames may be lost.
        let allowance = 2 * (4 * rule.samples + (SPARE_TIME / rule.interval.as_secs_f64()) as u32);
        round.sent += 1;
        if round.sent > allowance {
            self.stop(cx, id);
            let evidence = format!("{allowance} frames did not give {} intervals", rule.samples);
            cx.conclude(id, view(Verdict::Fail, evidence, &[]));
        }
    }

    fn hello_heard(&mut self, cx: &mut Cx, id: &LinkId, at: &PortId, report: &Report) {
        let is_current = |round: &&mut Round| report.mac.to_bits() == u64::from(round.number);
        let Some(round) = self.running.get_mut(id).filter(is_current) else { return };
        let verdict = Variance::from_number(report.detail.into());
        let Some(verdict) = verdict.filter(|&verdict| verdict != Variance::Pending) else { return };
        let rule = cx.net.env.defences.variance_rule;
        let variance = report.value as f64 / f64::from(rule.samples).powi(2);
        round.results[id.side(at)] = Some((verdict, variance));
        let [Some(a), Some(b)] = round.results else { return };

        let passed = a.0 == Variance::Pass && b.0 == Variance::Pass;
        if passed && let Some(owed) = round.owed.checked_sub(1) {
            return self.start_round(cx, id, owed);
        }
        self.stop(cx, id);
        let evidence = format!(
            "{:.0} and {:.0} µs² over {} intervals; baseline {} µs², tolerance {}%",
            a.1, b.1, rule.samples, rule.baseline, rule.tolerance
        );
        let figures = [
            ("variance_us2", a.1.max(b.1)),
            ("baseline_us2", rule.baseline as f64),
            ("samples", rule.samples.into()),
        ];
        cx.conclude(
            id,
            view(if passed { Verdict::Pass } else { Verdict::Fail }, evidence, &figures),
        );
        self.start_bursts(cx);
    }
}

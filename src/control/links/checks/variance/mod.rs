//! The interval-variance check (SECAP 3.2). Both ends send a steady burst, and each switch judges
//! the intervals that it receives. Unless B is configured, it comes from the links that are up.

mod baseline;
mod burst;
mod calibration;
mod round;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use self::{
    baseline::FIRST_BASELINE,
    burst::Order,
    calibration::Calibration,
    round::{Basis, CAP, Round},
};
use super::{Check, Cx};
use crate::{
    config::{Discovery, PortId, VarianceRule},
    control::{
        api::{CheckView, LinkState, Verdict},
        env::Env,
        links::LinkId,
    },
    pipeline::{Report, tables::WIDEST_BASELINE},
};

/// The most rounds that failures can make a link pass in a row.
const MOST_ROUNDS: u32 = 8;
/// More bursts at once than this could swamp the controller when a large network starts.
const MOST_BURSTS: usize = 8;
/// Where no link waits for its verdict, a network of more links than this takes fewer at once.
const FEW_LINKS: usize = 32;
/// A link that is in use fails only after this many rounds in a row.
const TRIES: u32 = 3;
/// A failed round that admits no link is void while the link's queues are full, or while the gates
/// have yet to judge it. The next waits this long.
const AFTER_A_VOID_ROUND: Duration = Duration::from_secs(20);
/// Where the check only alerts, a first round of this many intervals clears most links.
const GLANCE: u32 = 20;
/// A learned B is then multiplied by this, since load makes a cable unsteady too.
const ALERT_MARGIN: u64 = 16;

#[derive(Default)]
pub struct IntervalVariance {
    running: BTreeMap<LinkId, Round>,
    /// The links that wait their turn, and the order in which they came.
    waiting: BTreeSet<LinkId>,
    queue: VecDeque<LinkId>,
    /// The rounds that a new link has passed in a row, or that one in use has failed.
    streaks: BTreeMap<LinkId, u32>,
    calibration: Calibration,
    /// The links that passed before there was a B to hold them to.
    provisional: BTreeSet<LinkId>,
}

/// SLDP's frames have no room for a stamp, and only the paper's rule has a lower limit by default.
fn rule(env: &Env) -> VarianceRule {
    match env.edge.vetting.variance_rule {
        _ if env.defences.discovery == Discovery::Sldp => VarianceRule::Paper,
        Some(rule) => rule,
        None if env.defences.variance_rule.two_sided => VarianceRule::Paper,
        None => VarianceRule::Jitter,
    }
}

/// Whether a burst's frames need to be stamped as they leave.
pub fn measures_jitter(env: &Env) -> bool {
    rule(env) == VarianceRule::Jitter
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
        let cut_off: Vec<_> = self.running.extract_if(.., |id, _| !cx.is_in_touch(id)).collect();
        for (id, round) in cut_off {
            round.end(cx, &id);
            self.enqueue(id);
        }
        let paced = MOST_BURSTS * FEW_LINKS / cx.links.ids().len().max(FEW_LINKS);
        let most = if cx.gates() { MOST_BURSTS } else { paced.max(1) };
        for _ in 0..self.queue.len() {
            let Some(id) = self.queue.pop_front_if(|_| self.running.len() < most) else { break };
            if !self.waiting.remove(&id) {
                continue;
            } else if cx.is_in_touch(&id) {
                self.start_round(cx, &id);
            } else {
                self.enqueue(id);
            }
        }
        self.release_idle_references(cx);
    }

    fn release_idle_references(&mut self, cx: &mut Cx) {
        if !self.running.values().any(Round::needs_references) {
            self.calibration.release_all(cx);
        }
    }

    fn start_round(&mut self, cx: &mut Cx, id: &LinkId) {
        let (rule, mut terms) = (rule(&cx.net.env), cx.net.env.defences.variance_rule);
        let is_glance = !cx.gates() && !self.streaks.contains_key(id);
        if is_glance {
            terms.samples = terms.samples.min(GLANCE);
        }
        let mut basis = Basis::Configured;
        if terms.baseline == 0 {
            let margin = if cx.gates() { 1 } else { ALERT_MARGIN };
            let learned = self.calibration.expected(cx, id);
            let first = if rule == VarianceRule::Paper { WIDEST_BASELINE } else { FIRST_BASELINE };
            terms.baseline = learned.unwrap_or(first).saturating_mul(margin);
            terms.two_sided &= learned.is_some() && cx.gates();
            basis = match learned {
                None => Basis::FirstLink,
                Some(_) if is_glance => Basis::Earlier,
                Some(guess) => Basis::Meanwhile { guess, margin },
            };
            if learned.is_none() {
                self.provisional.insert(id.clone());
            }
        }
        self.calibration.release(cx, id);
        let order = Order::new(rule, terms);
        let round = Round::start(cx, id, order, basis);
        if round.needs_references() {
            let is_free = |other: &LinkId| other != id && !self.running.contains_key(other);
            self.calibration.engage(cx, order, is_free);
        }
        self.running.insert(id.clone(), round);
    }

    fn end_round(&mut self, cx: &mut Cx, id: &LinkId, view: CheckView) {
        let Some(round) = self.running.remove(id) else { return };
        round.end(cx, id);
        let (passed, streak) =
            (view.verdict == Verdict::Pass, self.streaks.remove(id).unwrap_or(0));
        let is_admission = cx.gates() && !cx.links.is(id, LinkState::Verified);
        // A link makes up for each failure with one more pass in a row. Otherwise one that passes
        // now and then by luck would only have to keep trying.
        let owed = cx.net.ports.failures(id.ends()).min(MOST_ROUNDS - 1);
        let goes_on =
            if is_admission { passed && streak < owed } else { !passed && streak + 1 < TRIES };
        let is_void =
            !cx.links.is(id, LinkState::Verified) || cx.links.is_congested(&cx.net.env, id);
        if !passed && !is_admission && is_void {
            cx.wake_after(id.ends()[0], AFTER_A_VOID_ROUND);
        } else if goes_on {
            self.streaks.insert(id.clone(), streak + 1);
            self.enqueue(id.clone());
        } else if passed {
            self.calibration.note(cx, id, round.own_baseline());
            cx.conclude(id, view);
            self.review_provisional(cx, id);
        } else {
            self.stop(cx, id);
            cx.conclude(id, view);
        }
        self.start_bursts(cx);
    }

    /// Once there is a B, measures again the first links that are much less steady than that.
    fn review_provisional(&mut self, cx: &Cx, latest: &LinkId) {
        let Some(baseline) = self.calibration.typical(cx, latest) else { return };
        let has_passed = |id: &LinkId| self.calibration.steadiest(id).is_some();
        for id in self.provisional.extract_if(.., has_passed).collect::<Vec<_>>() {
            if self.calibration.steadiest(&id).is_some_and(|own| own / 2 > baseline) {
                self.enqueue(id);
            }
        }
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

    fn resume(&mut self, cx: &mut Cx, id: &LinkId) {
        let Some(view) = cx.view(id).filter(|view| view.verdict == Verdict::Pass) else { return };
        let is_same_rule = view.figures.contains_key(CAP) == measures_jitter(&cx.net.env);
        match cx.best(id).filter(|_| is_same_rule) {
            Some(own) => self.calibration.restore(id, own),
            // The next link needs a B to be held to.
            None if cx.gates() && !self.running.contains_key(id) => self.enqueue(id.clone()),
            None => {}
        }
    }

    fn stop(&mut self, cx: &mut Cx, id: &LinkId) {
        self.waiting.remove(id);
        self.streaks.remove(id);
        self.provisional.remove(id);
        self.calibration.forget(cx, id);
        if let Some(round) = self.running.remove(id) {
            round.end(cx, id);
        }
        self.release_idle_references(cx);
    }

    fn wake(&mut self, cx: &mut Cx, first: &PortId) {
        if let Some(id) = cx.links.id_at(first).filter(|id| !cx.links.is(id, LinkState::Rejected)) {
            self.start(cx, id);
        }
    }

    fn hello_sent(&mut self, cx: &mut Cx, id: &LinkId) {
        self.start_bursts(cx);
        if let Some(view) = self.running.get_mut(id).and_then(Round::count_sent) {
            self.end_round(cx, id, view);
        }
    }

    fn hello_heard(&mut self, cx: &mut Cx, id: &LinkId, at: &PortId, report: &Report) {
        self.calibration.take(cx, id, id.side(at), report);
        let Some(round) = self.running.get_mut(id) else { return };
        if let Some(view) = round.take(cx, id, id.side(at), report, &mut self.calibration) {
            self.end_round(cx, id, view);
        }
    }
}

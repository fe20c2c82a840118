//! The round-trip bound. Load only adds delay, so the fastest sample is the one that a relay
//! cannot fake. A link that has passed is timed again, at random moments, for as long as it is up.

mod attempt;
mod bound;
mod sampler;
mod turns;
mod watch;

use std::{
    collections::BTreeMap,
    mem,
    time::{Duration, SystemTime},
};

use rand::RngExt;

pub use self::bound::{declared_bound, own_bound};
use self::{
    attempt::Attempt,
    bound::{Bound, slower_transit},
    sampler::{Sample, Sampler},
    turns::{LONGEST_TURN, Turns},
    watch::{Next, Terms, Watch},
};
use super::{Check, Cx, view, yardstick::Yardstick};
use crate::{
    config::PortId,
    control::{
        api::{CheckView, Severity, Verdict},
        links::{LinkId, table::Link},
    },
    pipeline::{Cause, Registers, Report},
};

pub const NAME: &str = "round_trip";
const FASTEST: &str = "fastest_us";
/// Samples taken back to back, since a software switch is slower when it has just been idle.
const BURST: usize = 16;
/// Between bursts, to outlast a moment of load.
const PAUSE: Duration = Duration::from_millis(20);
/// With no more links than this, one slow figure would raise the bound. So each goes on for
/// several bursts after it has passed.
const FEW_LINKS: usize = 16;
const BURSTS_WHEN_FEW: usize = 4;
/// The links that are timed afresh while a new one is near the bound.
const REFERENCES: usize = 3;
/// How long to wait for an answer, beyond the bound and the control channel's delay.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long to wait for a switch.
const RETRY: Duration = Duration::from_secs(1);
/// A link that has passed is timed once in each slot, at a random moment. In discovery intervals.
const SLOT: f64 = 0.55;

#[derive(Default)]
pub struct RoundTrip {
    timed: BTreeMap<LinkId, Timing>,
    /// The fastest round trips of the links that have passed and have no declared bound.
    yardstick: Yardstick,
    /// When one of those last met its bound.
    bound_last_met: Option<SystemTime>,
    turns: Turns,
}

struct Timing {
    sampler: Sampler,
    phase: Phase,
    /// Samples since the last pause, and losses in a row.
    in_burst: usize,
    losses: u32,
    /// Samples still to be taken for the sake of the bound.
    refreshes: usize,
    /// Whether its next sample is wanted at once, and so needs a turn.
    goes_on: bool,
}

enum Phase {
    Attempt(Attempt),
    Watch(Watch),
}

/// A link's fastest round trip in µs, if it has passed.
pub(in crate::control::links) fn fastest(link: &Link) -> Option<f64> {
    let view = link.checks.get(NAME).filter(|view| view.verdict == Verdict::Pass)?;
    let best = link.best.get(NAME).map(|&micros| micros as f64);
    best.or(view.figures.get(FASTEST).copied())
}

/// This check's word on a link whose fastest round trip an earlier controller left in its switches.
pub fn inherited(micros: u32) -> Option<(String, CheckView)> {
    let evidence = format!("fastest is {micros} µs, as an earlier controller timed it");
    (micros != 0).then(|| (NAME.into(), view(Verdict::Pass, evidence, &[(FASTEST, micros.into())])))
}

/// The time until a random moment in the next slot.
fn rest(cx: &mut Cx) -> Duration {
    let slot = cx.config().links.interval.mul_f64(SLOT);
    let gone = cx.net.env.since(SystemTime::UNIX_EPOCH).as_nanos() % slot.as_nanos().max(1);
    slot - Duration::from_nanos_u128(gone) + slot.mul_f64(cx.net.env.rng.random())
}

impl RoundTrip {
    fn begin(&mut self, cx: &mut Cx, id: &LinkId, phase: Phase) {
        let (sampler, goes_on) = (Sampler::default(), false);
        let timing = Timing { sampler, phase, in_burst: 0, losses: 0, refreshes: 0, goes_on };
        self.timed.insert(id.clone(), timing);
        self.turns.end(id);
        self.sample(cx, id);
        self.give_turns(cx);
    }

    fn attempts(&mut self) -> impl Iterator<Item = &mut Attempt> {
        self.timed.values_mut().filter_map(|timing| match &mut timing.phase {
            Phase::Attempt(attempt) => Some(attempt),
            Phase::Watch(_) => None,
        })
    }

    /// Long enough for every other link in doubt to have a sample. Otherwise those of a large
    /// network would keep its switches too busy for any of them to pass.
    fn pause_for_lag(&self, cx: &mut Cx, id: &LinkId, lag: Duration) {
        let in_doubt = self.timed.values().filter(|timing| timing.goes_on).count();
        let pause = lag.mul_f64(in_doubt as f64).min(rest(cx));
        cx.wake_after(id.ends()[0], pause);
    }

    fn give_turns(&mut self, cx: &mut Cx) {
        while let Some(id) = self.turns.give(&cx.net.env) {
            self.sample(cx, &id);
        }
        if let Some(id) = self.turns.first_waiting() {
            cx.wake_after(id.ends()[0], LONGEST_TURN);
        }
    }

    fn sample(&mut self, cx: &mut Cx, id: &LinkId) {
        let Some(timing) = self.timed.get_mut(id) else { return };
        if cx.is_in_touch(id) && timing.sampler.begin(cx, id) {
            self.await_answer(cx, id);
        } else {
            cx.wake_after(id.ends()[0], RETRY);
        }
    }

    fn await_answer(&mut self, cx: &mut Cx, id: &LinkId) {
        let bound = Duration::from_micros(Bound::of(cx, id, &mut self.yardstick).micros);
        let patience = match self.timed.get(id) {
            // An answer that is merely late must not count against a link that is in use.
            Some(Timing { phase: Phase::Watch(_), losses, .. }) => {
                (PATIENCE * (4 << (losses % 4))).min(cx.config().links.timeout / 2).max(PATIENCE)
            }
            Some(Timing { sampler, .. }) => PATIENCE + sampler.exchange(),
            None => return,
        };
        cx.wake_after(id.ends()[0], bound.saturating_add(patience));
    }

    fn take(&mut self, cx: &mut Cx, id: &LinkId, sample: Sample) {
        self.turns.end(id);
        let bound = Bound::of(cx, id, &mut self.yardstick);
        let Some(timing) = self.timed.get_mut(id) else { return };
        let is_missing = matches!(sample, Sample::Lost | Sample::Unsent);
        timing.losses = if is_missing { timing.losses.saturating_add(1) } else { 0 };
        timing.in_burst += 1;
        let is_reference = timing.refreshes > 0;
        let goes_on = match timing.phase {
            Phase::Attempt(_) => self.take_for_attempt(cx, id, sample, bound),
            Phase::Watch(_) => self.take_for_watch(cx, id, sample, bound),
        };
        if is_reference && matches!(sample, Sample::Timed { micros, .. } if micros <= bound.micros)
        {
            self.attempts().for_each(Attempt::note_met_by_another);
        }
        let Some(timing) = self.timed.get_mut(id) else { return };
        timing.refreshes = timing.refreshes.saturating_sub(1);
        timing.goes_on = goes_on || timing.refreshes > 0;
        let is_urgent = matches!(&timing.phase, Phase::Watch(watch) if watch.suspects_a_splice());
        let wait = match sample {
            _ if !timing.goes_on => rest(cx),
            Sample::Timed { lag: Some(lag), .. } if !is_urgent => {
                timing.in_burst = 0;
                return self.pause_for_lag(cx, id, lag);
            }
            _ if timing.in_burst < BURST => return self.turns.ask(id),
            _ => PAUSE,
        };
        timing.in_burst = 0;
        cx.wake_after(id.ends()[0], wait);
    }

    /// Says whether the next sample is wanted at once.
    fn take_for_attempt(&mut self, cx: &mut Cx, id: &LinkId, sample: Sample, bound: Bound) -> bool {
        let Some(Timing { phase, .. }) = self.timed.get_mut(id) else { return false };
        let Phase::Attempt(attempt) = phase else { return false };
        let view = attempt.take(&cx.net.env, sample, bound);
        let (verdict, taken, fastest) = (view.verdict, attempt.taken(), attempt.fastest());
        let is_near = attempt.is_near(bound) && declared_bound(cx.config(), id).is_none();
        cx.conclude(id, view);
        let (Verdict::Pass, Some(fastest)) = (verdict, fastest) else {
            if verdict == Verdict::Fail {
                self.timed.remove(id);
            } else if is_near {
                self.refresh_bound(cx);
            }
            return true;
        };
        // A link that comes back under load keeps its figure, unless it is another cable.
        let factor = cx.config().links.round_trip.factor;
        let earlier = cx.best(id).filter(|&best| fastest as f64 <= best as f64 * factor);
        let fastest = earlier.map_or(fastest, |best| best.min(fastest));
        let goes_on = cx.links.ids().len() <= FEW_LINKS && taken < BURSTS_WHEN_FEW * BURST;
        if !goes_on {
            *phase = Phase::Watch(Watch::new(&cx.net.env, fastest));
            cx.set_best(id, fastest);
        }
        self.count_towards_bound(cx, id, fastest);
        goes_on
    }

    fn refresh_bound(&mut self, cx: &Cx) {
        for id in self.yardstick.best(REFERENCES, |id| cx.is_in_touch(id)) {
            let Some(timing) = self.timed.get_mut(&id) else { continue };
            if mem::replace(&mut timing.refreshes, BURST) == 0 && !timing.sampler.is_busy() {
                timing.goes_on = true;
                self.turns.ask(&id);
            }
        }
    }

    /// Says whether the next sample is wanted at once.
    fn take_for_watch(&mut self, cx: &mut Cx, id: &LinkId, sample: Sample, bound: Bound) -> bool {
        let Some(Timing { phase: Phase::Watch(watch), .. }) = self.timed.get_mut(id) else {
            return false;
        };
        let is_learned = declared_bound(cx.config(), id).is_none();
        let terms = Terms {
            bound,
            transit: slower_transit(cx, id),
            bound_last_met: is_learned
                .then(|| self.bound_last_met.unwrap_or(SystemTime::UNIX_EPOCH)),
            is_heard: cx.links.get(id).is_some_and(Link::loses_nothing),
        };
        let (next, fastest) = (watch.take(&cx.net.env, sample, &terms), watch.fastest());
        if !terms.is_evidence(sample) {
            cx.note_congestion(id);
        }
        if let Sample::Timed { micros, .. } = sample {
            cx.note_answer(id);
            if micros <= bound.micros {
                self.note_fast(cx, id, micros, fastest, bound);
            }
            // Small gains are not worth a write to the store and to both switches.
            if cx.best(id).is_some_and(|best| best.abs_diff(fastest) > best / 4) {
                cx.set_best(id, fastest);
            }
        }
        match next {
            Next::Fail(evidence) => {
                let figures = [("bound_us", bound.micros as f64)];
                cx.conclude(id, view(Verdict::Fail, evidence, &figures));
                self.stop(cx, id);
                return false;
            }
            Next::Warn => {
                let message = format!("{id} cannot be timed, because its switches are overloaded");
                cx.net.env.tell(Severity::Warning, "link_unproven", id.ends()[0], message);
            }
            Next::Rest | Next::Again => {}
        }
        self.count_towards_bound(cx, id, fastest);
        next == Next::Again
    }

    fn note_fast(&mut self, cx: &mut Cx, id: &LinkId, micros: u64, fastest: u64, bound: Bound) {
        if self.yardstick.get(id).is_some() {
            self.bound_last_met = Some(cx.net.env.now);
        }
        let Some(mut shown) = cx.view(id).filter(|it| it.verdict == Verdict::Pass).cloned() else {
            return;
        };
        let Bound { micros: bound, basis, .. } = bound;
        shown.evidence =
            format!("fastest is {fastest} µs, and lately {micros}; bound {bound} µs, {basis}");
        let figures = [(FASTEST, fastest), ("lately_us", micros), ("bound_us", bound)];
        shown.figures.extend(figures.map(|(name, figure)| (name.into(), figure as f64)));
        cx.note(id, shown);
    }

    fn count_towards_bound(&mut self, cx: &Cx, id: &LinkId, fastest: u64) {
        if declared_bound(cx.config(), id).is_none() {
            self.yardstick.set(id, fastest);
        }
    }
}

impl Check for RoundTrip {
    fn is_costly(&self) -> bool {
        true
    }

    /// A link that passed earlier must meet a bound that has been declared since.
    fn verdict_at_once(&self, cx: &Cx, id: &LinkId) -> Option<CheckView> {
        let fastest = fastest(cx.links.get(id)?)?;
        let bound = declared_bound(cx.config(), id)?.as_micros();
        let evidence = format!("fastest is {fastest} µs; bound {bound} µs, as declared");
        (fastest > bound as f64).then(|| view(Verdict::Fail, evidence, &[]))
    }

    fn start(&mut self, cx: &mut Cx, id: &LinkId) {
        let heard = cx.links.get(id).map(|link| link.heard);
        if let (Some([Some(a), Some(b)]), false) = (heard, self.timed.contains_key(id)) {
            self.begin(cx, id, Phase::Attempt(Attempt::new(a.last.min(b.last), cx.net.env.now)));
        }
    }

    fn resume(&mut self, cx: &mut Cx, id: &LinkId) {
        let Some(fastest) = cx.links.get(id).and_then(fastest) else { return };
        if cx.best(id).is_none() {
            cx.set_best(id, fastest as u64);
        }
        let fastest = self.yardstick.get(id).unwrap_or(fastest as u64);
        self.count_towards_bound(cx, id, fastest);
        self.begin(cx, id, Phase::Watch(Watch::after_gap(&cx.net.env, fastest)));
    }

    fn stop(&mut self, cx: &mut Cx, id: &LinkId) {
        self.timed.remove(id);
        self.yardstick.remove(id);
        self.turns.end(id);
        self.give_turns(cx);
    }

    fn registers_read(&mut self, cx: &mut Cx, at: &PortId, registers: &Registers) {
        let Some(id) = cx.links.id_at(at) else { return };
        let Some(timing) = self.timed.get_mut(id) else { return };
        if let Phase::Attempt(attempt) = &mut timing.phase {
            attempt.note_armed(&cx.net.env);
        }
        if timing.sampler.registers_read(cx, id, registers) {
            self.await_answer(cx, id);
        }
    }

    fn reported(&mut self, cx: &mut Cx, at: &PortId, report: &Report, frame: &[u8]) {
        if report.cause == Cause::RoundTrip
            && let Some(id) = cx.links.id_at(at)
            && let Some(timing) = self.timed.get_mut(id)
            && let Some(sample) = timing.sampler.answered(cx.net, id, at, report, frame)
        {
            self.take(cx, id, sample);
            self.give_turns(cx);
        }
    }

    /// The end of a pause, or of the wait for an answer or a turn.
    fn wake(&mut self, cx: &mut Cx, first: &PortId) {
        let Some(id) = cx.links.id_at(first) else { return };
        let Some(timing) = self.timed.get_mut(id) else { return };
        if !cx.is_in_touch(id) {
            timing.sampler.abandon();
            self.turns.end(id);
            cx.wake_after(first, RETRY);
        } else if timing.sampler.is_busy() {
            let sample = timing.sampler.abandon();
            self.take(cx, id, sample);
        } else if timing.goes_on {
            self.turns.ask(id);
        } else {
            self.sample(cx, id);
        }
        self.give_turns(cx);
    }
}

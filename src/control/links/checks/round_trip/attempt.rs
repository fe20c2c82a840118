//! A new link's first samples. It passes at its first fast one.

use std::time::{Duration, SystemTime};

use super::{FASTEST, bound::Bound, sampler::Sample};
use crate::control::{
    api::{CheckView, Verdict},
    env::Env,
    links::checks::view,
};

/// The fastest links are timed afresh beside one that is within so many times its bound. A software
/// switch's speed changes with the load on its machine, so their old figures may be too slow.
const NEAR: u64 = 2;
/// A link that meets its bound only narrowly passes after this many samples beside theirs.
const SAMPLES_WHEN_NARROW: usize = 64;
/// One that misses it narrowly fails once they have met it this often. Until then the switches may
/// be too slow for any cable, and it gets up to so many times its samples.
const MET_BY_OTHERS: usize = 32;
const TRIES_WHEN_NEAR: usize = 8;

pub struct Attempt {
    /// When the link was first heard, and when its timing began.
    heard: SystemTime,
    began: SystemTime,
    /// How long the first tokens took to install, which is one exchange of the register channel.
    exchange: Option<Duration>,
    /// In µs; `None` where the right answer never came.
    samples: Vec<Option<u64>>,
    /// How many of those came from a switch that lagged. They can pass it, but not fail it.
    lagging: usize,
    has_wrong_answer: bool,
    /// The samples taken since it came near its bound.
    while_near: usize,
    met_by_others: usize,
    /// How long it took to pass, and the bound that it met.
    passed: Option<(Duration, Bound)>,
}

impl Attempt {
    pub fn new(heard: SystemTime, began: SystemTime) -> Self {
        Self {
            heard,
            began,
            exchange: None,
            samples: Vec::new(),
            lagging: 0,
            has_wrong_answer: false,
            while_near: 0,
            met_by_others: 0,
            passed: None,
        }
    }

    /// One of the links that are timed afresh has met the bound.
    pub fn note_met_by_another(&mut self) {
        self.met_by_others += 1;
    }

    pub fn note_armed(&mut self, env: &Env) {
        self.exchange.get_or_insert(env.since(self.began));
    }

    pub fn taken(&self) -> usize {
        self.samples.len()
    }

    pub fn fastest(&self) -> Option<u64> {
        self.samples.iter().flatten().min().copied()
    }

    /// Whether the verdict may turn on a small change in the bound.
    pub fn is_near(&self, bound: Bound) -> bool {
        self.is_within(bound.micros.saturating_mul(NEAR))
    }

    fn is_within(&self, micros: u64) -> bool {
        self.fastest().is_some_and(|fastest| fastest <= micros)
    }

    /// Adds a sample, and gives the verdict so far.
    pub fn take(&mut self, env: &Env, sample: Sample, bound: Bound) -> CheckView {
        self.has_wrong_answer |= sample == Sample::Wrong;
        let most = env.config.links.round_trip.samples;
        self.samples.push(match sample {
            Sample::Timed { micros, lag: None, .. } => Some(micros),
            Sample::Timed { micros, .. } if self.lagging < most => {
                self.lagging += 1;
                Some(micros)
            }
            Sample::Wrong | Sample::Lost => None,
            // Or stalling a switch would buy a relay any number of tries.
            Sample::Timed { .. } | Sample::Unsent => return self.view(env, bound),
        });
        self.while_near += usize::from(self.is_near(bound));
        let has_waited = self.while_near >= SAMPLES_WHEN_NARROW.min(most);
        if self.is_within(if has_waited { bound.micros } else { bound.at_once }) {
            self.passed.get_or_insert((env.since(self.heard), bound));
        }
        self.view(env, bound)
    }

    fn is_too_slow(&self, env: &Env, bound: Bound) -> bool {
        let is_in_doubt =
            bound.is_learned() && self.is_near(bound) && self.met_by_others < MET_BY_OTHERS;
        let tries = if is_in_doubt { TRIES_WHEN_NEAR } else { 1 };
        (self.taken() - self.lagging) / tries >= env.config.links.round_trip.samples
            && !self.is_within(bound.micros)
    }

    fn view(&self, env: &Env, bound: Bound) -> CheckView {
        let taken = self.taken();
        let (verdict, Bound { micros: bound, basis, .. }) = match self.passed {
            Some((_, met)) => (Verdict::Pass, met),
            None if self.has_wrong_answer || self.is_too_slow(env, bound) => (Verdict::Fail, bound),
            None => (Verdict::Pending, bound),
        };
        let evidence = match self.fastest() {
            _ if verdict == Verdict::Fail && self.has_wrong_answer => {
                "answered with a wrong token".into()
            }
            Some(fastest) => {
                format!("fastest of {taken} is {fastest} µs; bound {bound} µs, {basis}")
            }
            None => format!("none of {taken} challenges was answered"),
        };
        let micros = |time: Duration| time.as_micros() as f64;
        let mut figures = vec![("bound_us", bound as f64), ("samples", taken as f64)];
        figures.extend(self.fastest().map(|fastest| (FASTEST, fastest as f64)));
        figures.extend(self.passed.map(|(took, _)| ("passed_after_us", micros(took))));
        figures.extend(self.exchange.map(|took| ("register_read_us", micros(took))));
        let samples_us = self.samples.iter().flatten().copied().collect();
        CheckView { samples_us, ..view(verdict, evidence, &figures) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::testing::*;

    /// The first verdict and its sample's number, where `nth` gives a round trip and the bound.
    fn first_verdict(nth: impl Fn(usize) -> (u64, u64)) -> (Verdict, usize) {
        beside_others(1, nth)
    }

    /// Another link meets the bound once in `every` samples.
    fn beside_others(every: usize, nth: impl Fn(usize) -> (u64, u64)) -> (Verdict, usize) {
        let env = net("").env;
        let mut attempt = Attempt::new(env.now, env.now);
        let verdicts = (1..).map(|n| {
            if n % every == 0 {
                attempt.note_met_by_another();
            }
            let (micros, bound) = nth(n);
            let bound = Bound { micros: bound, at_once: bound * 2 / 3, basis: "a test" };
            let sample = Sample::Timed { micros, held: Duration::ZERO, lag: None };
            (attempt.take(&env, sample, bound).verdict, n)
        });
        verdicts.take(3000).find(|&(verdict, _)| verdict != Verdict::Pending).unwrap()
    }

    #[test]
    fn a_narrow_miss_goes_on_while_the_other_links_miss_too() {
        assert_eq!(beside_others(20, |_| (500, 422)), (Verdict::Fail, 640));
        assert_eq!(beside_others(1000, |_| (500, 422)), (Verdict::Fail, 2048));
        assert_eq!(beside_others(1000, |_| (900, 422)), (Verdict::Fail, 256));
        let recovering = |n| (if n < 700 { 500 } else { 400 }, 422);
        assert_eq!(beside_others(1000, recovering), (Verdict::Pass, 700));
    }

    #[test]
    fn a_narrow_pass_waits_for_the_other_links_however_late_it_comes() {
        for lucky in [1, 100, 256] {
            let micros = |n| if n == lucky { 404 } else { 900 };
            assert_eq!(first_verdict(|n| (micros(n), 422)), (Verdict::Pass, lucky + 63));
            let tightening = |n| (micros(n), if n < lucky + 20 { 422 } else { 200 });
            assert_eq!(first_verdict(tightening).0, Verdict::Fail);
        }
    }

    #[test]
    fn only_so_many_samples_from_a_lagging_switch_can_pass_a_link_and_none_fails_it() {
        let (env, bound) = (net("").env, Bound { micros: 200, at_once: 200, basis: "a test" });
        let (held, lag) = (Duration::ZERO, Some(Duration::from_millis(20)));
        for (slow, expected) in [(255, Verdict::Pass), (3000, Verdict::Pending)] {
            let mut attempt = Attempt::new(env.now, env.now);
            let mut take = |micros| attempt.take(&env, Sample::Timed { micros, held, lag }, bound);
            assert!((0..slow).all(|_| take(900).verdict == Verdict::Pending));
            assert_eq!(take(100).verdict, expected);
        }
    }

    #[test]
    fn a_fast_link_passes_at_once_and_a_slow_one_has_all_its_samples() {
        assert_eq!(first_verdict(|_| (280, 422)), (Verdict::Pass, 1));
        assert_eq!(first_verdict(|_| (423, 422)), (Verdict::Fail, 256));
    }
}

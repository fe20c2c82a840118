//! A new link's first samples. It passes at its first fast one.

use std::time::{Duration, SystemTime};

use super::{FASTEST, bound::Bound, sampler::Sample};
use crate::control::{
    api::{CheckView, Verdict},
    env::Env,
    links::checks::view,
};

/// A link that meets its bound only narrowly takes this many samples first. Meanwhile the fastest
/// links are timed afresh, since a busy software switch is faster than the idle one that they met.
const SAMPLES_WHEN_NARROW: usize = 64;

pub struct Attempt {
    /// When the link was first heard, and when its timing began.
    heard: SystemTime,
    began: SystemTime,
    /// How long the first tokens took to install, which is one exchange of the register channel.
    exchange: Option<Duration>,
    /// In µs; `None` where the right answer never came.
    samples: Vec<Option<u64>>,
    has_wrong_answer: bool,
    /// How long it took to pass, and the bound that it met.
    passed: Option<(Duration, Bound)>,
}

impl Attempt {
    pub fn new(heard: SystemTime, began: SystemTime) -> Self {
        let samples = Vec::new();
        Self { heard, began, exchange: None, samples, has_wrong_answer: false, passed: None }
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

    /// Adds a sample, and gives the verdict so far.
    pub fn take(&mut self, env: &Env, sample: Sample, bound: Bound) -> CheckView {
        self.has_wrong_answer |= sample == Sample::Wrong;
        self.samples.push(match sample {
            Sample::Timed { micros, .. } => Some(micros),
            Sample::Wrong | Sample::Lost | Sample::Unsent => None,
        });
        let has_waited =
            self.taken() >= SAMPLES_WHEN_NARROW.min(env.config.links.round_trip.samples);
        let needed = if has_waited { bound.micros } else { bound.at_once };
        if self.fastest().is_some_and(|fastest| fastest <= needed) {
            self.passed.get_or_insert((env.since(self.heard), bound));
        }
        match self.passed {
            Some((_, met)) => self.view(Verdict::Pass, met),
            None if self.has_wrong_answer
                || self.taken() >= env.config.links.round_trip.samples =>
            {
                self.view(Verdict::Fail, bound)
            }
            None => self.view(Verdict::Pending, bound),
        }
    }

    fn view(&self, verdict: Verdict, Bound { micros: bound, basis, .. }: Bound) -> CheckView {
        let taken = self.taken();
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

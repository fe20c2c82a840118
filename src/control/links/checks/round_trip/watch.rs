//! Judging a link that has passed, one sample after another (rule 10).
//!
//! One fast sample clears any doubt, and one from overloaded switches is no evidence. A link that has
//! become much slower is out within seconds. One that is only over its bound gets three full tries.

use std::time::{Duration, SystemTime};

use super::{bound::Bound, sampler::Sample};
use crate::control::env::Env;

/// So many µs above a link's fastest round trip is much slower.
const MUCH_SLOWER: u64 = 800;
/// A relay leaves the switches prompt, where a busy machine slows them too. So the link fails after
/// this many samples from prompt switches, or after a few that add up to a long time, if they are
/// half of all.
const ENOUGH_SAMPLES: usize = 64;
const FEW_SAMPLES: usize = 4;
const LONG_TIME: u64 = 200_000;
/// They must outlast a moment of load. After a gap in our view, a relay is more likely.
const SLOW_FOR: Duration = Duration::from_millis(1200);
const SLOW_FOR_AFTER_A_GAP: Duration = Duration::from_millis(300);
/// Slow samples of any other kind may come of a switch that waits for a processor, and must go on
/// for this long.
const SLOW_SWITCHES_FOR: Duration = Duration::from_secs(10);
/// A frame that spent this much longer in the switches than they need has met a standing queue,
/// and there may be more of that outside their clocks' view.
const QUEUE: Duration = Duration::from_millis(2);
/// A link must meet its bound once in so many discovery intervals.
const PROOF_INTERVALS: u32 = 30;
const TRIES: u32 = 3;
/// Challenges lost in a row while discovery frames arrive; and timeouts with no answer at all.
const MOST_LOSSES: u32 = 8;
const MOST_TIMEOUTS: u32 = 10;
/// A link that has not come near its fastest round trip for this long gets a new one.
const FASTEST_STANDS: Duration = Duration::from_secs(3600);

/// What a sample is judged by.
pub struct Terms {
    pub bound: Bound,
    /// What the link's switches need for a frame.
    pub transit: Duration,
    /// When a link last met the bound. `None` where that does not matter, as it is declared.
    pub bound_last_met: Option<SystemTime>,
    /// Whether discovery frames cross it without loss.
    pub is_heard: bool,
}

impl Terms {
    /// Whether it met neither a standing queue nor a switch that lags.
    pub fn is_evidence(&self, sample: Sample) -> bool {
        matches!(sample, Sample::Timed { held, lag: None, .. } if held <= QUEUE + 4 * self.transit)
    }
}

#[derive(Debug, PartialEq)]
pub enum Next {
    /// Until some random moment.
    Rest,
    Again,
    /// It has met nothing but queues for too long.
    Warn,
    Fail(String),
}

pub struct Watch {
    /// In µs. Load only adds delay, so it cannot raise this.
    fastest: u64,
    /// When a sample last came near that, and the fastest since.
    came_near: (SystemTime, u64),
    answered: SystemTime,
    losses: u32,
    /// When it must next meet its bound.
    due: SystemTime,
    /// No other link met the bound when this one last failed to.
    is_excused: bool,
    has_warned: bool,
    is_after_gap: bool,
    much_slower: Option<Run>,
    /// The samples of the present try, and the least of them.
    over_bound: Option<(usize, u64)>,
    /// The tries that have failed, and when the first of those ended.
    failed_tries: Option<(u32, SystemTime)>,
}

/// Much slower samples in a row.
struct Run {
    began: SystemTime,
    /// Each with the time that it spent in the switches, both in µs.
    samples: Vec<(u64, u64)>,
    /// Others, that met a queue and do not count.
    queued: usize,
}

impl Run {
    fn new(began: SystemTime) -> Self {
        Self { began, samples: Vec::new(), queued: 0 }
    }

    fn least(&self) -> u64 {
        self.samples.iter().map(|&(micros, _)| micros).min().unwrap_or(0)
    }

    fn shows_delay_outside_the_switches(&self) -> bool {
        let least = self.least();
        let prompt = self.samples.iter().filter(|&&(_, held)| held < least / 2).count();
        let is_long = prompt >= FEW_SAMPLES && least.saturating_mul(prompt as u64) >= LONG_TIME;
        (prompt >= ENOUGH_SAMPLES || is_long) && 2 * prompt >= self.samples.len() + self.queued
    }
}

fn next_proof(env: &Env) -> SystemTime {
    env.after(env.config.links.interval * PROOF_INTERVALS)
}

impl Watch {
    pub fn new(env: &Env, fastest: u64) -> Self {
        Self {
            fastest,
            came_near: (env.now, u64::MAX),
            answered: env.now,
            losses: 0,
            due: next_proof(env),
            is_excused: false,
            has_warned: false,
            is_after_gap: false,
            much_slower: None,
            over_bound: None,
            failed_tries: None,
        }
    }

    /// For a link that we have not seen for a while, and that must prove itself at once.
    pub fn after_gap(env: &Env, fastest: u64) -> Self {
        Self { due: env.now, is_after_gap: true, ..Self::new(env, fastest) }
    }

    pub fn fastest(&self) -> u64 {
        self.fastest
    }

    pub fn suspects_a_splice(&self) -> bool {
        self.much_slower.is_some() || self.is_after_gap
    }

    pub fn take(&mut self, env: &Env, sample: Sample, terms: &Terms) -> Next {
        let (micros, held, lag) = match sample {
            Sample::Timed { micros, held, lag } => (micros, held, lag),
            Sample::Wrong => return Next::Fail("answered with a wrong token".into()),
            Sample::Lost => return self.take_loss(env, terms),
            Sample::Unsent => {
                (self.answered, self.losses) = (env.now, 0);
                return Next::Again;
            }
        };
        (self.answered, self.losses) = (env.now, 0);
        self.update_fastest(env, micros);
        // A link that has met this bound before is given half as much again, as an idle software
        // switch is slower than a busy one.
        let slack = if self.fastest <= terms.bound.micros { terms.bound.slack() } else { 0 };
        if micros <= terms.bound.micros + slack {
            *self = Self { came_near: self.came_near, ..Self::new(env, self.fastest) };
            return Next::Rest;
        }
        if lag.is_some() && !self.suspects_a_splice() {
            return self.take_no_evidence(env);
        }
        let met_queue = !terms.is_evidence(sample);
        if micros > self.fastest.saturating_add(MUCH_SLOWER) {
            return match met_queue {
                true => self.take_queued(env),
                false => self.take_much_slower(env, micros, held, terms),
            };
        }
        (self.much_slower, self.is_after_gap) = (None, false);
        let was_let_in_by_a_wider_bound = self.fastest > terms.bound.micros && !self.is_excused;
        match env.now >= self.due || was_let_in_by_a_wider_bound {
            true if met_queue => self.rest_unproven(env),
            true => self.take_over_bound(env, micros, terms),
            false => Next::Rest,
        }
    }

    fn update_fastest(&mut self, env: &Env, micros: u64) {
        let (when, since) = self.came_near;
        if micros as f64 <= self.fastest as f64 * env.config.links.round_trip.factor {
            (self.fastest, self.came_near) = (self.fastest.min(micros), (env.now, u64::MAX));
        } else if env.since(when) >= FASTEST_STANDS && since != u64::MAX {
            (self.fastest, self.came_near) = (since.min(micros), (env.now, u64::MAX));
        } else {
            self.came_near = (when, since.min(micros));
        }
    }

    fn take_loss(&mut self, env: &Env, terms: &Terms) -> Next {
        self.losses = if terms.is_heard { self.losses + 1 } else { 0 };
        let silence = env.since(self.answered);
        if self.losses < MOST_LOSSES && silence < env.config.links.timeout * MOST_TIMEOUTS {
            return Next::Again;
        }
        Next::Fail(format!("it has answered no challenge for {} s", silence.as_secs()))
    }

    fn take_queued(&mut self, env: &Env) -> Next {
        let run = self.much_slower.get_or_insert(Run::new(env.now));
        run.queued += 1;
        if run.queued <= FEW_SAMPLES + run.samples.len() {
            return Next::Again;
        }
        (self.much_slower, self.is_after_gap) = (None, false);
        self.rest_unproven(env)
    }

    fn take_much_slower(&mut self, env: &Env, micros: u64, held: Duration, terms: &Terms) -> Next {
        let run = self.much_slower.get_or_insert(Run::new(env.now));
        run.samples.push((micros, held.as_micros() as u64));
        let (count, lasted) = (run.samples.len(), env.since(run.began));
        let patience = if self.is_after_gap { SLOW_FOR_AFTER_A_GAP } else { SLOW_FOR };
        if (lasted >= patience && run.shows_delay_outside_the_switches())
            || (lasted >= SLOW_SWITCHES_FOR && count >= ENOUGH_SAMPLES)
        {
            let least = run.least();
            return self.fail(count, least, terms);
        }
        Next::Again
    }

    fn take_over_bound(&mut self, env: &Env, micros: u64, terms: &Terms) -> Next {
        let (count, least) = self.over_bound.get_or_insert((0, micros));
        (*count, *least) = (*count + 1, micros.min(*least));
        let (count, least) = (*count, *least);
        if count < env.config.links.round_trip.samples {
            return Next::Again;
        }
        self.over_bound = None;
        let (failed, since) = self.failed_tries.get_or_insert((0, env.now));
        *failed += 1;
        if *failed < TRIES {
            Next::Rest
        } else if terms.bound_last_met.is_none_or(|met| met >= *since) {
            self.fail(count, least, terms)
        } else {
            // All the links are slower than they were, so the cause is in the switches.
            (self.due, self.is_excused) = (next_proof(env), true);
            Next::Rest
        }
    }

    /// A try that is under way goes on. Other samples would only put the switch further behind.
    fn take_no_evidence(&mut self, env: &Env) -> Next {
        match self.rest_unproven(env) {
            Next::Rest if self.over_bound.is_some() => Next::Again,
            next => next,
        }
    }

    fn rest_unproven(&mut self, env: &Env) -> Next {
        if self.has_warned || env.since(self.due) < env.config.links.timeout {
            return Next::Rest;
        }
        self.has_warned = true;
        Next::Warn
    }

    fn fail(&self, count: usize, least: u64, terms: &Terms) -> Next {
        let Bound { micros: bound, basis, .. } = terms.bound;
        Next::Fail(format!(
            "timed again, the fastest of {count} is {least} µs, where it once took {}; \
             bound {bound} µs, {basis}",
            self.fastest
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::testing::*;

    /// Gives a link of 100 µs a sample every 5 ms, for a minute at most. Returns the first word
    /// that is neither `Rest` nor `Again`, and its time.
    fn first_word(
        others_are_fast: bool,
        sample: impl Fn(u32) -> (u64, u64),
    ) -> Option<(Next, u64)> {
        let mut env = net("").env;
        let mut watch = Watch::new(&env, 100);
        (0..12_000).find_map(|n| {
            env.now += Duration::from_millis(5);
            let terms = Terms {
                bound: Bound { micros: 200, at_once: 200, basis: "a test" },
                transit: Duration::ZERO,
                bound_last_met: Some(if others_are_fast {
                    env.now
                } else {
                    SystemTime::UNIX_EPOCH
                }),
                is_heard: true,
            };
            let (micros, held) = sample(n);
            let sample = Sample::Timed { micros, held: Duration::from_micros(held), lag: None };
            let next = watch.take(&env, sample, &terms);
            (next != Next::Rest && next != Next::Again).then(|| (next, u64::from(n) * 5))
        })
    }

    #[test]
    fn a_much_slower_link_fails_soon_and_a_slightly_slower_one_later() {
        assert!(matches!(first_word(false, |_| (1100, 50)), Some((Next::Fail(_), 1200))));
        assert!(matches!(first_word(true, |_| (400, 50)), Some((Next::Fail(_), 30_000..35_000))));
    }

    #[test]
    fn jitter_buys_a_relay_no_time() {
        let unsteady = |n: u32| (1040 + 700 * u64::from(n % 7), 50);
        assert!(matches!(first_word(false, unsteady), Some((Next::Fail(_), 1200))));
    }

    #[test]
    fn a_switch_that_waits_for_a_processor_is_given_ten_seconds() {
        let starved = |n: u32| (1040 + 700 * u64::from(n % 7), 900);
        assert_eq!(first_word(true, |n| if n < 1600 { starved(n) } else { (100, 50) }), None);
        assert!(matches!(first_word(true, starved), Some((Next::Fail(_), 10_000))));
    }

    /// In a large network under load a link waits for its turns, and 24 slow ones in a row occur.
    #[test]
    fn a_few_dozen_slow_samples_are_not_enough_however_long_they_take() {
        let mut env = net("").env;
        let mut watch = Watch::new(&env, 100);
        let bound = Bound { micros: 230, at_once: 230, basis: "a test" };
        let terms = Terms { bound, transit: Duration::ZERO, bound_last_met: None, is_heard: true };
        let sample = Sample::Timed { micros: 950, held: Duration::from_micros(50), lag: None };
        let failed = (1..100).find(|_| {
            env.now += Duration::from_millis(400);
            watch.take(&env, sample, &terms) != Next::Again
        });
        assert_eq!(failed, Some(64));
    }

    #[test]
    fn load_is_no_evidence() {
        assert_eq!(first_word(true, |n| (if n % 200 == 0 { 150 } else { 5000 }, 50)), None);
        assert_eq!(first_word(false, |_| (400, 50)), None);
        assert!(matches!(first_word(true, |_| (90_000, 40_000)), Some((Next::Warn, 35_000..))));
    }
}

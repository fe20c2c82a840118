//! The round-trip bound. Each sample arms one switch with a pair of single-use tokens, and has the
//! other time the answer to its challenge. Load only adds delay, so the fastest sample is the one
//! that a relay cannot fake, and an honest link passes at its first fast one.

use std::time::{Duration, SystemTime};

use rand::RngExt;

use super::{LinkId, vetting::check};
use crate::{
    config::PortId,
    control::{Controller, api::Verdict, switch::Purpose, timers::Timer},
    pipeline::{self, Register, RegisterWrites, Registers, Report, p4::Message},
    wire::lldp::Lldp,
};

pub const NAME: &str = "round_trip";
const FASTEST: &str = "fastest_us";
/// Samples taken back to back, since a software switch is slower when it has just been idle.
const BURST: usize = 16;
/// Between bursts, to outlast a moment of load.
const PAUSE: Duration = Duration::from_millis(20);
/// A link that has passed finishes its burst, since it is a yardstick for the next. With no more
/// links than this, one slow figure would raise the bound, so each takes several bursts.
const FEW_LINKS: usize = 16;
const BURSTS_WHEN_FEW: usize = 4;
/// How long to wait for an answer beyond the bound.
const PATIENCE: Duration = Duration::from_millis(100);

/// The longest round trip that a link may have, and where that figure comes from.
type Bound = (Duration, &'static str);

pub struct Check {
    /// When the link was first heard, and when the present tokens were sent.
    began: SystemTime,
    armed: SystemTime,
    /// How long the first tokens took to install, which is one exchange of the register channel.
    exchange: Option<Duration>,
    /// In µs; `None` where the right answer never came.
    samples: Vec<Option<u64>>,
    wrong_answers: u32,
    /// How long it took to pass, and the bound that it met.
    passed: Option<(Duration, Bound)>,
    pending: Option<Tokens>,
}

#[derive(Clone, Copy)]
struct Tokens {
    challenge: u64,
    answer: u64,
}

impl Check {
    /// The end that sends the challenge. They take turns.
    fn near(&self) -> usize {
        self.samples.len() % 2
    }
}

impl Controller {
    pub(super) fn start_round_trip(&mut self, id: &LinkId) {
        if let Some(link) = self.links.get_mut(id) {
            let began = link.heard.iter().flatten().map(|heard| heard.last).min();
            link.round_trip = Some(Check {
                began: began.unwrap_or(self.now),
                armed: self.now,
                exchange: None,
                samples: Vec::new(),
                wrong_answers: 0,
                passed: None,
                pending: None,
            });
            self.arm(id);
        }
    }

    fn running(&mut self, id: &LinkId) -> Option<&mut Check> {
        self.links.get_mut(id)?.round_trip.as_mut()
    }

    fn arm(&mut self, id: &LinkId) {
        let [challenge, answer] = [(); 2].map(|()| self.rng.random_range(1..=u64::MAX));
        let now = self.now;
        let Some(running) = self.running(id) else { return };
        (running.pending, running.armed) = (Some(Tokens { challenge, answer }), now);
        let far = id.ends()[1 - running.near()];
        let tokens = RegisterWrites::from([
            (Register::RttChallenge, vec![challenge.into()]),
            (Register::RttAnswer, vec![answer.into()]),
        ]);
        self.exchange(far, Purpose::Tokens(id.clone()), tokens);
        self.set_timer(Timer::Sample(id.clone()), 10 * PATIENCE);
    }

    pub(in crate::control) fn tokens_installed(&mut self, id: &LinkId, registers: &Registers) {
        let now = self.now;
        let Some(running) = self.running(id) else { return };
        running.exchange = running.exchange.or(now.duration_since(running.armed).ok());
        let near = id.ends()[running.near()];
        let installed = registers.filled(Register::RttChallenge);
        let Some(tokens) = running.pending.filter(|tokens| installed == [tokens.challenge.into()])
        else {
            return;
        };
        let frame = self.lldp(near, Message::Challenge, 0, tokens.challenge);
        let packet = pipeline::challenge(near.number, frame.emit(near.switch.as_str()));
        self.packet_out(&near.switch, packet);
        let wait = self.bound(id).0.saturating_add(PATIENCE);
        self.set_timer(Timer::Sample(id.clone()), wait);
    }

    pub(in crate::control) fn round_trip_answered(
        &mut self,
        at: &PortId,
        report: &Report,
        frame: &[u8],
    ) {
        let Some(id) = self.link_at(at).map(|(id, _)| id.clone()) else { return };
        let (Some(answer), Some(running)) = (Lldp::parse(frame), self.running(&id)) else { return };
        let Some(tokens) = running.pending.filter(|tokens| tokens.challenge == answer.nonce) else {
            return;
        };
        if running.near() == id.side(at) {
            let is_right = answer.proof.starts_with(&tokens.answer.to_be_bytes());
            running.wrong_answers += u32::from(!is_right);
            self.sampled(&id, u64::try_from(report.value).ok().filter(|_| is_right));
        }
    }

    /// The end of a pause, or of the wait for an answer.
    pub(in crate::control) fn sample_due(&mut self, id: &LinkId) {
        let in_touch = id.ends().iter().all(|end| self.is_ready(&end.switch));
        match self.running(id) {
            Some(running) if running.pending.is_some() && in_touch => self.sampled(id, None),
            _ => self.arm(id),
        }
    }

    fn sampled(&mut self, id: &LinkId, sample: Option<u64>) {
        let (present, most, now) = (self.bound(id), self.config.links.round_trip.samples, self.now);
        let Some(running) = self.running(id) else { return };
        // Once it has passed, it is part of the yardstick itself.
        let (bound, basis) = running.passed.map_or(present, |(_, met)| met);
        let bound = bound.as_micros() as u64;
        running.pending = None;
        running.samples.push(sample);
        let (taken, wrong) = (running.samples.len(), running.wrong_answers);
        let fastest = running.samples.iter().flatten().min().copied();
        if fastest.is_some_and(|fastest| fastest <= bound) {
            let took = now.duration_since(running.began).unwrap_or_default();
            running.passed.get_or_insert((took, present));
        }

        let verdict = match running.passed.is_some() {
            true => Verdict::Pass,
            // A cable changes no answer, so there is no need to see more.
            false if taken >= most || wrong > 0 => Verdict::Fail,
            false => Verdict::Pending,
        };
        let evidence = match fastest {
            _ if verdict == Verdict::Fail && wrong > 0 => "answered with a wrong token".into(),
            Some(fastest) => {
                format!("fastest of {taken} is {fastest} µs; bound {bound} µs, {basis}")
            }
            None => format!("none of {taken} challenges was answered"),
        };
        let mut figures = vec![("bound_us", bound as f64), ("samples", taken as f64)];
        figures.extend(fastest.map(|fastest| (FASTEST, fastest as f64)));
        let times = [
            ("passed_after_us", running.passed.map(|it| it.0)),
            ("register_read_us", running.exchange),
        ];
        figures.extend(
            times.iter().filter_map(|&(name, time)| Some((name, time?.as_micros() as f64))),
        );
        let mut view = check(verdict, evidence, &figures);
        view.samples_us = running.samples.iter().flatten().copied().collect();

        self.timers.cancel(&Timer::Sample(id.clone()));
        let bursts = if self.links.len() <= FEW_LINKS { BURSTS_WHEN_FEW } else { 1 };
        if verdict == Verdict::Fail || (verdict == Verdict::Pass && taken >= bursts * BURST) {
            self.links.entry(id.clone()).and_modify(|link| link.round_trip = None);
        } else if taken.is_multiple_of(BURST) {
            self.set_timer(Timer::Sample(id.clone()), PAUSE);
        } else {
            self.arm(id);
        }
        if verdict == Verdict::Pass {
            // The links that follow must not be held to the mere ceiling.
            self.watch.fast_links.take_if(|(_, micros)| micros.is_none());
        }
        self.record(id, NAME, view);
    }

    fn declared_bound(&self, id: &LinkId) -> Option<Duration> {
        let config = &self.config.links.round_trip;
        id.ends()
            .into_iter()
            .filter_map(|end| config.bounds.get(end).map(|bound| **bound))
            .max()
            .or(config.bound)
    }

    fn bound(&mut self, id: &LinkId) -> Bound {
        if let Some(declared) = self.declared_bound(id) {
            return (declared, "as declared");
        }
        let (fast, config) = (self.fast_links(), &self.config.links.round_trip);
        let learned =
            fast.and_then(|micros| Duration::try_from_secs_f64(micros * config.factor / 1e6).ok());
        match learned.map(|learned| learned.max(config.floor)) {
            Some(learned) if learned < config.ceiling => (learned, "from the faster links"),
            _ => (config.ceiling, "the ceiling"),
        }
    }

    /// The lower quartile of the links that have passed, in µs: a few slow ones cannot raise it.
    fn fast_links(&mut self) -> Option<f64> {
        if let Some((_, micros)) = self.watch.fast_links.filter(|&(until, _)| self.now < until) {
            return micros;
        }
        let passed = self.links.iter().filter_map(|(id, link)| {
            let view = link.checks.get(NAME).filter(|view| view.verdict == Verdict::Pass)?;
            view.figures.get(FASTEST).copied().filter(|_| self.declared_bound(id).is_none())
        });
        let mut fastest: Vec<f64> = passed.collect();
        fastest.sort_by(f64::total_cmp);
        let micros = fastest.get(fastest.len() / 4).copied();
        self.watch.fast_links = Some((self.after(self.pause_between_passes()), micros));
        micros
    }
}

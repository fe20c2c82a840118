//! The round-trip bound. Each sample arms one switch with a pair of single-use tokens, and has the
//! other time the answer to its challenge. Load only adds delay, so the fastest sample is the one
//! that a relay cannot fake, and an honest link passes at its first fast one.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use rand::RngExt;

use super::{Check, Cx, view};
use crate::{
    config::{Config, PortId, RoundTripConfig},
    control::{
        api::{CheckView, Verdict},
        links::{LinkId, discovery::lldp, table::Link},
    },
    pipeline::{self, Cause, Register, RegisterWrites, Registers, Report, p4::Message},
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
/// A round trip passes through a pipeline twice, and is given as much again for the way between.
const TRANSITS_IN_A_ROUND_TRIP: u32 = 4;
const HIGHEST_CEILING: Duration = Duration::from_millis(20);

/// The longest round trip that a link may have, and where that figure comes from.
type Bound = (Duration, &'static str);

#[derive(Default)]
pub struct RoundTrip {
    running: BTreeMap<LinkId, Timing>,
    /// Until when the fast links' round trip stands as last worked out, and that figure.
    fast_links: Option<(SystemTime, Option<f64>)>,
}

struct Timing {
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

impl Timing {
    /// The end that sends the challenge. They take turns.
    fn near(&self) -> usize {
        self.samples.len() % 2
    }

    fn fastest(&self) -> Option<u64> {
        self.samples.iter().flatten().min().copied()
    }

    fn view(&self, verdict: Verdict, (bound, basis): Bound) -> CheckView {
        let (taken, bound) = (self.samples.len(), bound.as_micros());
        let evidence = match self.fastest() {
            _ if verdict == Verdict::Fail && self.wrong_answers > 0 => {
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

/// A link's fastest round trip in µs, if it has passed.
pub(in crate::control::links) fn fastest(link: &Link) -> Option<f64> {
    let view = link.checks.get(NAME).filter(|view| view.verdict == Verdict::Pass)?;
    view.figures.get(FASTEST).copied()
}

/// This check's word on a link whose fastest round trip an earlier controller left in its switches.
pub fn inherited(micros: u32) -> Option<(String, CheckView)> {
    let evidence = format!("fastest is {micros} µs, as an earlier controller timed it");
    (micros != 0).then(|| (NAME.into(), view(Verdict::Pass, evidence, &[(FASTEST, micros.into())])))
}

/// The bound that is declared for this link alone, as one of another medium than the rest.
pub fn own_bound(config: &Config, id: &LinkId) -> Option<Duration> {
    let bounds = &config.links.round_trip.bounds;
    id.ends().into_iter().filter_map(|end| bounds.get(end).map(|bound| **bound)).max()
}

pub fn declared_bound(config: &Config, id: &LinkId) -> Option<Duration> {
    own_bound(config, id).or(config.links.round_trip.bound)
}

/// The default ceiling gives way to switches that are too slow to meet it over any cable.
fn ceiling(config: &RoundTripConfig, slower_transit: Option<Duration>) -> Bound {
    let needed = slower_transit.map(|it| it.saturating_mul(TRANSITS_IN_A_ROUND_TRIP));
    match needed.filter(|_| config.ceiling == RoundTripConfig::default().ceiling) {
        Some(needed) if needed > config.ceiling => {
            (needed.min(HIGHEST_CEILING), "from the speed of its switches")
        }
        _ => (config.ceiling, "the ceiling"),
    }
}

impl RoundTrip {
    fn arm(&mut self, cx: &mut Cx, id: &LinkId) {
        let Some(timing) = self.running.get_mut(id) else { return };
        let [challenge, answer] = [(); 2].map(|()| cx.net.env.rng.random_range(1..=u64::MAX));
        (timing.pending, timing.armed) = (Some(Tokens { challenge, answer }), cx.net.env.now);
        let tokens = RegisterWrites::from([
            (Register::RttChallenge, vec![challenge.into()]),
            (Register::RttAnswer, vec![answer.into()]),
        ]);
        cx.exchange(id.ends()[1 - timing.near()], tokens);
        cx.wake_after(id.ends()[0], 10 * PATIENCE);
    }

    fn take_sample(&mut self, cx: &mut Cx, id: &LinkId, sample: Option<u64>) {
        let present = self.bound(cx, id);
        let Some(timing) = self.running.get_mut(id) else { return };
        // Once it has passed, it is part of the yardstick itself.
        let bound = timing.passed.map_or(present, |(_, met)| met);
        timing.pending = None;
        timing.samples.push(sample);
        if timing.fastest().is_some_and(|fastest| u128::from(fastest) <= bound.0.as_micros()) {
            timing.passed.get_or_insert((cx.net.env.since(timing.began), bound));
        }
        let taken = timing.samples.len();
        let verdict = if timing.passed.is_some() {
            Verdict::Pass
        } else if taken >= cx.config().links.round_trip.samples || timing.wrong_answers > 0 {
            // A cable changes no answer, so after a wrong one there is no need to see more.
            Verdict::Fail
        } else {
            Verdict::Pending
        };
        cx.conclude(id, timing.view(verdict, bound));

        let bursts = if cx.links.ids().len() <= FEW_LINKS { BURSTS_WHEN_FEW } else { 1 };
        if verdict == Verdict::Fail || (verdict == Verdict::Pass && taken >= bursts * BURST) {
            self.running.remove(id);
        } else if taken.is_multiple_of(BURST) {
            cx.wake_after(id.ends()[0], PAUSE);
        } else {
            self.arm(cx, id);
        }
        if verdict == Verdict::Pass {
            // The links that follow must not be held to the mere ceiling.
            self.fast_links.take_if(|(_, micros)| micros.is_none());
        }
    }

    fn bound(&mut self, cx: &Cx, id: &LinkId) -> Bound {
        if let Some(declared) = declared_bound(cx.config(), id) {
            return (declared, "as declared");
        }
        let config = &cx.config().links.round_trip;
        let [a, b] = id.ends().map(|end| cx.net.fabric.transit(&end.switch));
        let ceiling = ceiling(config, a.max(b));
        let learned = self.fast_links(cx).map(|micros| micros * config.factor / 1e6);
        let learned = learned.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        match learned.map(|learned| learned.max(config.floor)) {
            Some(learned) if learned < ceiling.0 => (learned, "from the faster links"),
            _ => ceiling,
        }
    }

    /// The lower quartile of the links that have passed, in µs: a few slow ones cannot raise it.
    fn fast_links(&mut self, cx: &Cx) -> Option<f64> {
        if let Some((_, micros)) = self.fast_links.filter(|&(until, _)| cx.net.env.now < until) {
            return micros;
        }
        let usual = cx.links.iter().filter(|(id, _)| declared_bound(cx.config(), id).is_none());
        let mut passed: Vec<f64> = usual.filter_map(|(_, link)| fastest(link)).collect();
        passed.sort_by(f64::total_cmp);
        let micros = passed.get(passed.len() / 4).copied();
        self.fast_links = Some((cx.net.env.after(cx.links.pause_between_passes()), micros));
        micros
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
        let (Some([Some(a), Some(b)]), false) = (heard, self.running.contains_key(id)) else {
            return;
        };
        let timing = Timing {
            began: a.last.min(b.last),
            armed: cx.net.env.now,
            exchange: None,
            samples: Vec::new(),
            wrong_answers: 0,
            passed: None,
            pending: None,
        };
        self.running.insert(id.clone(), timing);
        self.arm(cx, id);
    }

    fn stop(&mut self, _: &mut Cx, id: &LinkId) {
        self.running.remove(id);
    }

    /// The far end holds the tokens, so the near end can send the challenge.
    fn registers_read(&mut self, cx: &mut Cx, at: &PortId, registers: &Registers) {
        let Some(id) = cx.links.id_at(at) else { return };
        let Some(timing) = self.running.get_mut(id) else { return };
        timing.exchange.get_or_insert(cx.net.env.since(timing.armed));
        let installed = registers.filled(Register::RttChallenge);
        let Some(tokens) = timing.pending.filter(|it| installed == [it.challenge.into()]) else {
            return;
        };
        let near = id.ends()[timing.near()];
        let frame = lldp(cx.net, near, Message::Challenge, 0, tokens.challenge);
        let packet = pipeline::challenge(near.number, frame.emit(near.switch.as_str()));
        cx.net.fabric.packet_out(&near.switch, packet);
        let (bound, _) = self.bound(cx, id);
        cx.wake_after(id.ends()[0], bound.saturating_add(PATIENCE));
    }

    fn reported(&mut self, cx: &mut Cx, at: &PortId, report: &Report, frame: &[u8]) {
        let Some(id) = cx.links.id_at(at).filter(|_| report.cause == Cause::RoundTrip) else {
            return;
        };
        let (Some(answer), Some(timing)) = (Lldp::parse(frame), self.running.get_mut(id)) else {
            return;
        };
        let is_awaited = |it: &Tokens| it.challenge == answer.nonce && timing.near() == id.side(at);
        if let Some(tokens) = timing.pending.filter(is_awaited) {
            let is_right = answer.proof.starts_with(&tokens.answer.to_be_bytes());
            timing.wrong_answers += u32::from(!is_right);
            self.take_sample(cx, id, u64::try_from(report.value).ok().filter(|_| is_right));
        }
    }

    /// The end of a pause, or of the wait for an answer.
    fn wake(&mut self, cx: &mut Cx, first: &PortId) {
        let Some(id) = cx.links.id_at(first) else { return };
        if self.running.get(id).is_some_and(|it| it.pending.is_some()) && cx.is_in_touch(id) {
            self.take_sample(cx, id, None);
        } else {
            self.arm(cx, id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_default_ceiling_follows_slow_switches_and_only_so_far() {
        let micros = |config: &RoundTripConfig, transit| {
            ceiling(config, Some(Duration::from_micros(transit))).0.as_micros()
        };
        let usual = RoundTripConfig::default();
        assert_eq!([5, 250, 900, 90_000].map(|it| micros(&usual, it)), [1000, 1000, 3600, 20_000]);
        assert_eq!(micros(&RoundTripConfig { ceiling: usual.ceiling / 2, ..usual }, 900), 500);
    }
}

//! Taking one round trip after another. The far switch holds a pair of single-use tokens, and the
//! near one times the answer to its challenge. Each challenge also arms the end that sends it, so
//! the ends take turns, and only the first sample needs the register channel.

use std::time::{Duration, SystemTime};

use rand::RngExt;

use crate::{
    config::PortId,
    control::{
        env::Env,
        links::{LinkId, checks::Cx, discovery::lldp},
        net::Net,
    },
    pipeline::{self, Register, RegisterWrites, Registers, Report, p4::Message},
    wire::lldp::Lldp,
};

/// The two switches' clocks are taken to run alike, to one part in this many.
const CLOCK_TOLERANCE: u64 = 4096;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sample {
    Timed {
        /// The round trip, less the time that the far switch held the challenge.
        micros: u64,
        /// The time that the frame spent inside both switches, which shows their queues.
        held: Duration,
        /// How far the near switch was behind with our messages, if it was.
        lag: Option<Duration>,
    },
    /// A cable changes no answer.
    Wrong,
    Lost,
    /// The far switch did not take its tokens in time, which is no fault of the link.
    Unsent,
}

#[derive(Default)]
pub struct Sampler {
    /// The end that sends the next challenge.
    near: usize,
    state: State,
    /// When it began to wait for a switch.
    asked: Option<SystemTime>,
    /// How long the last tokens took to install.
    exchange: Duration,
}

#[derive(Default, Clone, Copy)]
enum State {
    #[default]
    Unarmed,
    Arming(Tokens),
    Armed(Tokens),
    /// With the tokens that the near end has been given for the next sample.
    Flying(Tokens, Tokens),
}

#[derive(Clone, Copy)]
struct Tokens {
    challenge: u64,
    answer: u64,
}

impl Tokens {
    fn draw(cx: &mut Cx) -> Self {
        let [challenge, answer] = [(); 2].map(|()| cx.net.env.rng.random_range(1..=u64::MAX));
        // An odd multiplier loses no bit of the figure that it signs.
        Self { challenge, answer: answer | 1 << 32 }
    }

    /// The µs for which the far switch held the challenge, if it is that switch's word.
    fn read(&self, proof: &[u8; 32]) -> Option<u64> {
        let (words, _) = proof.as_chunks();
        let [held, tag] = [words[0], words[1]].map(u32::from_be_bytes);
        let (multiplier, offset) = ((self.answer >> 32) as u32, self.answer as u32);
        (tag == multiplier.wrapping_mul(held).wrapping_add(offset)).then_some(held.into())
    }
}

impl Sampler {
    /// Whether it waits for a switch.
    pub fn is_busy(&self) -> bool {
        matches!(self.state, State::Arming(_) | State::Flying(..))
    }

    /// The control channel's round trip, which an answer's report needs too.
    pub fn exchange(&self) -> Duration {
        self.exchange
    }

    fn waited(&self, env: &Env) -> Duration {
        self.asked.map(|asked| env.since(asked)).unwrap_or_default()
    }

    /// Starts a sample. Says whether the challenge has left.
    pub fn begin(&mut self, cx: &mut Cx, id: &LinkId) -> bool {
        if let State::Armed(tokens) = self.state {
            self.challenge(cx, id, tokens);
            return true;
        }
        let tokens = Tokens::draw(cx);
        (self.state, self.asked) = (State::Arming(tokens), Some(cx.net.env.now));
        let writes = RegisterWrites::from([
            (Register::RttChallenge, vec![tokens.challenge.into()]),
            (Register::RttAnswer, vec![tokens.answer.into()]),
        ]);
        cx.exchange(id.ends()[1 - self.near], writes);
        false
    }

    /// Sends the challenge, if the far end now holds its tokens. Says whether it did.
    pub fn registers_read(&mut self, cx: &mut Cx, id: &LinkId, registers: &Registers) -> bool {
        let State::Arming(tokens) = self.state else { return false };
        let is_armed = registers.filled(Register::RttChallenge) == [tokens.challenge.into()];
        if is_armed {
            self.exchange = self.waited(&cx.net.env);
            self.challenge(cx, id, tokens);
        }
        is_armed
    }

    fn challenge(&mut self, cx: &mut Cx, id: &LinkId, tokens: Tokens) {
        let (near, next) = (id.ends()[self.near], Tokens::draw(cx));
        let mut frame = lldp(cx.net, near, Message::Challenge, 0, tokens.challenge);
        frame.proof[..8].copy_from_slice(&next.challenge.to_be_bytes());
        frame.proof[8..16].copy_from_slice(&next.answer.to_be_bytes());
        let packet = pipeline::challenge_and_arm(near.number, frame.emit(near.switch.as_str()));
        cx.net.fabric.packet_out(&near.switch, packet);
        (self.state, self.asked) = (State::Flying(tokens, next), Some(cx.net.env.now));
    }

    /// The sample that a report ends, if it is of the challenge that is out.
    pub fn answered(
        &mut self,
        net: &mut Net,
        id: &LinkId,
        at: &PortId,
        report: &Report,
        frame: &[u8],
    ) -> Option<Sample> {
        let (State::Flying(tokens, next), answer) = (self.state, Lldp::parse(frame)?) else {
            return None;
        };
        if answer.nonce != tokens.challenge || id.side(at) != self.near {
            return None;
        }
        (self.near, self.state) = (1 - self.near, State::Armed(next));
        let Some(far) = tokens.read(&answer.proof) else { return Some(Sample::Wrong) };
        let held = Duration::from_micros(far + report.mac.to_bits());
        let Some(micros) = (report.value as u64).checked_sub(far - far / CLOCK_TOLERANCE) else {
            return Some(Sample::Lost);
        };
        let in_the_network = held.saturating_add(Duration::from_micros(micros));
        let delay = self.waited(&net.env).saturating_sub(in_the_network);
        let lag = net.fabric.note_delay(&net.env, &at.switch, delay);
        Some(Sample::Timed { micros, held, lag })
    }

    /// Gives up on the sample that is under way, and on whatever tokens the switches hold.
    pub fn abandon(&mut self) -> Sample {
        let was_sent = matches!(self.state, State::Flying(..));
        (self.near, self.state) = (1 - self.near, State::Unarmed);
        if was_sent { Sample::Lost } else { Sample::Unsent }
    }
}

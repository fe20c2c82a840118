//! Finding cables: LLDP or SLDP out of each port that might be one.

mod hearing;
mod nonces;
mod signing;
mod sldp;
mod stalls;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, SystemTime},
};

use rand::RngExt;

pub use self::hearing::{Flaw, TRANSIT};
use super::{Links, Timer, checks, table::Heard};
use crate::{
    config::{self, LinkCheck, PortId},
    control::{
        api::{LinkState, Role},
        bindings::Table as Hosts,
        fabric::chassis,
        io::Key,
        net::Net,
    },
    pipeline::{self, p4::Message},
    wire::lldp::Lldp,
};

/// The least time between frames that a port sends out of turn.
const OUT_OF_TURN: Duration = Duration::from_millis(200);
/// A link in use that has lost this many frames in a row gets more chances in each interval, so
/// that a full queue does not take it down.
const LOSSES_BEFORE_RETRIES: u32 = 3;
const RETRIES: u32 = 15;
/// After this many intervals of silence, a link's switches must show that they are listening.
const QUIET_INTERVALS: u32 = 2;
/// While one of them lags, the link may be silent for this many timeouts.
const TIMEOUTS_WHEN_LAGGING: u32 = 3;
/// The least time between any two stamped frames. Software switches on one machine need it to be
/// done with one before the next leaves.
const STAMPS_APART: Duration = Duration::from_millis(1);

pub struct Discovery {
    key: Key,
    ports: BTreeMap<PortId, Hellos>,
    tokens: sldp::Tokens,
    pub(super) stalls: stalls::Stalls,
    /// When stamped frames are to leave.
    departures: BTreeSet<SystemTime>,
}

/// The discovery frames that a port has sent.
#[derive(Default)]
struct Hellos {
    sequence: u32,
    fresh: nonces::Fresh,
    last_sent: Option<SystemTime>,
    /// The frames still to be sent before its next turn.
    retries: u32,
    last_out_of_turn: Option<SystemTime>,
    /// When there was last a reason to think that it has a new cable.
    prompted: Option<SystemTime>,
}

/// What a discovery frame of either protocol says.
struct Hello {
    from: PortId,
    signed: bool,
    nonce: u64,
    /// Its nonce is known to those who have seen another port's frame.
    guessable: bool,
}

impl Discovery {
    pub fn new(key: Key) -> Self {
        Self {
            key,
            ports: BTreeMap::new(),
            tokens: sldp::Tokens::default(),
            stalls: stalls::Stalls::default(),
            departures: BTreeSet::new(),
        }
    }

    fn hellos(&mut self, id: &PortId) -> &mut Hellos {
        self.ports.entry(id.clone()).or_default()
    }

    /// The first moment, from `wanted` on, at which a stamped frame can leave alone.
    fn reserve_departure(&mut self, now: SystemTime, wanted: SystemTime) -> SystemTime {
        self.departures.retain(|&taken| taken + STAMPS_APART > now);
        let free = self.departures.iter().fold(wanted, |free, &taken| {
            if taken < free + STAMPS_APART { free.max(taken + STAMPS_APART) } else { free }
        });
        self.departures.insert(free);
        free
    }

    fn send_hello(&mut self, net: &mut Net, id: &PortId) {
        let hello = match net.env.defences.discovery {
            config::Discovery::Lldp => Some(self.lldp_hello(net, id)),
            config::Discovery::Sldp => self.tokens.hello(net, id),
        };
        let Some((frame, nonce)) = hello else { return };
        let hellos = self.hellos(id);
        hellos.fresh.issue(nonce, net.env.now);
        hellos.last_sent = Some(net.env.now);
        if net.ports.burst(id).is_some() && checks::measures_jitter(&net.env) {
            net.fabric.packet_out(&id.switch, pipeline::send_stamped(id.number, frame));
        } else {
            net.fabric.send(id, frame);
        }
    }

    fn lldp_hello(&mut self, net: &mut Net, id: &PortId) -> (Vec<u8>, u64) {
        let hellos = self.hellos(id);
        hellos.sequence = hellos.sequence.wrapping_add(1);
        let (sequence, nonce) = (hellos.sequence, net.env.rng.random());
        let hello = signing::sign(&self.key, lldp(net, id, Message::Hello, sequence, nonce));
        (hello.emit(id.switch.as_str()), nonce)
    }
}

/// Whether frames are to be authenticated.
fn signs(net: &Net) -> bool {
    net.env.defences.runs(LinkCheck::Signature.as_str())
}

/// Whether a link that falls silent under load gets more chances. No paper has this, so it goes
/// with our own check.
fn allows_for_load(net: &Net) -> bool {
    net.env.defences.runs(checks::round_trip::NAME)
}

/// One of our frames, as the port would send it, unsigned.
pub fn lldp(net: &Net, id: &PortId, message: Message, sequence: u32, nonce: u64) -> Lldp {
    Lldp {
        chassis: chassis(&id.switch),
        port: id.number,
        time_to_live: net.env.config.links.timeout.as_secs().clamp(1, 0xffff) as u16,
        message: message as u8,
        sequence,
        nonce,
        proof: [0; 32],
    }
}

impl Links {
    /// Sends a discovery frame out of turn, unless the port has just done so.
    pub fn send_hello_now(&mut self, net: &mut Net, hosts: &Hosts, id: &PortId) {
        let hellos = self.discovery.hellos(id);
        if hellos.last_out_of_turn.is_some_and(|last| net.env.since(last) < OUT_OF_TURN) {
            return self.send_hello_soon(net, id);
        }
        (hellos.last_out_of_turn, hellos.prompted) = (Some(net.env.now), Some(net.env.now));
        self.take_hello_turn(net, hosts, id);
        self.take_findings(net, hosts);
    }

    /// Leaves the switch a moment to take what has just been decided about the port.
    pub fn send_hello_soon(&mut self, net: &Net, id: &PortId) {
        self.discovery.hellos(id).prompted = Some(net.env.now);
        self.agenda.timers.advance(Timer::Hello(id.clone()), net.env.after(OUT_OF_TURN));
    }

    /// Has a port take its next turn at once.
    pub fn resume_hellos(&mut self, net: &Net, id: &PortId) {
        self.agenda.timers.set(Timer::Hello(id.clone()), net.env.now);
    }

    /// Sends the port's discovery frame, if it may send any, and sets the time of its next turn.
    pub(super) fn take_hello_turn(&mut self, net: &mut Net, hosts: &Hosts, id: &PortId) {
        if !net.ports.contains(id) || !net.fabric.is_ready(&id.switch) {
            return;
        }
        if self.may_send_hello(net, id) && !self.has_just_answered(net, id) {
            self.discovery.send_hello(net, id);
        }
        let is_losing = self.is_losing_hellos(net, id);
        let hellos = self.discovery.hellos(id);
        let may_retry = if is_losing && hellos.retries > 0 {
            hellos.retries -= 1;
            true
        } else {
            // Frames for a switch that has stalled only pile up, and later arrive as stale ones.
            let is_counted = self.count_unheard(net, hosts, id);
            self.discovery.hellos(id).retries = if is_counted { RETRIES } else { 0 };
            is_counted
        };
        // Unevenly, so that the ports do not stay in step.
        let usual = net.env.config.links.interval.mul_f64(net.env.rng.random_range(0.9..=1.0));
        let next = match net.ports.burst(id) {
            // A switch that has stalled would only fall further behind.
            Some(_) if self.discovery.hellos(id).fresh.is_backed_up() => net.env.after(usual),
            // Stamps make an even beat needless.
            Some(gap) if checks::measures_jitter(&net.env) => {
                let wait = gap.mul_f64(net.env.rng.random_range(0.5..1.5));
                self.discovery.reserve_departure(net.env.now, net.env.after(wait))
            }
            Some(gap) => net.env.after(gap),
            None if may_retry && self.is_losing_hellos(net, id) => {
                net.env.after(usual / (RETRIES + 1))
            }
            None => net.env.after(usual),
        };
        self.agenda.timers.set(Timer::Hello(id.clone()), next);
    }

    /// A link's answers to challenges stand in for its discovery frames, so timing it costs the
    /// control channel nothing more.
    fn has_just_answered(&self, net: &Net, id: &PortId) -> bool {
        let link = self.table.at(id).map(|(_, link)| link);
        let in_use = link.filter(|link| link.is(LinkState::Verified) && link.caught_up);
        let answered = in_use.and_then(|link| link.answered);
        net.ports.burst(id).is_none()
            && answered.is_some_and(|at| net.env.since(at) < net.env.config.links.interval * 3 / 2)
    }

    fn is_losing_hellos(&self, net: &Net, from: &PortId) -> bool {
        let Some((id, link)) = self.table.at(from) else { return false };
        allows_for_load(net)
            && link.is(LinkState::Verified)
            && link.heard[id.side(from)].is_some_and(|it| it.missed >= LOSSES_BEFORE_RETRIES)
            && net.ports.burst(from).is_none()
            && id.is_in_touch(&net.fabric)
    }

    fn may_send_hello(&self, net: &Net, id: &PortId) -> bool {
        match net.role(id) {
            _ if net.ports.is_up(id) == Some(false) => false,
            Role::Blocked => false,
            Role::Link => true,
            // A host has no use for these frames but to relay them.
            Role::Edge | Role::Vetting => {
                !net.ports.is_barred_from_links(&net.env, id)
                    && net.ports.penalised_until(&net.env, id).is_none()
                    && (net.env.defences.discovery == config::Discovery::Lldp
                        || self.is_sldp_eligible(net, id))
            }
        }
    }

    /// Whether a port may be a link, as far as SLDP can tell. Any other would only give the token
    /// away to a host.
    fn is_sldp_eligible(&self, net: &Net, id: &PortId) -> bool {
        let prompted = self.discovery.ports.get(id).and_then(|hellos| hellos.prompted);
        self.table.id_at(id).is_some()
            || prompted.is_some_and(|at| net.env.since(at) < net.env.config.links.sldp.eligible)
    }

    /// Counts a port's turn against its link, and takes down a link that has long been silent.
    /// Says whether more frames could still show that it works.
    fn count_unheard(&mut self, net: &mut Net, hosts: &Hosts, from: &PortId) -> bool {
        let Some(id) = self.table.id_at(from).cloned() else { return false };
        let side = id.side(from);
        let Some(Heard { last, missed }) = self.table.get(&id).and_then(|link| link.heard[side])
        else {
            return false;
        };
        // A switch that is behind with our messages may not have sent the frames, or reported them.
        let silence = net.env.since(last);
        let is_quiet = silence >= net.env.config.links.interval * QUIET_INTERVALS;
        let mut listens = |end| !is_quiet || net.fabric.confirm_listening(&mut net.env, end);
        if !listens(from) {
            return false;
        }
        // A switch that is out of touch cannot tell us what it hears, but it can still answer.
        let is_in_touch = listens(id.far_end(from)) && id.is_in_touch(&net.fabric);
        let expects_news = is_in_touch || self.send_standing_challenge(net, from);
        let missed = if expects_news { missed.saturating_add(1) } else { 0 };
        if let Some(link) = self.table.get_mut(&id) {
            link.heard[side] = Some(Heard { last, missed });
        }
        let config = &net.env.config.links;
        if silence < config.timeout
            || config.interval.saturating_mul(missed.saturating_sub(1)) < config.timeout
        {
            self.each_check(net, hosts, |check, cx| check.hello_sent(cx, &id));
            return is_in_touch;
        }
        let lags = |end: &PortId| net.fabric.has_lagged(&end.switch, net.env.now - config.interval);
        let is_excused = match is_in_touch {
            true => {
                id.ends().into_iter().any(lags) && silence < config.timeout * TIMEOUTS_WHEN_LAGGING
            }
            false => net.fabric.may_be_busy(&id.far_end(from).switch),
        };
        if !(is_excused && allows_for_load(net)) {
            let cause = match is_in_touch {
                true => "its discovery frames no longer arrive",
                false => "the switch at its far end no longer answers",
            };
            self.lose_at(net, hosts, from, cause);
        }
        false
    }
}

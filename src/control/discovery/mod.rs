//! Finding cables: LLDP or SLDP out of each port that might be one.

mod duplicate;
mod flood;
mod signature;
mod sldp;

use std::time::{Duration, SystemTime};

use rand::RngExt;
use sha2::{Digest, Sha256};

pub use self::sldp::Tokens;
use super::{
    Controller,
    api::{Role, Severity},
    timers::Timer,
};
use crate::{
    config::{Discovery, LinkCheck, PortId, SwitchName},
    pipeline::{Report, p4::Message},
    wire::{
        MacAddr,
        lldp::{self, Lldp},
        sldp::Sldp,
    },
};

/// The least time between frames that a port sends out of turn.
const OUT_OF_TURN: Duration = Duration::from_millis(200);

/// A switch's own MAC, which is its chassis ID: locally administered, and fixed by its name.
pub fn chassis(name: &SwitchName) -> MacAddr {
    let digest = Sha256::digest(name.as_str());
    MacAddr([0x0e, digest[0], digest[1], digest[2], digest[3], digest[4]])
}

/// The discovery frames that a port has sent and received.
#[derive(Default)]
pub struct Hellos {
    sequence: u32,
    fresh: duplicate::Fresh,
    flood: flood::Counter,
    last_sent: Option<SystemTime>,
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

impl Controller {
    /// Sends a discovery frame out of turn, unless the port has just done so.
    pub(super) fn hello_now(&mut self, id: &PortId) {
        let last = self.ports.get(id).and_then(|port| port.hellos.last_out_of_turn);
        if last.is_some_and(|last| self.since(last) < OUT_OF_TURN) {
            return self.hello_soon(id);
        }
        if let Some(hellos) = self.ports.get_mut(id).map(|port| &mut port.hellos) {
            (hellos.last_out_of_turn, hellos.prompted) = (Some(self.now), Some(self.now));
        }
        self.hello_due(id);
    }

    /// Leaves the switch a moment to take what has just been decided about the port.
    pub(super) fn hello_soon(&mut self, id: &PortId) {
        if let Some(port) = self.ports.get_mut(id) {
            port.hellos.prompted = Some(self.now);
        }
        self.timers.advance(Timer::Hello(id.clone()), self.after(OUT_OF_TURN));
    }

    pub(super) fn hello_due(&mut self, id: &PortId) {
        if self.suspended_until(id).is_none_or(|until| until <= self.now) {
            self.lift_penalty(id);
        }
        let Some(port) = self.ports.get(id).filter(|_| self.is_ready(&id.switch)) else { return };
        let suspended_until = self.suspended_until(id);
        // A host has no use for these frames but to relay them.
        let has_host = port.settings.history && self.defences.port_history();
        let is_ineligible = self.defences.discovery == Discovery::Sldp && !self.is_eligible(id);
        let silent = match self.role(id) {
            Role::Blocked => true,
            Role::Link => false,
            Role::Edge | Role::Vetting => has_host || is_ineligible || suspended_until.is_some(),
        };
        if !silent && port.up != Some(false) {
            self.send_hello(id);
        }
        self.hello_sent(id);
        let wait = match self.variance_round(id) {
            Some(_) => self.defences.variance_rule.interval,
            // Unevenly, so that the ports do not stay in step.
            None => self.config.links.interval.mul_f64(self.rng.random_range(0.9..=1.0)),
        };
        self.set_timer(Timer::Hello(id.clone()), wait);
        if let Some(until) = suspended_until {
            self.timers.advance(Timer::Hello(id.clone()), until);
        }
    }

    /// One of our frames, as the port would send it, unsigned.
    pub(super) fn lldp(&self, id: &PortId, message: Message, sequence: u32, nonce: u64) -> Lldp {
        Lldp {
            chassis: chassis(&id.switch),
            port: id.number,
            time_to_live: self.config.links.timeout.as_secs().clamp(1, 0xffff) as u16,
            message: message as u8,
            sequence,
            nonce,
            proof: [0; 32],
        }
    }

    fn send_hello(&mut self, id: &PortId) {
        let hello = match self.defences.discovery {
            Discovery::Lldp => self.lldp_hello(id),
            Discovery::Sldp => self.sldp_hello(id, self.defences.runs(LinkCheck::Signature)),
        };
        let expires = self.after(self.config.links.timeout);
        let (Some((frame, nonce)), Some(port)) = (hello, self.ports.get_mut(id)) else { return };
        port.hellos.fresh.issue(nonce, expires);
        port.hellos.last_sent = Some(self.now);
        self.send(id, frame);
    }

    fn lldp_hello(&mut self, id: &PortId) -> Option<(Vec<u8>, u64)> {
        let hellos = &mut self.ports.get_mut(id)?.hellos;
        hellos.sequence = hellos.sequence.wrapping_add(1);
        let (sequence, nonce) = (hellos.sequence, self.rng.random());
        let hello = signature::sign(&self.key, self.lldp(id, Message::Hello, sequence, nonce));
        Some((hello.emit(id.switch.as_str()), nonce))
    }

    fn read_lldp(&self, frame: &[u8]) -> Option<Hello> {
        let lldp = Lldp::parse(frame)?;
        Some(Hello {
            from: self.by_chassis.get(&lldp.chassis)?.port(lldp.port),
            signed: self.defences.runs(LinkCheck::Signature)
                && signature::is_signed(&self.key, &lldp),
            nonce: lldp.nonce,
            guessable: false,
        })
    }

    pub(super) fn hello_heard(&mut self, to: &PortId, report: &Report, frame: &[u8]) {
        if self.suspended_until(to).is_some() {
            return;
        }
        let is_sldp = Sldp::parse(frame).is_some();
        if is_sldp != (self.defences.discovery == Discovery::Sldp) {
            // It may have been on its way when the protocol was changed.
            self.is_flood(to);
            return;
        }
        let hello = if is_sldp { self.read_sldp(frame) } else { self.read_lldp(frame) };
        let Some(hello) = hello.filter(|hello| self.ports.contains_key(&hello.from)) else {
            self.is_flood(to);
            let message = format!("discovery from {}, which is no port of ours", report.mac);
            return self.tell_once(Severity::Warning, "lldp_unknown", to, message);
        };
        let from = &hello.from;
        let fault = if !hello.signed && self.defences.runs(LinkCheck::Signature) {
            let message = format!("discovery that names {from} has a wrong signature");
            Some((LinkCheck::Signature, "lldp_forged", message))
        } else if !self.is_fresh(&hello, to) {
            let message = format!("discovery from {from} is stale, or was heard before");
            Some((LinkCheck::Duplicate, "lldp_replayed", message))
        } else {
            None
        };
        if let Some((check, kind, message)) = &fault {
            if self.defences.runs(*check) {
                self.tell_once(Severity::Alert, kind, to, message.clone());
            }
            // A forged frame is not a fresh one either.
            let refused = self.defences.gates(*check) || self.defences.gates(LinkCheck::Duplicate);
            if self.is_flood(to) || refused {
                return;
            }
        }
        if from == to {
            let message = "the port hears its own discovery frames".into();
            return self.tell_once(Severity::Warning, "lldp_reflected", to, message);
        }
        if !self.link_heard(from, to, report) {
            return;
        }
        match fault {
            Some((check, _, message)) => self.flag(to, check, &message),
            None if self.defences.discovery == Discovery::Sldp => self.time_hello(from),
            None => {}
        }
    }

    /// SLDP's frames are all alike, so only the last one that was sent can be timed.
    fn time_hello(&mut self, from: &PortId) {
        let hellos = self.ports.get(from).map(|port| &port.hellos);
        if let Some(sent) = hellos.filter(|it| it.fresh.all_heard()).and_then(|it| it.last_sent) {
            self.show_transit(from, self.since(sent));
        }
    }

    pub(super) fn neighbour_heard(&mut self, id: &PortId, report: &Report, frame: &[u8]) {
        let name = lldp::system_name(frame).unwrap_or_else(|| report.mac.to_string());
        let message = format!("LLDP from {name:?}, which is not a switch of ours");
        let Some(port) = self.ports.get_mut(id) else { return };
        if port.neighbour.as_ref() != Some(&name) {
            port.neighbour = Some(name);
            self.tell_once(Severity::Info, "neighbour", id, message);
        }
    }
}

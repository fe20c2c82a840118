//! Finding cables: signed LLDP out of each port that might be one.

mod auth;

use std::time::{Duration, SystemTime};

use rand::RngExt;
use sha2::{Digest, Sha256};

use super::{
    Controller,
    api::{Role, Severity},
    timers::Timer,
};
use crate::{
    config::{PortId, SwitchName},
    pipeline::{Report, p4::Message},
    wire::{
        MacAddr,
        lldp::{self, Lldp},
    },
};

/// The least time between frames that a port sends out of turn.
const OUT_OF_TURN: Duration = Duration::from_millis(200);

/// A switch's own MAC, which is its chassis ID: locally administered, and fixed by its name.
pub fn chassis(name: &SwitchName) -> MacAddr {
    let digest = Sha256::digest(name.as_str());
    MacAddr([0x0e, digest[0], digest[1], digest[2], digest[3], digest[4]])
}

/// The discovery frames that a port has sent.
#[derive(Default)]
pub struct Hellos {
    sequence: u32,
    fresh: auth::Fresh,
    last_out_of_turn: Option<SystemTime>,
}

impl Controller {
    /// Sends a discovery frame out of turn, unless the port has just done so.
    pub(super) fn hello_now(&mut self, id: &PortId) {
        let last = self.ports.get(id).and_then(|port| port.hellos.last_out_of_turn);
        if last.is_some_and(|last| self.since(last) < OUT_OF_TURN) {
            return self.hello_soon(id);
        }
        if let Some(port) = self.ports.get_mut(id) {
            port.hellos.last_out_of_turn = Some(self.now);
        }
        self.hello_due(id);
    }

    /// Leaves the switch a moment to take what has just been decided about the port.
    pub(super) fn hello_soon(&mut self, id: &PortId) {
        self.timers.advance(Timer::Hello(id.clone()), self.after(OUT_OF_TURN));
    }

    pub(super) fn hello_due(&mut self, id: &PortId) {
        let Some(port) = self.ports.get(id).filter(|_| self.is_ready(&id.switch)) else { return };
        // A host has no use for these frames but to relay them.
        let has_host = port.settings.history && self.defences.port_history();
        let silent = match self.role(id) {
            Role::Blocked => true,
            Role::Link => false,
            Role::Edge | Role::Vetting => has_host,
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
        let (nonce, expires) = (self.rng.random(), self.after(self.config.links.timeout));
        let Some(hellos) = self.ports.get_mut(id).map(|port| &mut port.hellos) else { return };
        hellos.sequence = hellos.sequence.wrapping_add(1);
        hellos.fresh.issue(nonce, self.now, expires);
        let sequence = hellos.sequence;
        let hello = auth::sign(&self.key, self.lldp(id, Message::Hello, sequence, nonce));
        self.send(id, hello.emit(id.switch.as_str()));
    }

    pub(super) fn hello_heard(&mut self, to: &PortId, report: &Report, frame: &[u8]) {
        let hello = Lldp::parse(frame);
        let origin =
            hello.and_then(|hello| Some(self.by_chassis.get(&hello.chassis)?.port(hello.port)));
        let (Some(hello), Some(from)) =
            (hello, origin.filter(|from| self.ports.contains_key(from)))
        else {
            let message = format!("discovery from {}, which is no port of ours", report.mac);
            return self.tell_once(Severity::Warning, "lldp_unknown", to, message);
        };
        if self.defences.authenticate {
            if !auth::is_signed(&self.key, &hello) {
                let message = format!("discovery that names {from} has a wrong signature");
                return self.tell_once(Severity::Alert, "lldp_forged", to, message);
            }
            let port = self.ports.get_mut(&from);
            if !port.is_some_and(|port| port.hellos.fresh.spend(hello.nonce, self.now)) {
                let message = format!("discovery from {from} is stale, or was heard before");
                return self.tell_once(Severity::Alert, "lldp_replayed", to, message);
            }
        }
        if from == *to {
            let message = "the port hears its own discovery frames".into();
            return self.tell_once(Severity::Warning, "lldp_reflected", to, message);
        }
        self.link_heard(&from, to, report);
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

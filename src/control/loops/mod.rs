//! Loops through unmanaged gear (rule 11). A suspect port sends a broadcast with a secret nonce,
//! which no switch of ours forwards. If another port hears it, the two are joined outside.
//!
//! Only the port that hears a probe is ever closed, so nobody can close a port that they are not
//! attached to (rule 4). It opens again when the probes stop arriving.

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use rand::RngExt;

use crate::{
    config::PortId,
    control::{
        api::{Role, Severity},
        bindings::{Bindings, Grounds},
        net::Net,
        timers::Timers,
    },
    pipeline::{CONTROLLER_MAC, p4::LOOP_TYPE},
    wire::{Ethernet, MacAddr},
};

/// The least time between a port's probes, and the time between those for a closed port.
const INTERVAL: Duration = Duration::from_millis(500);
/// Probes in a row that a closed port must miss before it opens.
const MISSES: u32 = 4;
/// How long the busier port's own probe has to close the other.
const HEAD_START: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Loops {
    /// Each port's last two probes.
    sent: BTreeMap<PortId, [Option<Probe>; 2]>,
    closed: BTreeMap<PortId, Closure>,
    timers: Timers<Timer>,
}

#[derive(Clone, Copy)]
struct Probe {
    nonce: u128,
    sent: SystemTime,
    /// It closes whichever port hears it, even one with more hosts than its sender.
    insists: bool,
}

struct Closure {
    /// The open port that the loop leads to.
    peer: PortId,
    missed: u32,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Insist(PortId),
    Closed(PortId),
}

impl Loops {
    /// Looks for a loop from this port, unless it has just done so.
    pub fn probe_from(&mut self, net: &mut Net, id: &PortId) {
        let last = self.sent.get(id).and_then(|probes| probes[0]);
        if last.is_none_or(|last| net.env.since(last.sent) >= INTERVAL) {
            self.send_probe(net, id, false);
        }
    }

    /// A port that has never had a host may be a new cable, which is for discovery to find.
    fn send_probe(&mut self, net: &mut Net, id: &PortId, insists: bool) {
        if net.env.defences.guards_loops()
            && net.role(id) == Role::Edge
            && net.ports.has_had_host(id)
        {
            let probe = Probe { nonce: net.env.rng.random(), sent: net.env.now, insists };
            let probes = self.sent.entry(id.clone()).or_default();
            *probes = [Some(probe), probes[0]];
            let header = Ethernet::new(CONTROLLER_MAC, MacAddr::BROADCAST);
            net.fabric.send(id, header.emit(LOOP_TYPE, &probe.nonce.to_be_bytes()));
        }
    }

    fn sender_of(&self, net: &Net, frame: &[u8]) -> Option<(PortId, Probe)> {
        let (_, LOOP_TYPE, payload) = Ethernet::parse(frame)? else { return None };
        let nonce = u128::from_be_bytes(*payload.first_chunk()?);
        let is_it =
            |probe: &Probe| probe.nonce == nonce && net.env.since(probe.sent) < 2 * INTERVAL;
        let mut ports = self.sent.iter();
        ports.find_map(|(id, probes)| {
            Some((id.clone(), probes.iter().flatten().copied().find(is_it)?))
        })
    }

    pub fn probe_heard(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        at: &PortId,
        frame: &[u8],
    ) {
        let sender = self.sender_of(net, frame).filter(|(from, _)| net.role(from) == Role::Edge);
        let Some((from, probe)) = sender else { return };
        if from == *at {
            let message = "there is a loop behind this port; its storm limit holds it".into();
            return net.env.tell(Severity::Alert, "loop_behind_port", at, message);
        }
        if let Some(closure) = self.closed.get_mut(at) {
            *closure = Closure { peer: from, missed: 0 };
            return;
        }
        let hosts = bindings.table().macs_at(at);
        if net.role(at) != Role::Edge {
            // An operator has blocked it.
        } else if !probe.insists && hosts.len() > bindings.table().macs_at(&from).len() {
            // Better to close the port with fewer hosts, if the loop leads that way too.
            self.probe_from(net, at);
            self.timers.advance(Timer::Insist(from), net.env.after(HEAD_START));
        } else {
            bindings.bring_hosts(net, &from, Grounds::Looped, hosts);
            let message = format!("closed: it is joined to {from} outside the network, in a loop");
            net.env.tell(Severity::Alert, "loop_closed", at, message);
            net.ports.set_looped(at, true);
            self.closed.insert(at.clone(), Closure { peer: from, missed: 0 });
            self.timers.set(Timer::Closed(at.clone()), net.env.after(INTERVAL));
        }
    }

    /// The port that a closed port's loop leads to.
    pub fn peer_of(&self, id: &PortId) -> Option<PortId> {
        Some(self.closed.get(id)?.peer.clone())
    }

    /// Opens a port, and those that are closed on its account.
    pub fn forget_port(&mut self, net: &mut Net, id: &PortId) {
        let closed = self.closed.iter().filter(|(at, closure)| *at == id || closure.peer == *id);
        for at in closed.map(|(at, _)| at.clone()).collect::<Vec<_>>() {
            self.open(net, &at);
        }
    }

    fn open(&mut self, net: &mut Net, id: &PortId) {
        self.closed.remove(id);
        net.ports.set_looped(id, false);
        net.ports.suspect_cable(id);
        net.env.tell(Severity::Info, "loop_ended", id, "open again".into());
    }

    fn test_closed_port(&mut self, net: &mut Net, id: &PortId) {
        let Some(Closure { peer, missed }) = self.closed.get_mut(id) else { return };
        let peer = peer.clone();
        // A switch that is out of touch neither sends nor reports.
        let is_away = |end: &PortId| net.ports.contains(end) && !net.fabric.is_ready(&end.switch);
        *missed = if is_away(id) || is_away(&peer) { 0 } else { *missed + 1 };
        if *missed > MISSES {
            return self.open(net, id);
        }
        self.probe_from(net, &peer);
        self.timers.set(Timer::Closed(id.clone()), net.env.after(INTERVAL));
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next()
    }

    pub fn run_timers(&mut self, net: &mut Net) {
        while let Some(timer) = self.timers.pop(net.env.now) {
            match timer {
                Timer::Insist(id) => self.send_probe(net, &id, true),
                Timer::Closed(id) => self.test_closed_port(net, &id),
            }
        }
    }
}

//! What happens to a frame that reaches a switch or a host.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{
    Memory,
    cables::End,
    host::Stack,
    schedule::{Frame, Happening},
};
use crate::{
    config::{PortId, PortNo},
    control::io::Input,
    p4rt::v1::PacketIn,
    softswitch::Output,
    testbed::Captured,
};

/// Switches send nothing more while this much is under way.
const STORM: usize = 100_000;

/// Crossings beyond one of each switch that a frame may make, as it does through a relay.
const SPARE_HOPS: usize = 16;

/// What one switch made of one frame.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Outcome {
    /// What it sent, and from which port.
    pub frames: Vec<(PortNo, Vec<u8>)>,
    pub packet_ins: Vec<PacketIn>,
}

impl Outcome {
    pub(super) fn add(&mut self, output: Output<'_>) {
        match output {
            Output::Frame { port, frame } => self.frames.push((port, frame.to_vec())),
            Output::PacketIn(packet) => self.packet_ins.push(packet),
        }
    }
}

impl Memory {
    /// Gives a frame to a port at once, with or without a cable. What comes of it also travels on.
    pub fn inject(&mut self, port: &PortId, frame: &[u8]) -> Result<Outcome> {
        let switch = self.switch_index(port.switch.as_str())?;
        let outcome = self.process(switch, port.number, frame);
        let outcome = outcome.with_context(|| format!("{} has no pipeline", port.switch))?;
        self.emit(switch, outcome.clone(), 0);
        Ok(outcome)
    }

    /// Takes the frames that have left a port since the last call. The first call starts watching.
    pub fn watch(&mut self, port: &PortId) -> Result<Vec<Captured>> {
        let switch = self.switch_index(port.switch.as_str())?;
        Ok(std::mem::take(self.switches[switch].watched.entry(port.number).or_default()))
    }

    /// Stops keeping the frames that reach a host.
    pub fn untap(&mut self, host: &str) -> Result<()> {
        self.station(host)?.tap = None;
        Ok(())
    }

    pub(super) fn arrive(&mut self, end: End, frame: Frame) {
        match end {
            _ if !self.cables.is_up(end) => {}
            End::Host(host) => self.reach_host(host, frame),
            End::Port(switch, port) => {
                if let Some(outcome) = self.process(switch, port, &frame.bytes) {
                    // A link probe goes to and fro, as often as its switches' counters allow.
                    let is_returned = matches!(outcome.frames[..], [(out, _)] if out == port);
                    self.emit(switch, outcome, frame.hops + usize::from(!is_returned));
                }
            }
        }
    }

    fn process(&mut self, switch: usize, port: PortNo, frame: &[u8]) -> Option<Outcome> {
        let switch = &mut self.switches[switch];
        let clock = self.schedule.now() - switch.started;
        let mut outcome = Outcome::default();
        switch.device.as_mut()?.receive(port, frame, clock, &mut |output| outcome.add(output));
        Some(outcome)
    }

    pub(super) fn emit(&mut self, switch: usize, outcome: Outcome, hops: usize) {
        for (port, bytes) in outcome.frames {
            self.counters.frames += 1;
            if let Some(seen) = self.switches[switch].watched.get_mut(&port) {
                seen.push(Captured { time: self.schedule.now(), frame: bytes.clone() });
            }
            if hops > self.switches.len() + SPARE_HOPS || self.schedule.backlog() > STORM {
                self.counters.looped += 1;
            } else {
                self.transmit(End::Port(switch, port), Frame { bytes, hops });
            }
        }
        for packet in outcome.packet_ins {
            let name = self.switches[switch].name.clone();
            self.send_up(switch, Input::PacketIn { switch: name, packet });
        }
    }

    fn reach_host(&mut self, host: usize, frame: Frame) {
        let now = self.schedule.now();
        let station = &mut self.hosts[host];
        for (to, relay) in &mut station.relays {
            let mut copy = frame.clone();
            if let Some(delay) = relay(now, &mut copy.bytes) {
                self.schedule.at(now + delay, Happening::Relayed(*to, copy));
            }
        }
        if let Some(tap) = &mut station.tap {
            tap.push(Captured { time: now, frame: frame.bytes.clone() });
        }
        self.with_stack(host, |stack, now| stack.receive(&frame.bytes, now));
    }

    pub(super) fn ring(&mut self, host: usize) {
        if self.hosts[host].alarm == Some(self.schedule.now()) {
            self.hosts[host].alarm = None;
            self.with_stack(host, Stack::tick);
        }
    }

    /// Lets a host's stack act, then sends what it has to send.
    pub(super) fn with_stack(&mut self, host: usize, act: impl FnOnce(&mut Stack, Duration)) {
        let now = self.schedule.now();
        let station = &mut self.hosts[host];
        if station.silent {
            return;
        }
        act(&mut station.stack, now);
        let due = station.stack.deadline().map(|due| due.max(now));
        if let Some(due) = due.filter(|&due| station.alarm.is_none_or(|alarm| due < alarm)) {
            station.alarm = Some(due);
            self.schedule.at(due, Happening::Alarm(host));
        }
        for frame in std::mem::take(&mut station.stack.outbox) {
            self.transmit(End::Host(host), frame.into());
        }
    }
}

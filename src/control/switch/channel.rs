//! A reliable register channel over packet-out, which is not: each port's exchanges are numbered,
//! sent one at a time, and repeated until they are answered.

use std::{collections::VecDeque, time::Duration};

use rand::RngExt;

use crate::{
    config::{CPU_PORT, PortId},
    control::{
        Controller,
        api::{Refusal, Severity, SwitchState},
        links::LinkId,
        timers::Timer,
    },
    pipeline::{self, RegisterWrites, Registers},
};

const RETRY: Duration = Duration::from_millis(250);
/// Tries after which the switch is taken not to be listening, and is asked less often.
const TRIES: u32 = 12;
const SLOW_RETRY: Duration = Duration::from_secs(2);

/// Who waits for an exchange's answer.
#[derive(Debug, Clone, PartialEq)]
pub enum Purpose {
    Locks,
    Audit,
    /// Only to see that the switch answers.
    Listening,
    Query(u64),
    Tokens(LinkId),
    Probe(LinkId),
}

#[derive(Default)]
pub struct Channel {
    /// The first is in flight.
    queue: VecDeque<(Purpose, RegisterWrites)>,
    sequence: u32,
    tries: u32,
}

impl Channel {
    pub fn has(&self, purpose: &Purpose) -> bool {
        self.queue.iter().any(|(queued, _)| queued == purpose)
    }

    /// Withdraws what has not been sent yet.
    pub fn withdraw(&mut self, purpose: &Purpose) {
        let mut first = true;
        self.queue.retain(|(queued, _)| std::mem::take(&mut first) || queued != purpose);
    }
}

impl Controller {
    pub(in crate::control) fn exchange(
        &mut self,
        id: &PortId,
        purpose: Purpose,
        writes: RegisterWrites,
    ) {
        if !self.switches.get(&id.switch).is_some_and(|switch| switch.is_connected()) {
            return;
        }
        let Some(port) = self.ports.get_mut(id) else { return };
        let queue = &mut port.channel.queue;
        match queue.iter_mut().skip(1).find(|(queued, _)| *queued == purpose) {
            Some((_, queued)) => queued.extend(writes),
            None => queue.push_back((purpose, writes)),
        }
        if queue.len() == 1 {
            self.send_exchange(id);
        }
    }

    fn send_exchange(&mut self, id: &PortId) {
        let Some(channel) = self.ports.get_mut(id).map(|port| &mut port.channel) else { return };
        let Some((_, writes)) = channel.queue.front() else { return };
        if channel.tries == 0 {
            channel.sequence = self.rng.random();
        }
        channel.tries += 1;
        let wait = if channel.tries > TRIES { SLOW_RETRY } else { RETRY };
        let packet = pipeline::exchange(id.number, channel.sequence, writes);
        self.packet_out(&id.switch, packet);
        self.set_timer(Timer::Registers(id.clone()), wait);
    }

    pub(in crate::control) fn registers_overdue(&mut self, id: &PortId) {
        let silent = self.ports.get(id).is_some_and(|port| port.channel.tries >= TRIES);
        let name = &id.switch;
        if let Some(switch) = self.switches.get_mut(name).filter(|s| silent && s.problem.is_none())
        {
            let address = self.config.switches.get(name).map_or("", |switch| &switch.address);
            let problem = if switch.state == SwitchState::Ready {
                Refusal::new(format!("{name} ({address}) has stopped answering register reads"))
            } else {
                Refusal::new(format!(
                    "{name} ({address}) took the pipeline but does not answer register reads"
                ))
                .help(format!("start it with `--cpu-port {CPU_PORT}`"))
            };
            let message = problem.to_string();
            switch.problem = Some(problem);
            self.tell_switch(Severity::Alert, "switch_silent", name, message);
        }
        self.send_exchange(id);
    }

    pub(in crate::control) fn registers_answered(&mut self, id: &PortId, payload: &[u8]) {
        let (Some((sequence, registers)), Some(port)) =
            (Registers::read(payload), self.ports.get_mut(id))
        else {
            return;
        };
        let channel = &mut port.channel;
        let Some((purpose, _)) = channel.queue.pop_front_if(|_| channel.sequence == sequence)
        else {
            return;
        };
        channel.tries = 0;
        let locked = purpose == Purpose::Locks && !channel.has(&Purpose::Locks);
        if locked && port.locks.is_some() && port.settings.revoked {
            port.settings.revoked = false;
            self.stale.ports.insert(id.clone());
        }
        if let Some(switch) = self.stir(&id.switch) {
            switch.problem = None;
            if locked {
                switch.locking.remove(&id.number);
            }
        }
        self.timers.cancel(&Timer::Registers(id.clone()));
        self.send_exchange(id);
        match purpose {
            Purpose::Locks | Purpose::Listening => {}
            Purpose::Audit => self.port_audited(id, registers),
            Purpose::Query(query) => self.registers_read(query, id, registers),
            Purpose::Tokens(link) => self.tokens_installed(&link, &registers),
            Purpose::Probe(link) => self.probe_registers_read(&link, id, &registers),
        }
    }

    pub(in crate::control) fn close_channel(&mut self, id: &PortId) {
        if let Some(port) = self.ports.get_mut(id) {
            port.channel = Channel::default();
            port.locks = None;
            // We may miss its going down, so only a probe can tell whether its host has left.
            (port.up, port.bounced) = (None, !self.hosts.macs_at(id).is_empty());
        }
        if let Some(switch) = self.stir(&id.switch) {
            switch.locking.remove(&id.number);
            switch.unread.remove(&id.number);
        }
        self.timers.cancel(&Timer::Registers(id.clone()));
    }

    /// Writes those of a port's locks that the switch does not already hold.
    pub(in crate::control) fn write_locks(&mut self, id: &PortId, locks: Registers) {
        let (Some(switch), Some(port)) =
            (self.switches.get_mut(&id.switch), self.ports.get_mut(id))
        else {
            return;
        };
        if self.sessions.gathering || !switch.tables_known || switch.unread.contains(&id.number) {
            return;
        }
        let writes = match port.locks.replace(locks.clone()) {
            Some(held) => locks.changes_from(&held),
            None => locks.0,
        };
        if !writes.is_empty() {
            switch.locking.insert(id.number);
            self.sessions.stirred.insert(id.switch.clone());
            self.exchange(id, Purpose::Locks, writes);
        }
    }
}

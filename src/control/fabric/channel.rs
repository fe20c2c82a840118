//! A reliable register channel over packet-out, which is not: each port's exchanges are numbered,
//! sent one at a time, and repeated until they are answered.

use std::{
    collections::VecDeque,
    mem,
    time::{Duration, SystemTime},
};

use rand::RngExt;

use super::{Fabric, News, Timer};
use crate::{
    config::{CPU_PORT, PortId},
    control::{
        api::{Refusal, Severity},
        env::Env,
        events::Subject,
    },
    pipeline::{self, RegisterWrites, Registers, Report},
};

const RETRY: Duration = Duration::from_millis(250);
/// Tries after which the switch is taken not to be listening, and is asked less often.
const TRIES: u32 = 12;
/// A switch that has answered before may only be busy, and is reported after this many.
const TRIES_WHEN_READY: u32 = 16;
const SLOW_RETRY: Duration = Duration::from_secs(2);

/// Who waits for an exchange's answer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Purpose {
    Locks,
    Audit,
    /// Only to see that the switch answers.
    Listening,
    Query(u64),
    /// The link check of this name.
    Check(&'static str),
    LinkProbe,
}

#[derive(Default)]
pub struct Channel {
    /// The first is in flight.
    queue: VecDeque<(Purpose, RegisterWrites)>,
    sequence: u32,
    tries: u32,
    /// When the first of those was made.
    sent: Option<SystemTime>,
    /// The locks that the switch holds, or will once the queue has drained.
    locks: Option<Registers>,
}

impl Fabric {
    /// Writes some of a port's registers, and reads them all.
    pub fn exchange(
        &mut self,
        env: &mut Env,
        id: &PortId,
        purpose: Purpose,
        writes: RegisterWrites,
    ) {
        if !self.is_connected(&id.switch) {
            return;
        }
        let queue = &mut self.channels.entry(id.clone()).or_default().queue;
        match queue.iter_mut().skip(1).find(|(queued, _)| *queued == purpose) {
            Some((_, queued)) => queued.extend(writes),
            None => queue.push_back((purpose, writes)),
        }
        if queue.len() == 1 {
            self.send_exchange(env, id);
        }
    }

    pub fn is_exchanging(&self, id: &PortId, purpose: Purpose) -> bool {
        self.channels.get(id).is_some_and(|it| it.queue.iter().any(|(other, _)| *other == purpose))
    }

    /// Whether the switch has answered since it was last asked this about a port. If so it is asked
    /// again, so that silence at the port counts only while the switch is seen to be listening.
    pub fn confirm_listening(&mut self, env: &mut Env, id: &PortId) -> bool {
        let has_answered = !self.is_exchanging(id, Purpose::Listening);
        if has_answered {
            self.exchange(env, id, Purpose::Listening, RegisterWrites::new());
        }
        has_answered
    }

    /// Withdraws what has not been sent yet.
    pub fn withdraw(&mut self, id: &PortId, purpose: Purpose) {
        let Some(channel) = self.channels.get_mut(id) else { return };
        let mut first = true;
        channel.queue.retain(|(queued, _)| mem::take(&mut first) || *queued != purpose);
    }

    fn send_exchange(&mut self, env: &mut Env, id: &PortId) {
        let Some(channel) = self.channels.get_mut(id) else { return };
        let Some((_, writes)) = channel.queue.front() else { return };
        if channel.tries == 0 {
            (channel.sequence, channel.sent) = (env.rng.random(), Some(env.now));
        }
        channel.tries += 1;
        let wait = if channel.tries > TRIES { SLOW_RETRY } else { RETRY };
        let packet = pipeline::exchange(id.number, channel.sequence, writes);
        self.packet_out(&id.switch, packet);
        self.timers.set(Timer::Registers(id.clone()), env.after(wait));
    }

    pub(super) fn repeat_exchange(&mut self, env: &mut Env, id: &PortId) {
        let (name, was_ready) = (&id.switch, self.is_ready(&id.switch));
        let most = if was_ready { TRIES_WHEN_READY } else { TRIES };
        let Some(&Channel { tries, sent: Some(sent), .. }) = self.channels.get(id) else { return };
        self.note_overdue(env, name, env.since(sent));
        if let Some(switch) = self.switches.get_mut(name).filter(|it| it.problem.is_none())
            && tries >= most
        {
            let address = env.config.switches.get(name).map_or("", |switch| &switch.address);
            let problem = if was_ready {
                Refusal::new(format!("{name} ({address}) has stopped answering register reads"))
            } else {
                Refusal::new(format!(
                    "{name} ({address}) took the pipeline but does not answer register reads"
                ))
                .help(format!("start it with `--cpu-port {CPU_PORT}`"))
            };
            let message = switch.problem.insert(problem).to_string();
            env.raise(Severity::Alert, "switch_silent", Subject::Switch(name), message);
        }
        self.send_exchange(env, id);
    }

    /// Takes the answer to an exchange, and says who waits for it.
    pub fn registers_answered(
        &mut self,
        env: &mut Env,
        id: &PortId,
        report: &Report,
        payload: &[u8],
    ) -> Option<(Purpose, Registers)> {
        let (sequence, registers) = Registers::read(payload)?;
        let channel = self.channels.get_mut(id)?;
        let (purpose, _) = channel.queue.pop_front_if(|_| channel.sequence == sequence)?;
        channel.tries = 0;
        if let Some(sent) = channel.sent {
            self.note_delay(env, &id.switch, env.since(sent));
        }
        let is_locked = purpose == Purpose::Locks && !self.is_exchanging(id, Purpose::Locks);
        self.switches.get_mut(&id.switch)?.problem = None;
        let session = self.session_mut(&id.switch)?;
        if is_locked {
            session.locking.remove(&id.number);
        }
        let transit = Duration::from_micros(report.value as u64);
        session.transit = Some(session.transit.unwrap_or(transit).min(transit));
        self.timers.cancel(&Timer::Registers(id.clone()));
        self.send_exchange(env, id);
        Some((purpose, registers))
    }

    pub fn close_channel(&mut self, id: &PortId) {
        self.channels.remove(id);
        self.timers.cancel(&Timer::Registers(id.clone()));
        if let Some(session) = self.session_mut(&id.switch) {
            session.locking.remove(&id.number);
            session.unread.remove(&id.number);
        }
    }

    /// Reads a port's registers. Its locks are not written before they have been read, unless they
    /// are `revoked` anyway.
    pub fn audit_port(&mut self, env: &mut Env, id: &PortId, revoked: bool) {
        let knows_locks = self.knows_locks(id);
        let Some(session) = self.session_mut(&id.switch).filter(|it| it.tables_known) else {
            return;
        };
        if !knows_locks && (!session.ready || !revoked) {
            session.unread.insert(id.number);
        }
        if !self.is_exchanging(id, Purpose::Audit) {
            self.exchange(env, id, Purpose::Audit, RegisterWrites::new());
        }
    }

    /// Notes the answer to an audit. Says whether the port is new on a switch that is ready.
    pub fn finish_audit(&mut self, id: &PortId) -> bool {
        let Some(session) = self.session_mut(&id.switch) else { return false };
        let (is_first, is_ready) = (session.unread.remove(&id.number), session.ready);
        if is_first && !is_ready && session.unread.is_empty() {
            self.news.push_back(News::ReachChanged);
        }
        is_first && is_ready
    }

    fn knows_locks(&self, id: &PortId) -> bool {
        self.channels.get(id).is_some_and(|channel| channel.locks.is_some())
    }

    /// Whether the last locks that were written to the port have reached the switch.
    pub fn has_locks(&self, id: &PortId) -> bool {
        self.knows_locks(id) && !self.is_exchanging(id, Purpose::Locks)
    }

    /// Notes the locks that a port holds, and returns those that it was thought to hold.
    pub fn note_locks(&mut self, id: &PortId, locks: Registers) -> Option<Registers> {
        self.channels.entry(id.clone()).or_default().locks.replace(locks)
    }

    /// Has all of a port's locks written next time.
    pub fn forget_locks(&mut self, id: &PortId) {
        if let Some(channel) = self.channels.get_mut(id) {
            channel.locks = None;
        }
    }

    /// Writes those of a port's locks that the switch does not already hold.
    pub fn intend_locks(&mut self, env: &mut Env, id: &PortId, locks: Registers) {
        let session = self.session(&id.switch).filter(|_| !self.is_gathering());
        if session.is_none_or(|it| !it.tables_known || it.unread.contains(&id.number)) {
            return;
        }
        let writes = match self.note_locks(id, locks.clone()) {
            Some(held) => locks.changes_from(&held),
            None => locks.0,
        };
        if !writes.is_empty()
            && let Some(session) = self.session_mut(&id.switch)
        {
            session.locking.insert(id.number);
            self.exchange(env, id, Purpose::Locks, writes);
        }
    }
}

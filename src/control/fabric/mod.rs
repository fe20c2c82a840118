//! The sessions with the switches. Other owners say what each switch should hold; this one reads
//! what it does hold, and writes the difference.

mod barrier;
mod catalogue;
mod channel;
mod lag;
mod mirror;
mod sync;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem,
    time::{Duration, SystemTime},
};

use rustc_hash::FxHashMap;

pub use self::{barrier::Then, channel::Purpose, mirror::Held, sync::Reading};
use crate::{
    config::{PortId, PortNo, SwitchName},
    control::{
        api::{Refusal, Severity, SwitchState},
        env::Env,
        events::Subject,
        io::Command,
        timers::Timers,
    },
    p4rt::v1::PacketOut,
    pipeline::{self, Entry, tables},
    wire::{InVlan, MacAddr, Vlan},
};

/// How long to wait for all switches before writing to any, when none was connected.
const GATHERING: Duration = Duration::from_millis(1500);

/// A switch's own MAC, which is its chassis ID: locally administered, and fixed by its name.
pub fn chassis(name: &SwitchName) -> MacAddr {
    name.mac()
}

/// What the other owners need to hear.
#[derive(Debug, PartialEq)]
pub enum News {
    /// A switch holds all that we intend, for the first time in this session.
    Ready(SwitchName),
    /// A switch has come into touch, or gone out of it.
    ReachChanged,
    /// An operator's change is in the switches, or else `late` has not taken it in time.
    Confirmed { request: u64, late: Option<SwitchName> },
    /// Every switch knows this host.
    Announced(InVlan<MacAddr>),
}

#[derive(Default)]
pub struct Fabric {
    /// Looked up for every row of every switch.
    switches: FxHashMap<SwitchName, Switch>,
    /// In order.
    names: Vec<SwitchName>,
    catalogue: catalogue::Catalogue,
    by_chassis: BTreeMap<MacAddr, SwitchName>,
    channels: BTreeMap<PortId, channel::Channel>,
    /// Connected switches that do not yet hold all that we intend.
    unsettled: BTreeSet<SwitchName>,
    /// Switches that may have something to be sent.
    stale: BTreeSet<SwitchName>,
    /// Until when nothing is written, while the first switches are read: one's hosts are another's
    /// routes.
    gathering: Option<SystemTime>,
    /// Reads in flight, each with the query that waits for it unless it is of the tables.
    reads: BTreeMap<u64, (SwitchName, Option<u64>)>,
    last_read: u64,
    barriers: Vec<barrier::Barrier>,
    timers: Timers<Timer>,
    commands: Vec<Command>,
    news: VecDeque<News>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Gathering,
    Barriers,
    Audit(SwitchName),
    Registers(PortId),
}

#[derive(Default)]
struct Switch {
    mirror: mirror::Mirror,
    /// What keeps it from being ready.
    problem: Option<Refusal>,
    session: Option<Session>,
}

/// What we know of a switch while it is connected.
#[derive(Default)]
struct Session {
    ready: bool,
    tables: sync::Tables,
    /// Whether its tables have been read.
    tables_known: bool,
    /// Ports whose registers have not been read.
    unread: BTreeSet<PortNo>,
    /// Ports with locks on their way to the switch.
    locking: BTreeSet<PortNo>,
    /// Writes and reads that have failed in a row, and whether the last is still to be made good.
    failures: u32,
    mending: bool,
    /// The least time that its pipeline has taken over a register message.
    transit: Option<Duration>,
    delays: lag::Delays,
}

impl Session {
    fn has_been_read(&self) -> bool {
        self.ready || (self.tables_known && self.unread.is_empty())
    }
}

impl Fabric {
    /// Takes on the configured switches, and forgets any others.
    pub fn configure(&mut self, env: &Env) {
        for name in self.names().filter(|name| !env.config.switches.contains_key(name)) {
            self.end_session(&name);
            if let Some(switch) = self.switches.remove(&name) {
                switch.mirror.close(&mut self.catalogue);
            }
        }
        self.names = env.config.switches.keys().cloned().collect();
        for name in env.config.switches.keys() {
            self.switches.entry(name.clone()).or_default();
            self.intend(name, [tables::report_session()]);
        }
        self.by_chassis = self.names().map(|name| (chassis(&name), name)).collect();
    }

    /// Every switch, in order.
    pub fn names(&self) -> impl Iterator<Item = SwitchName> + use<> {
        self.names.clone().into_iter()
    }

    pub fn switch_with(&self, chassis: MacAddr) -> Option<&SwitchName> {
        self.by_chassis.get(&chassis)
    }

    fn session(&self, name: &SwitchName) -> Option<&Session> {
        self.switches.get(name)?.session.as_ref()
    }

    /// Marks the switch as stale, since the caller is about to change its session.
    fn session_mut(&mut self, name: &SwitchName) -> Option<&mut Session> {
        let session = self.switches.get_mut(name)?.session.as_mut()?;
        self.stale.insert(name.clone());
        Some(session)
    }

    pub fn state(&self, name: &SwitchName) -> SwitchState {
        match self.session(name) {
            None => SwitchState::Disconnected,
            Some(session) if session.ready => SwitchState::Ready,
            Some(_) => SwitchState::Syncing,
        }
    }

    pub fn problem(&self, name: &SwitchName) -> Option<Refusal> {
        self.switches.get(name)?.problem.clone()
    }

    pub fn is_connected(&self, name: &SwitchName) -> bool {
        self.session(name).is_some()
    }

    pub fn is_ready(&self, name: &SwitchName) -> bool {
        self.state(name) == SwitchState::Ready
    }

    /// Whether it is ready, and has not been silent for longer than a busy switch may be.
    pub fn may_be_busy(&self, name: &SwitchName) -> bool {
        self.is_ready(name) && self.problem(name).is_none()
    }

    /// Whether its tables and registers have been read in this session.
    pub fn has_been_read(&self, name: &SwitchName) -> bool {
        self.session(name).is_some_and(Session::has_been_read)
    }

    /// Whether it is connected, and held all that we intend at the last flush.
    pub fn is_settled(&self, name: &SwitchName) -> bool {
        self.is_connected(name) && !self.unsettled.contains(name)
    }

    /// Whether nothing is still to be written, and nothing waits for a write.
    pub fn is_idle(&self) -> bool {
        self.unsettled.is_empty() && self.barriers.is_empty()
    }

    /// The least time that a switch has taken over a message: a measure of its own speed.
    pub fn transit(&self, name: &SwitchName) -> Option<Duration> {
        self.session(name)?.transit
    }

    /// What a switch holds, if its tables have been read in this session.
    pub fn held(&self, name: &SwitchName) -> Option<Held<'_>> {
        self.session(name).filter(|session| session.tables_known)?;
        Some(self.switches.get(name)?.mirror.held(&self.catalogue))
    }

    pub fn intend(&mut self, name: &SwitchName, entries: impl IntoIterator<Item = Entry>) {
        let Some(switch) = self.switches.get_mut(name) else { return };
        let changes =
            entries.into_iter().map(|entry| switch.mirror.intend(&mut self.catalogue, entry));
        // The answer to a write marks the switch as stale in any case.
        if changes.filter(|&changed| changed).count() > 0 && !switch.mirror.is_writing() {
            self.stale.insert(name.clone());
        }
    }

    pub fn packet_out(&mut self, name: &SwitchName, packet: PacketOut) {
        if self.is_connected(name) {
            self.commands.push(Command::PacketOut { switch: name.clone(), packet });
        }
    }

    /// Sends a frame from a port, unchecked.
    pub fn send(&mut self, port: &PortId, frame: Vec<u8>) {
        self.packet_out(&port.switch, pipeline::send(port.number, frame));
    }

    /// As [`send`](Self::send), if the port is in this VLAN, and with the tag that it has there.
    pub fn send_in(&mut self, vlan: Vlan, port: &PortId, frame: Vec<u8>) {
        self.packet_out(&port.switch, pipeline::send_in_vlan(vlan, port.number, frame));
    }

    pub fn connected(&mut self, env: &Env, name: &SwitchName) {
        self.end_session(name);
        let is_first = self.switches.values().all(|switch| switch.session.is_none());
        let Some(switch) = self.switches.get_mut(name) else { return };
        (switch.session, switch.problem) = (Some(Session::default()), None);
        self.stale.insert(name.clone());
        if is_first {
            self.gathering = Some(env.after(GATHERING));
            self.timers.set(Timer::Gathering, env.after(GATHERING));
        }
    }

    pub fn disconnected(&mut self, env: &mut Env, name: &SwitchName, problem: Refusal) {
        self.end_session(name);
        let Some(switch) = self.switches.get_mut(name) else { return };
        let message = switch.problem.insert(problem).to_string();
        env.raise(Severity::Warning, "switch_disconnected", Subject::Switch(name), message);
    }

    /// Forgets all that was in flight to a switch, and all that we knew of its contents.
    fn end_session(&mut self, name: &SwitchName) {
        let Some(switch) = self.switches.get_mut(name) else { return };
        if switch.session.take().is_none() {
            return;
        }
        switch.mirror.forget(&mut self.catalogue);
        self.news.push_back(News::ReachChanged);
        self.unsettled.remove(name);
        self.reads.retain(|_, (switch, _)| switch != name);
        self.timers.cancel(&Timer::Audit(name.clone()));
        let channels = self.channels.range(name.port(0)..=name.port(PortNo::MAX));
        for id in channels.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.close_channel(&id);
        }
    }

    pub fn is_gathering(&self) -> bool {
        self.gathering.is_some()
    }

    /// Lets writing begin, if every switch has been read or the wait is over. Says whether it did.
    pub fn finish_gathering(&mut self, env: &Env) -> bool {
        let Some(until) = self.gathering else { return false };
        if env.now < until && !self.switches.keys().all(|name| self.has_been_read(name)) {
            return false;
        }
        self.gathering = None;
        self.timers.cancel(&Timer::Gathering);
        self.stale.extend(self.names());
        true
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next()
    }

    pub fn run_timers(&mut self, env: &mut Env) {
        while let Some(timer) = self.timers.pop(env.now) {
            match timer {
                Timer::Audit(name) => self.request_audit(&name),
                Timer::Registers(id) => self.repeat_exchange(env, &id),
                // These only bring about a flush.
                Timer::Gathering | Timer::Barriers => {}
            }
        }
    }

    pub fn take_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    pub fn take_commands(&mut self) -> Vec<Command> {
        mem::take(&mut self.commands)
    }
}

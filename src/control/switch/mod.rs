//! Keeping each switch as we intend it: read what it holds, then write the difference.

mod adopt;
mod channel;
mod mirror;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    time::Duration,
};

use rand::RngExt;
use serde::{Deserialize, Serialize};

pub use channel::{Channel, Purpose};

use super::{
    Controller,
    api::{Refusal, Severity, SwitchState},
    io::Command,
    timers::Timer,
};
use crate::{
    config::{Mode, PortNo, SwitchName},
    p4rt::v1::Entity,
    pipeline::{Entry, Slot, tables},
};

/// How long to wait for all switches before writing to any, when none was connected.
const GATHERING: Duration = Duration::from_millis(1500);
const FIRST_RETRY: Duration = Duration::from_millis(100);
/// After this many failures in a row, nothing waits any longer for the entries that fail.
const FAILURES_WAITED_FOR: u32 = 4;

/// What is stored about a switch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// Set by an operator, for ports that have no other.
    pub mode: Option<Mode>,
    /// We have run it before, so our state overrules its tables.
    pub known: bool,
}

pub struct Switch {
    pub settings: Settings,
    pub state: SwitchState,
    pub problem: Option<Refusal>,
    /// Entries that follow from the configuration alone.
    pub declared: BTreeSet<Slot>,
    mirror: mirror::Mirror,
    tables: Tables,
    /// Whether its tables have been read in this session.
    tables_known: bool,
    /// Ports whose registers have not been read in this session.
    unread: BTreeSet<PortNo>,
    /// Ports with locks on their way to the switch.
    locking: BTreeSet<PortNo>,
    /// Writes and reads that have failed in a row, and whether the last is still to be made good.
    failures: u32,
    mending: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Tables {
    Trusted,
    ToRead,
    Reading,
}

impl Default for Switch {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            state: SwitchState::Disconnected,
            problem: None,
            declared: BTreeSet::new(),
            mirror: Default::default(),
            tables: Tables::ToRead,
            tables_known: false,
            unread: BTreeSet::new(),
            locking: BTreeSet::new(),
            failures: 0,
            mending: false,
        }
    }
}

impl Switch {
    pub fn is_connected(&self) -> bool {
        self.state != SwitchState::Disconnected
    }

    pub fn has_been_read(&self) -> bool {
        self.state == SwitchState::Ready || (self.tables_known && self.unread.is_empty())
    }

    fn is_mending(&self) -> bool {
        self.mending && self.failures <= FAILURES_WAITED_FOR
    }

    fn is_settled(&self) -> bool {
        self.has_been_read()
            && self.mirror.is_clean()
            && self.locking.is_empty()
            && !self.is_mending()
    }
}

/// Why a read was sent.
pub enum Read {
    Tables,
    Counters { query: u64 },
}

/// What concerns all the switches together.
#[derive(Default)]
pub struct Sessions {
    /// Connected switches that do not yet hold all that we intend.
    pub unsettled: BTreeSet<SwitchName>,
    /// Nothing is written while the first switches are read: one's hosts are another's routes.
    pub gathering: bool,
    /// Switches that may have something to be sent.
    stirred: BTreeSet<SwitchName>,
    reads: BTreeMap<u64, (SwitchName, Read)>,
    last_read: u64,
}

impl Controller {
    pub(super) fn is_ready(&self, name: &SwitchName) -> bool {
        self.switches.get(name).is_some_and(|switch| switch.state == SwitchState::Ready)
    }

    /// A switch, to be changed.
    fn stir(&mut self, name: &SwitchName) -> Option<&mut Switch> {
        let switch = self.switches.get_mut(name)?;
        self.sessions.stirred.insert(name.clone());
        Some(switch)
    }

    pub(super) fn intend(&mut self, name: &SwitchName, entries: impl IntoIterator<Item = Entry>) {
        let Some(switch) = self.switches.get_mut(name) else { return };
        let changes = entries.into_iter().map(|entry| switch.mirror.intend(entry));
        if changes.filter(|&changed| changed).count() > 0 {
            self.sessions.stirred.insert(name.clone());
        }
    }

    pub(super) fn connected(&mut self, name: &SwitchName) {
        self.end_session(name);
        if !self.switches.values().any(Switch::is_connected) {
            self.sessions.gathering = true;
            self.set_timer(Timer::Gathering, GATHERING);
        }
        let Some(switch) = self.stir(name) else { return };
        switch.state = SwitchState::Syncing;
        switch.problem = None;
    }

    pub(super) fn disconnected(&mut self, name: &SwitchName, problem: Refusal) {
        self.end_session(name);
        let Some(switch) = self.switches.get_mut(name) else { return };
        let message = problem.to_string();
        switch.problem = Some(problem);
        self.tell_switch(Severity::Warning, "switch_disconnected", name, message);
    }

    /// Forgets all that was in flight to a switch, and all that we knew of its contents.
    pub(super) fn end_session(&mut self, name: &SwitchName) {
        let Some(switch) = self.switches.get_mut(name) else { return };
        self.stale.topology |= switch.is_connected();
        switch.mirror.forget();
        *switch = Switch {
            settings: switch.settings.clone(),
            declared: mem::take(&mut switch.declared),
            mirror: mem::take(&mut switch.mirror),
            ..Switch::default()
        };
        self.sessions.unsettled.remove(name);
        self.sessions.reads.retain(|_, (switch, _)| switch != name);
        self.timers.cancel(&Timer::Audit(name.clone()));
        for id in self.ports_of(name) {
            self.close_channel(&id);
        }
    }

    pub(super) fn stop_gathering(&mut self) {
        self.sessions.gathering = false;
        self.timers.cancel(&Timer::Gathering);
        self.sessions.stirred.extend(self.switches.keys().cloned());
        self.stale.ports.extend(self.ports.keys().cloned());
        // An earlier controller may have been cut off halfway through a change.
        self.tree.doubt(self.links.keys().cloned());
        // At once, or the switches would lose their routes until then.
        (self.stale.topology, self.stale.next_pass) = (true, None);
        self.flush();
    }

    /// Has a switch read again, to find what changed behind our back.
    pub(super) fn audit(&mut self, name: &SwitchName) {
        if let Some(switch) = self.stir(name).filter(|switch| switch.tables == Tables::Trusted) {
            switch.tables = Tables::ToRead;
        }
    }

    pub(super) fn read(&mut self, name: &SwitchName, entities: Vec<Entity>, purpose: Read) {
        self.sessions.last_read += 1;
        let id = self.sessions.last_read;
        self.sessions.reads.insert(id, (name.clone(), purpose));
        self.commands.push(Command::Read { switch: name.clone(), id, entities });
    }

    pub(super) fn read_done(
        &mut self,
        name: &SwitchName,
        id: u64,
        result: Result<Vec<Entity>, String>,
    ) {
        match (self.sessions.reads.remove(&id), result) {
            (Some((_, Read::Counters { query })), result) => {
                self.counters_read(name, query, &result.unwrap_or_default());
            }
            (Some((_, Read::Tables)), Ok(entities)) => self.tables_read(name, &entities),
            (Some((_, Read::Tables)), Err(cause)) => {
                self.failed(name, format!("cannot read the tables of {name}: {cause}"));
            }
            (None, _) => {}
        }
    }

    fn tables_read(&mut self, name: &SwitchName, entities: &[Entity]) {
        let held: BTreeMap<_, _> = entities.iter().filter_map(Slot::read).collect();
        if self.switches.get(name).is_some_and(|switch| !switch.settings.known) {
            self.inherit(name, &held);
        }
        let Some(switch) = self.stir(name) else { return };
        let drifted = switch.mirror.replace_held(held).filter(|_| !switch.mending);
        let drifted = drifted.filter(|_| switch.tables_known);
        if !mem::take(&mut switch.mending) {
            switch.failures = 0;
        }
        (switch.tables, switch.tables_known, switch.settings.known) = (Tables::Trusted, true, true);
        self.save_switch(name);
        if let Some(slot) = drifted {
            let message = format!("{slot} was changed behind the controller's back; restoring it");
            self.tell_switch(Severity::Alert, "drift", name, message);
        }
        for id in self.ports_of(name) {
            self.audit_port(&id);
        }
        // Spread out, so that the switches are not all read at once.
        let wait = self.config.audit.interval.mul_f64(self.rng.random_range(0.9..1.0));
        self.set_timer(Timer::Audit(name.clone()), wait);
    }

    pub(super) fn written(&mut self, name: &SwitchName, failed: &[(usize, String)]) {
        let Some(switch) = self.stir(name) else { return };
        match switch.mirror.acknowledge(failed) {
            Some((slot, cause)) => self.failed(name, format!("{name} refused {slot}: {cause}")),
            None if switch.mirror.is_clean() && !switch.mending => switch.failures = 0,
            None => {}
        }
    }

    /// After a failure we no longer know what the switch holds, so it is read again.
    fn failed(&mut self, name: &SwitchName, message: String) {
        let Some(switch) = self.stir(name) else { return };
        if switch.tables == Tables::Reading {
            switch.tables = Tables::Trusted;
        } else if switch.mending {
            return;
        }
        switch.mending = true;
        let wait = FIRST_RETRY * (1 << switch.failures.min(9));
        switch.failures += 1;
        self.set_timer(Timer::Audit(name.clone()), wait);
        self.tell_switch(Severity::Warning, "write_failed", name, message);
    }

    /// Sends each switch its next read or write.
    pub(super) fn pump(&mut self) {
        if self.sessions.gathering && self.switches.values().all(Switch::has_been_read) {
            return self.stop_gathering();
        }
        for name in mem::take(&mut self.sessions.stirred) {
            self.pump_switch(&name);
        }
    }

    fn pump_switch(&mut self, name: &SwitchName) {
        let Some(switch) = self.switches.get_mut(name).filter(|switch| switch.is_connected())
        else {
            return;
        };
        if switch.mirror.is_writing() {
            // Its answer stirs the switch again.
        } else if switch.tables == Tables::ToRead {
            switch.tables = Tables::Reading;
            let entities = switch.mirror.reads();
            self.read(name, entities, Read::Tables);
        } else if switch.tables == Tables::Trusted
            && switch.has_been_read()
            && !self.sessions.gathering
        {
            // A role opens a port, so it waits for the port's locks; at first, for everything.
            let starting = switch.state == SwitchState::Syncing;
            let hold_all = starting && (switch.is_mending() || switch.mirror.has_other_changes());
            let locking = &switch.locking;
            let held_back = |slot: &Slot| {
                tables::role_slot(slot).is_some_and(|port| hold_all || locking.contains(&port))
            };
            let updates = switch.mirror.next_write(held_back);
            if !updates.is_empty() {
                self.commands.push(Command::Write { switch: name.clone(), updates });
            }
        }

        let Some(switch) = self.switches.get_mut(name) else { return };
        if !switch.is_settled() || self.sessions.gathering {
            self.sessions.unsettled.insert(name.clone());
            return;
        }
        self.sessions.unsettled.remove(name);
        if switch.state == SwitchState::Syncing {
            switch.state = SwitchState::Ready;
            self.tell_switch(Severity::Info, "switch_ready", name, format!("{name} is ready"));
            for id in self.ports_of(name) {
                self.hello_now(&id);
            }
        }
    }
}

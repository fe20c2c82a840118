//! Telling the operator what was decided.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use super::{
    Controller,
    api::{Event, Severity},
    io::Command,
};
use crate::config::{PortId, SwitchName};

const QUIET: Duration = Duration::from_secs(2);

/// When each port last raised each kind of event that a host can provoke.
pub type Throttle = BTreeMap<(PortId, &'static str), SystemTime>;

impl Controller {
    pub(super) fn event(&self, severity: Severity, kind: &str, message: String) -> Event {
        let (time, kind) = (self.now, kind.into());
        Event { time, severity, kind, switch: None, port: None, reason: None, message }
    }

    pub(super) fn emit(&mut self, event: Event) {
        self.commands.push(Command::Event(event));
    }

    pub(super) fn tell_switch(
        &mut self,
        severity: Severity,
        kind: &str,
        switch: &SwitchName,
        message: String,
    ) {
        self.emit(Event { switch: Some(switch.clone()), ..self.event(severity, kind, message) });
    }

    pub(super) fn port_event(
        &self,
        severity: Severity,
        kind: &str,
        port: &PortId,
        message: String,
    ) -> Event {
        let (switch, port) = (Some(port.switch.clone()), Some(port.clone()));
        Event { switch, port, ..self.event(severity, kind, message) }
    }

    pub(super) fn tell(&mut self, severity: Severity, kind: &str, port: &PortId, message: String) {
        self.emit(self.port_event(severity, kind, port, message));
    }

    /// For what a host can provoke at will: says nothing if the port has just said the same.
    pub(super) fn tell_once(
        &mut self,
        severity: Severity,
        kind: &'static str,
        port: &PortId,
        message: String,
    ) {
        let key = (port.clone(), kind);
        if self.throttle.get(&key).is_none_or(|&last| self.since(last) >= QUIET) {
            self.throttle.insert(key, self.now);
            self.tell(severity, kind, port, message);
        }
    }
}

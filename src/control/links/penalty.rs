//! What becomes of a port that a gate catches out: it is blocked (LINK-GUARD) or left out of
//! discovery (SLDP), for a time. Only the port that the offending frames came in by is ever
//! penalised, and never one of a verified link.

use std::time::SystemTime;

use crate::{
    config::{Penalty, PortId},
    control::{
        Controller,
        api::{LinkState, Role, Severity},
        timers::Timer,
    },
};

impl Controller {
    /// The end of a port's penalty, if it has one.
    pub(in crate::control) fn suspended_until(&self, id: &PortId) -> Option<SystemTime> {
        let until = self.ports.get(id)?.settings.back_off.suspended_until;
        until.filter(|_| self.defences.penalty != Penalty::None)
    }

    pub(super) fn is_blocked_for_a_time(&self, id: &PortId) -> bool {
        self.defences.penalty == Penalty::Block && self.suspended_until(id).is_some()
    }

    pub(in crate::control) fn penalise(&mut self, id: &PortId, why: &str) {
        let (kind, what) = match self.defences.penalty {
            _ if self.role(id) == Role::Link || self.suspended_until(id).is_some() => return,
            Penalty::None => return,
            Penalty::Suspend => ("port_suspended", "left out of discovery"),
            Penalty::Block => ("port_blocked", "blocked"),
        };
        let time = self.config.links.penalty_time;
        let until = self.after(time);
        self.set_suspension(id, Some(until));
        self.timers.advance(Timer::Hello(id.clone()), until);
        let vetted = self.link_at(id).filter(|(_, link)| link.state == LinkState::Vetting);
        if let Some(link) = vetted.map(|(link, _)| link.clone()) {
            self.set_link_state(&link, LinkState::Rejected);
            self.timers.set(Timer::Link(link), until);
        }
        let message = format!("{what} for {}: {why}", humantime::format_duration(time));
        self.tell(Severity::Alert, kind, id, message);
    }

    pub(in crate::control) fn lift_penalty(&mut self, id: &PortId) {
        if self.ports.get(id).is_some_and(|port| port.settings.back_off.suspended_until.is_some()) {
            self.set_suspension(id, None);
            self.tell(Severity::Info, "penalty_ended", id, "the port's penalty is over".into());
        }
    }

    fn set_suspension(&mut self, id: &PortId, until: Option<SystemTime>) {
        if let Some(port) = self.touch(id) {
            port.settings.back_off.suspended_until = until;
        }
        for mac in self.hosts.macs_at(id) {
            self.hosts.touch_station(mac);
        }
    }
}

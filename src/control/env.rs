//! What every owner is given: the time, the configuration, chance, and the ways out to the event
//! log and the store.

use std::time::{Duration, SystemTime};

use rand::rngs::StdRng;

use crate::{
    config::{Config, EdgeConfig, PortId, Vlans},
    control::{
        api::Severity,
        defences::Defences,
        events::{Events, Subject},
        store::Store,
    },
};

/// Longer than any wait that matters, and short enough to add to any time.
const LONGEST_WAIT: Duration = Duration::from_secs(u32::MAX as u64);

pub struct Env {
    pub now: SystemTime,
    /// As it was given.
    pub config: Config,
    pub edge: EdgeConfig,
    /// What those two declare, VLAN by VLAN.
    pub vlans: Vlans,
    /// What is in force, which an operator may have changed since.
    pub defences: Defences,
    pub rng: StdRng,
    pub events: Events,
    pub store: Store,
}

impl Env {
    pub fn after(&self, wait: Duration) -> SystemTime {
        self.now + wait.min(LONGEST_WAIT)
    }

    pub fn since(&self, then: SystemTime) -> Duration {
        self.now.duration_since(then).unwrap_or_default()
    }

    pub fn raise(&mut self, severity: Severity, kind: &'static str, of: Subject, message: String) {
        self.events.raise(self.now, severity, kind, of, message);
    }

    /// Raises an event of a port, within the port's limits.
    pub fn tell(&mut self, severity: Severity, kind: &'static str, port: &PortId, message: String) {
        self.raise(severity, kind, Subject::Port(port), message);
    }
}

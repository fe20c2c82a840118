//! Which defences each profile turns on.

use crate::{
    config::{Profile, VarianceConfig},
    pipeline::{Reason, tables::Enforced},
};

/// What a link check's failure does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Off,
    /// The check runs and raises an alert, but the link need not wait for it.
    Alert,
    Gate,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Defences {
    pub profile: Profile,
    /// The switch's own checks.
    pub enforced: Enforced,
    /// An address stays where it is until its host is shown to have moved.
    pub verify_moves: bool,
    /// Discovery frames must be signed and fresh.
    pub authenticate: bool,
    /// A link must be heard in both directions.
    pub bidirectional: bool,
    pub round_trip: Use,
    pub variance: Use,
    pub variance_rule: VarianceConfig,
}

impl Defences {
    pub fn of(profile: Profile, variance_rule: VarianceConfig) -> Self {
        let none = Self {
            profile,
            enforced: Enforced::NONE,
            verify_moves: false,
            authenticate: false,
            bidirectional: false,
            round_trip: Use::Off,
            variance: Use::Off,
            variance_rule,
        };
        let secap = Self {
            enforced: Enforced::ALL,
            verify_moves: true,
            authenticate: true,
            bidirectional: true,
            variance: Use::Gate,
            ..none
        };
        match profile {
            Profile::None => none,
            Profile::Secap => secap,
            Profile::Layered => Self { round_trip: Use::Gate, variance: Use::Alert, ..secap },
        }
    }

    /// Whether ports are held to their modes and locks.
    pub fn locks_ports(&self) -> bool {
        self.enforced.has(Reason::MacSpoof)
    }

    /// Whether a port that has had a host is kept from becoming a link.
    pub fn port_history(&self) -> bool {
        self.enforced.has(Reason::LldpHostPort)
    }
}

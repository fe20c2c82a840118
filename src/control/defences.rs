//! The defences that are in force: the profile's, and what the configuration sets over it.

use std::collections::BTreeMap;

use crate::{
    config::{Discovery, LinkCheck, LinksConfig, Penalty, Profile, Use, VarianceConfig},
    pipeline::{Reason, tables::Enforced},
};

/// What each link check counts for, by its name. One that is off is left out.
pub type Uses = BTreeMap<&'static str, Use>;

#[derive(Debug, Clone, PartialEq)]
pub struct Defences {
    pub profile: Profile,
    /// The switch's own checks.
    pub enforced: Enforced,
    /// An address stays where it is until its host is shown to have moved.
    pub verify_moves: bool,
    pub discovery: Discovery,
    pub penalty: Penalty,
    pub variance_rule: VarianceConfig,
    checks: Uses,
}

impl Defences {
    pub fn new(
        profile: Profile,
        variance_rule: VarianceConfig,
        config: &LinksConfig,
        checks: Uses,
    ) -> Self {
        let checks_sources = matches!(profile, Profile::Layered | Profile::Secap);
        let enforced = if checks_sources { Enforced::ALL } else { Enforced::NONE };
        let port_history = checks.get(LinkCheck::PortType.as_str()) == Some(&Use::Gate);
        Self {
            profile,
            enforced: enforced.with(Reason::LldpHostPort, port_history),
            verify_moves: checks_sources || profile == Profile::Topoguard,
            discovery: config.discovery.unwrap_or(match profile {
                Profile::Sldp => Discovery::Sldp,
                _ => Discovery::Lldp,
            }),
            penalty: config.penalty.unwrap_or(match profile {
                Profile::LinkGuard => Penalty::Block,
                Profile::Sldp => Penalty::Suspend,
                _ => Penalty::None,
            }),
            variance_rule,
            checks,
        }
    }

    pub fn runs(&self, check: &str) -> bool {
        self.checks.contains_key(check)
    }

    pub fn gates(&self, check: &str) -> bool {
        self.checks.get(check) == Some(&Use::Gate)
    }

    pub fn has_gates(&self) -> bool {
        self.checks.values().any(|&used| used == Use::Gate)
    }

    /// Whether ports are held to their modes and locks.
    pub fn locks_ports(&self) -> bool {
        self.enforced.has(Reason::MacSpoof)
    }

    /// Whether loops are closed and storms limited. No paper has that.
    pub fn guards_loops(&self) -> bool {
        self.profile == Profile::Layered
    }

    /// Whether a port that has had a host is kept from becoming a link.
    pub fn port_history(&self) -> bool {
        self.enforced.has(Reason::LldpHostPort)
    }
}

//! Which defences each profile turns on.

use crate::{
    config::{Discovery, LinkCheck, LinksConfig, Penalty, Profile, Use, VarianceConfig},
    pipeline::{Reason, tables::Enforced},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Defences {
    pub profile: Profile,
    /// The switch's own checks.
    pub enforced: Enforced,
    /// An address stays where it is until its host is shown to have moved.
    pub verify_moves: bool,
    pub discovery: Discovery,
    pub penalty: Penalty,
    pub variance_rule: VarianceConfig,
    checks: [Use; LinkCheck::ALL.len()],
}

/// The link checks that a profile makes gates, and those that only alert.
fn link_checks(profile: Profile) -> [&'static [LinkCheck]; 2] {
    use LinkCheck::*;
    match profile {
        // The round-trip bound does the work of `latency`, and load cannot make it fail.
        Profile::Layered => [
            &[Signature, Duplicate, PortType, Bidirectional, RoundTrip],
            &[Flood, Variance, FullSize, Bounce, Stealth],
        ],
        Profile::Secap => [&[Signature, Duplicate, PortType, Bidirectional, Variance], &[]],
        Profile::Topoguard => [&[Signature, PortType], &[]],
        Profile::LinkGuard => [&[Flood, Bidirectional, FullSize, Bounce, Latency], &[]],
        Profile::Sldp => [&[Flood, Bidirectional], &[Duplicate]],
        Profile::Spv => [&[Stealth], &[]],
        Profile::None => [&[], &[]],
    }
}

impl Defences {
    pub fn of(profile: Profile, variance_rule: VarianceConfig) -> Self {
        let checks_sources = matches!(profile, Profile::Layered | Profile::Secap);
        let mut defences = Self {
            profile,
            enforced: if checks_sources { Enforced::ALL } else { Enforced::NONE },
            verify_moves: checks_sources || profile == Profile::Topoguard,
            discovery: if profile == Profile::Sldp { Discovery::Sldp } else { Discovery::Lldp },
            penalty: match profile {
                Profile::LinkGuard => Penalty::Block,
                Profile::Sldp => Penalty::Suspend,
                _ => Penalty::None,
            },
            variance_rule,
            checks: [Use::Off; LinkCheck::ALL.len()],
        };
        for (checks, used) in link_checks(profile).into_iter().zip([Use::Gate, Use::Alert]) {
            checks.iter().for_each(|&check| defences.set(check, used));
        }
        defences
    }

    /// With what the configuration sets over the profile.
    pub fn with(mut self, config: &LinksConfig) -> Self {
        self.discovery = config.discovery.unwrap_or(self.discovery);
        self.penalty = config.penalty.unwrap_or(self.penalty);
        config.checks.iter().for_each(|(&check, &used)| self.set(check, used));
        self
    }

    fn set(&mut self, check: LinkCheck, used: Use) {
        self.checks[check as usize] = used;
        if check == LinkCheck::PortType {
            self.enforced = self.enforced.with(Reason::LldpHostPort, used == Use::Gate);
        }
    }

    pub fn uses(&self, check: LinkCheck) -> Use {
        self.checks[check as usize]
    }

    pub fn runs(&self, check: LinkCheck) -> bool {
        self.uses(check) != Use::Off
    }

    pub fn gates(&self, check: LinkCheck) -> bool {
        self.uses(check) == Use::Gate
    }

    /// Whether ports are held to their modes and locks.
    pub fn locks_ports(&self) -> bool {
        self.enforced.has(Reason::MacSpoof)
    }

    /// Whether a port that has had a host is kept from becoming a link.
    pub fn port_history(&self) -> bool {
        self.gates(LinkCheck::PortType)
    }
}

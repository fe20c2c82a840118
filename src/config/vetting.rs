//! The keys under `links` that [`LinksConfig`] has no field for, and the section as a file has it.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    Discovery, LinkCheck, LinksConfig, Penalty, PortId, RoundTripConfig, SldpConfig, StealthConfig,
    Use, VarianceConfig, keywords,
};

keywords! {
    /// What becomes of a new link that passes its checks.
    #[derive(Default)]
    #[non_exhaustive]
    Admit, "a way to admit links" {
        #[default]
        Auto = "auto",
        /// It stays closed until an operator approves it.
        Approve = "approve",
    }
}

keywords! {
    /// How long a port that has had a host stays a host's port.
    #[non_exhaustive]
    PortHistory, "a time to keep a port's history" {
        UntilUnlock = "until-unlock",
        /// As in TopoGuard. A host can take its own port down.
        UntilDown = "until-down",
    }
}

keywords! {
    /// What the variance check takes the variance of.
    #[non_exhaustive]
    VarianceRule, "a variance rule" {
        /// The intervals between arrivals less those between departures, with outliers capped.
        Jitter = "jitter",
        /// The intervals between arrivals, as in the SECAP paper.
        Paper = "paper",
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Vetting {
    /// `links.admit`.
    pub admit: Admit,
    /// `links.port_history`. Without it, the profile decides.
    pub port_history: Option<PortHistory>,
    /// `links.variance.rule`. Without it, `two_sided` selects the paper's.
    pub variance_rule: Option<VarianceRule>,
}

#[derive(Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct WrittenLinks {
    #[serde(with = "humantime_serde")]
    interval: Duration,
    #[serde(with = "humantime_serde")]
    timeout: Duration,
    admit: Admit,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    plan: Vec<[PortId; 2]>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    checks: BTreeMap<LinkCheck, Use>,
    #[serde(skip_serializing_if = "Option::is_none")]
    discovery: Option<Discovery>,
    #[serde(skip_serializing_if = "Option::is_none")]
    penalty: Option<Penalty>,
    #[serde(skip_serializing_if = "Option::is_none")]
    port_history: Option<PortHistory>,
    #[serde(with = "humantime_serde")]
    penalty_time: Duration,
    flood_limit: u32,
    mtu: u16,
    round_trip: RoundTripConfig,
    variance: WrittenVariance,
    sldp: SldpConfig,
    stealth: StealthConfig,
}

#[derive(Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct WrittenVariance {
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<VarianceRule>,
    samples: u32,
    baseline: u64,
    tolerance: u32,
    two_sided: bool,
    #[serde(with = "humantime_serde")]
    interval: Duration,
}

impl Default for WrittenLinks {
    fn default() -> Self {
        Self::join(LinksConfig::default(), Vetting::default())
    }
}

impl Default for WrittenVariance {
    fn default() -> Self {
        WrittenLinks::default().variance
    }
}

impl WrittenLinks {
    pub fn join(links: LinksConfig, vetting: Vetting) -> Self {
        let Vetting { admit, port_history, variance_rule: rule } = vetting;
        let VarianceConfig { samples, baseline, tolerance, two_sided, interval } = links.variance;
        Self {
            interval: links.interval,
            timeout: links.timeout,
            admit,
            plan: links.plan,
            checks: links.checks,
            discovery: links.discovery,
            penalty: links.penalty,
            port_history,
            penalty_time: links.penalty_time,
            flood_limit: links.flood_limit,
            mtu: links.mtu,
            round_trip: links.round_trip,
            variance: WrittenVariance { rule, samples, baseline, tolerance, two_sided, interval },
            sldp: links.sldp,
            stealth: links.stealth,
        }
    }

    pub fn split(self) -> (LinksConfig, Vetting) {
        let WrittenVariance { rule, samples, baseline, tolerance, two_sided, interval } =
            self.variance;
        let links = LinksConfig {
            interval: self.interval,
            timeout: self.timeout,
            plan: self.plan,
            checks: self.checks,
            discovery: self.discovery,
            penalty: self.penalty,
            penalty_time: self.penalty_time,
            flood_limit: self.flood_limit,
            mtu: self.mtu,
            round_trip: self.round_trip,
            variance: VarianceConfig { samples, baseline, tolerance, two_sided, interval },
            sldp: self.sldp,
            stealth: self.stealth,
        };
        (links, Vetting { admit: self.admit, port_history: self.port_history, variance_rule: rule })
    }
}

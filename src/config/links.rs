//! How links are found and vetted.

use std::{collections::BTreeMap, time::Duration};

use humantime_serde::Serde;
use serde::{Deserialize, Serialize};

use super::{PortId, keywords};

keywords! {
    /// A check of links, or of the frames that discover them.
    LinkCheck, "a link check" {
        Signature = "signature",
        Duplicate = "duplicate",
        Flood = "flood",
        PortType = "port_type",
        Bidirectional = "bidirectional",
        RoundTrip = "round_trip",
        Variance = "variance",
        FullSize = "full_size",
        Bounce = "bounce",
        Latency = "latency",
        Stealth = "stealth",
    }
}

keywords! {
    /// What a link check's failure does.
    Use, "a use of a check" {
        Off = "off",
        /// The check runs and raises an alert, but the link need not wait for it.
        Alert = "alert",
        Gate = "gate",
    }
}

keywords! {
    Discovery, "a discovery protocol" {
        Lldp = "lldp",
        Sldp = "sldp",
    }
}

keywords! {
    /// What is done for a time to a port that a gate catches out.
    Penalty, "a penalty" {
        None = "none",
        /// It is left out of discovery.
        Suspend = "suspend",
        Block = "block",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LinksConfig {
    /// Time between discovery frames on a port.
    #[serde(with = "humantime_serde")]
    pub interval: Duration,
    /// Silence after which a link is down.
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
    /// The cabling plan. If it lists any cables, no others become links.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub plan: Vec<[PortId; 2]>,
    /// These three overrule the profile.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub checks: BTreeMap<LinkCheck, Use>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub discovery: Option<Discovery>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub penalty: Option<Penalty>,
    #[serde(with = "humantime_serde")]
    pub penalty_time: Duration,
    /// The forged, stale or copied discovery frames that a port may receive in one interval.
    pub flood_limit: u32,
    /// The largest packet that every link carries.
    pub mtu: u16,
    pub round_trip: RoundTripConfig,
    pub variance: VarianceConfig,
    pub sldp: SldpConfig,
    pub stealth: StealthConfig,
}

impl Default for LinksConfig {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(1),
            timeout: Duration::from_secs(6),
            plan: Vec::new(),
            checks: BTreeMap::new(),
            discovery: None,
            penalty: None,
            penalty_time: Duration::from_secs(30),
            flood_limit: 4,
            mtu: 1500,
            round_trip: RoundTripConfig::default(),
            variance: VarianceConfig::default(),
            sldp: SldpConfig::default(),
            stealth: StealthConfig::default(),
        }
    }
}

/// The longest round trip that a link may have, as its own switches time it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RoundTripConfig {
    /// For the link at each of these ports.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub bounds: BTreeMap<PortId, Serde<Duration>>,
    /// For every other link. Without it, the bound is learned from the network's faster links.
    #[serde(with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub bound: Option<Duration>,
    /// A learned bound is this many times their round trip, between `floor` and `ceiling`.
    pub factor: f64,
    #[serde(with = "humantime_serde")]
    pub floor: Duration,
    #[serde(with = "humantime_serde")]
    pub ceiling: Duration,
    /// The slow samples after which an attempt fails.
    pub samples: usize,
}

impl Default for RoundTripConfig {
    fn default() -> Self {
        Self {
            bounds: BTreeMap::new(),
            bound: None,
            factor: 2.5,
            // A software switch that has been idle takes this long. Much more would admit relays.
            floor: Duration::from_micros(20),
            ceiling: Duration::from_millis(1),
            samples: 256,
        }
    }
}

/// The interval-variance check of the SECAP paper, section 3.2.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VarianceConfig {
    /// S: the frames in one verdict, from 3 to 1000.
    pub samples: u32,
    /// B: the variance of an honest link, in µs². With 0, it is learned from the links that are up.
    pub baseline: u64,
    /// TV: how far the variance may be from the baseline, in percent.
    pub tolerance: u32,
    /// Also refuse a link that is steadier than the baseline, as the paper does.
    pub two_sided: bool,
    /// Time between discovery frames while a link is vetted.
    #[serde(with = "humantime_serde")]
    pub interval: Duration,
}

impl Default for VarianceConfig {
    fn default() -> Self {
        Self {
            samples: 200,
            baseline: 0,
            tolerance: 50,
            two_sided: false,
            interval: Duration::from_millis(5),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SldpConfig {
    /// Time between changes of the token.
    #[serde(with = "humantime_serde")]
    pub rotation: Duration,
    /// How long a port that leads to no switch is sent frames.
    #[serde(with = "humantime_serde")]
    pub eligible: Duration,
}

impl Default for SldpConfig {
    fn default() -> Self {
        Self { rotation: Duration::from_secs(5), eligible: Duration::from_secs(5) }
    }
}

/// SPV's probes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StealthConfig {
    /// The mean time between the probes of a verified link. Without it, ten discovery intervals.
    #[serde(with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub interval: Option<Duration>,
}

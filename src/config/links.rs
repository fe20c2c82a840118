//! How links are found and vetted.

use std::{collections::BTreeMap, time::Duration};

use humantime_serde::Serde;
use serde::{Deserialize, Serialize};

use super::PortId;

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
    pub round_trip: RoundTripConfig,
    pub variance: VarianceConfig,
}

impl Default for LinksConfig {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(1),
            timeout: Duration::from_secs(6),
            plan: Vec::new(),
            round_trip: RoundTripConfig::default(),
            variance: VarianceConfig::default(),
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
            factor: 3.0,
            floor: Duration::from_micros(20),
            ceiling: Duration::from_millis(1),
            samples: 64,
        }
    }
}

/// The interval-variance check of the SECAP paper, section 3.2.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VarianceConfig {
    /// S: the intervals in one verdict, from 3 to 1000.
    pub samples: u32,
    /// B: the variance of an honest link, in µs².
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
            samples: 20,
            baseline: 400_000_000,
            tolerance: 50,
            two_sided: false,
            interval: Duration::from_millis(15),
        }
    }
}

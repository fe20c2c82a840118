//! How links are found and vetted.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LinksConfig {
    /// Time between discovery frames on a port.
    #[serde(with = "humantime_serde")]
    pub interval: Duration,
    /// Silence after which a link is down.
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
    pub variance: VarianceConfig,
}

impl Default for LinksConfig {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(1),
            timeout: Duration::from_secs(6),
            variance: VarianceConfig::default(),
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

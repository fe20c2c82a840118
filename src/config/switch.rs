//! How to reach a switch.

use serde::{Deserialize, Serialize};

use super::PortNo;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SwitchConfig {
    /// Its P4Runtime server, as `host:port`.
    pub address: String,
    #[serde(default)]
    pub device_id: u64,
    /// Its ports. More are added as the switch reports them.
    #[serde(default)]
    pub ports: Vec<PortNo>,
}

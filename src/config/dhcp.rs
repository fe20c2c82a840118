//! The built-in DHCP server.

use std::{collections::BTreeMap, net::Ipv4Addr, time::Duration};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::SwitchName;
use crate::wire::MacAddr;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DhcpConfig {
    /// The address the server answers from. No host can take it.
    pub server: Ipv4Addr,
    #[serde(default = "an_hour", with = "humantime_serde")]
    pub lease: Duration,
    pub pools: Vec<Pool>,
    /// Clients that always get the same address, which must lie in a pool's subnet.
    #[serde(default, rename = "static")]
    pub fixed: BTreeMap<MacAddr, Ipv4Addr>,
}

fn an_hour() -> Duration {
    Duration::from_secs(3600)
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pool {
    pub subnet: Ipv4Net,
    pub first: Ipv4Addr,
    pub last: Ipv4Addr,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub router: Option<Ipv4Addr>,
    #[serde(
        default,
        skip_serializing_if = "Vec::is_empty",
        deserialize_with = "super::lists::list"
    )]
    pub dns: Vec<Ipv4Addr>,
    /// The switches whose clients it serves; all, when empty.
    #[serde(
        default,
        skip_serializing_if = "Vec::is_empty",
        deserialize_with = "super::lists::list"
    )]
    pub switches: Vec<SwitchName>,
}

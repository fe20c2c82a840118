//! What ports admit.

use std::{net::IpAddr, time::Duration};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{PortId, keywords, lists};
use crate::wire::MacAddr;

keywords! {
    /// How a port comes by its addresses.
    #[derive(Default)]
    Mode, "a mode" {
        /// Locks to the first addresses it sees.
        #[default]
        Open = "open",
        /// Locks only to what DHCP or an operator gives it.
        Secure = "secure",
        /// Admits several hosts, but no address that is owned elsewhere.
        MultiHost = "multi-host",
    }
}

keywords! {
    /// Which defences are on.
    #[derive(Default)]
    Profile, "a profile" {
        /// All of them, combined so that honest links are never refused.
        #[default]
        Layered = "layered",
        /// The SECAP paper's: the source checks, and interval variance for links.
        Secap = "secap",
        /// Signed discovery, port types and verified host moves.
        Topoguard = "topoguard",
        /// Two-way links, bounced and full-size probes, a fence on latency, and port blocking.
        LinkGuard = "link-guard",
        /// Discovery by SLDP, with its token, eligible ports and detectors.
        Sldp = "sldp",
        /// Probes that look like hosts' frames.
        Spv = "spv",
        /// Plain learning and plain discovery.
        None = "none",
    }
}

keywords! {
    /// A service that a port may offer to the rest of the network.
    Trust, "a kind of trust" {
        /// DHCP and DHCPv6 replies.
        Dhcp = "dhcp",
        /// Router advertisements and redirects.
        Router = "router",
    }
}

/// What the operator declares about one port.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PortConfig {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// A static binding, which only an operator can move.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mac: Option<MacAddr>,
    /// Addresses that belong to this port.
    #[serde(skip_serializing_if = "Vec::is_empty", deserialize_with = "lists::addresses")]
    pub ips: Vec<IpAddr>,
    /// Sources that the port may forward from, unless they are owned elsewhere.
    #[serde(skip_serializing_if = "Vec::is_empty", deserialize_with = "lists::list")]
    pub prefixes: Vec<IpNet>,
    #[serde(skip_serializing_if = "Vec::is_empty", deserialize_with = "lists::list")]
    pub trust: Vec<Trust>,
    /// Replaces `hosts.max_addresses` here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_addresses: Option<usize>,
}

/// Addresses that move freely between the named ports, as with VRRP and HSRP.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SharedConfig {
    #[serde(deserialize_with = "lists::ports")]
    pub ports: Vec<PortId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mac: Option<MacAddr>,
    #[serde(default, deserialize_with = "lists::addresses")]
    pub ips: Vec<IpAddr>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HostsConfig {
    /// MAC and IP addresses, together, that a multi-host port may hold.
    pub max_addresses: usize,
    /// DHCP clients that a multi-host port may have at once.
    pub max_dhcp_clients: usize,
    /// How often an address that can age out is asked whether it is still there.
    #[serde(with = "humantime_serde")]
    pub ageing: Duration,
    /// How long a host has to answer before it counts as gone.
    #[serde(with = "humantime_serde")]
    pub probe_timeout: Duration,
}

impl Default for HostsConfig {
    fn default() -> Self {
        Self {
            max_addresses: 256,
            max_dhcp_clients: 32,
            ageing: Duration::from_secs(300),
            probe_timeout: Duration::from_millis(600),
        }
    }
}

/// Frames a second that one port may send to the controller.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MetersConfig {
    /// New addresses and DHCP; and as many answers to probes.
    pub host: u32,
    /// Discovery frames, outside vetting.
    pub discovery: u32,
}

impl Default for MetersConfig {
    fn default() -> Self {
        Self { host: 50, discovery: 10 }
    }
}

/// Reading the switches back, to find and mend what has changed behind the controller's back.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuditConfig {
    #[serde(with = "humantime_serde")]
    pub interval: Duration,
}

impl Default for AuditConfig {
    fn default() -> Self {
        Self { interval: Duration::from_secs(60) }
    }
}

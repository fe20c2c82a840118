//! What an operator can ask of the controller, and what it answers. The JSON of the CLI.

use std::{collections::BTreeMap, net::IpAddr, time::SystemTime};

use serde::{Deserialize, Serialize};

use crate::{
    config::{Mode, PortId, PortNo, Profile, SwitchName, VarianceConfig, keywords},
    wire::MacAddr,
};

/// A request that changes a switch is answered once every connected switch has the change.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    /// Reads the drop counters from the switches first.
    Ports,
    Links,
    Hosts,
    /// Reads from the switch: one register or all, of one port or all.
    Registers {
        switch: SwitchName,
        name: Option<String>,
        port: Option<PortNo>,
    },
    /// `value` is an address or a number, as the register decodes.
    SetRegister {
        port: PortId,
        name: String,
        value: String,
    },
    SetMode {
        switch: SwitchName,
        port: Option<PortNo>,
        mode: Mode,
    },
    SetProfile {
        profile: Profile,
    },
    SetVariance {
        variance: VarianceConfig,
    },
    Bind {
        port: PortId,
        mac: MacAddr,
        ips: Vec<IpAddr>,
    },
    Unlock {
        port: PortId,
    },
    Block {
        port: PortId,
    },
    Unblock {
        port: PortId,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Done,
    Status(Status),
    Ports(Vec<PortView>),
    Links(Vec<LinkView>),
    Hosts(Vec<HostView>),
    Registers(Vec<RegisterView>),
}

/// Why a request was not carried out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}{}", help.as_ref().map(|help| format!("\n  help: {help}")).unwrap_or_default())]
pub struct Refusal {
    pub message: String,
    pub help: Option<String>,
}

impl Refusal {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), help: None }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub profile: Profile,
    pub variance: VarianceConfig,
    pub switches: Vec<SwitchView>,
    /// Verified links.
    pub links: usize,
    pub hosts: usize,
    /// Whether every connected switch holds all that the controller intends for it.
    pub settled: bool,
}

keywords! {
    SwitchState, "a switch state" {
        Disconnected = "disconnected",
        /// Connected; its tables and registers are being read and mended.
        Syncing = "syncing",
        Ready = "ready",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SwitchView {
    pub name: SwitchName,
    pub address: String,
    pub state: SwitchState,
    pub ports: usize,
    /// What keeps it from being ready, and what to do.
    pub problem: Option<Refusal>,
}

keywords! {
    Role, "a role" {
        Edge = "edge",
        Vetting = "vetting",
        Link = "link",
        Blocked = "blocked",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PortView {
    pub port: PortId,
    pub role: Role,
    pub mode: Mode,
    /// Unknown where the switch reports no port status.
    pub up: Option<bool>,
    pub mac: Option<MacAddr>,
    pub ips: Vec<IpAddr>,
    pub drops: BTreeMap<String, u64>,
    /// The system name in another vendor's LLDP: text from the wire.
    pub neighbour: Option<String>,
}

keywords! {
    LinkState, "a link state" {
        Vetting = "vetting",
        Verified = "verified",
        Rejected = "rejected",
        Down = "down",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LinkView {
    pub a: PortId,
    pub b: PortId,
    pub state: LinkState,
    pub checks: BTreeMap<String, CheckView>,
}

keywords! {
    Verdict, "a verdict" {
        Pending = "pending",
        Pass = "pass",
        Fail = "fail",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CheckView {
    pub verdict: Verdict,
    /// What was seen, in a line.
    pub evidence: String,
    /// The figures behind it, each named with its unit, such as `variance_us2`.
    pub figures: BTreeMap<String, f64>,
    /// The round trips behind the verdict, for a check that times them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub samples_us: Vec<u64>,
}

keywords! {
    /// Where a binding came from.
    Origin, "an origin" {
        Learned = "learned",
        Dhcp = "dhcp",
        Static = "static",
        Shared = "shared",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HostView {
    pub mac: MacAddr,
    pub port: PortId,
    pub ips: Vec<IpAddr>,
    pub origin: Origin,
    /// The name it gave to DHCP: text from the wire.
    pub name: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RegisterView {
    pub port: PortId,
    pub name: String,
    /// Which of the port's cells, where a register has several for each.
    pub slot: Option<u32>,
    /// Decoded: an address, a number or a word; `-` for an empty lock.
    pub value: String,
    /// In hexadecimal.
    pub raw: String,
}

keywords! {
    Severity, "a severity" {
        Info = "info",
        Warning = "warning",
        Alert = "alert",
    }
}

/// Something dropped or decided, with where and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    #[serde(with = "humantime_serde")]
    pub time: SystemTime,
    pub severity: Severity,
    /// What happened, such as `drop` or `link_verified`.
    pub kind: String,
    pub switch: Option<SwitchName>,
    pub port: Option<PortId>,
    /// For a drop, the name of the switch's counter.
    pub reason: Option<String>,
    pub message: String,
}

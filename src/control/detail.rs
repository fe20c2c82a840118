//! Ports, hosts, links and events in full. Each wraps its view from [`api`](super::api), whose
//! fields cannot grow, and its JSON is that view's with more keys.

use std::{collections::BTreeMap, net::IpAddr, ops::Deref, time::SystemTime};

use serde::{Deserialize, Serialize};

use super::api::{Event, HostView, LinkView, PortView};
use crate::{
    config::{Method, PortId, SwitchName, keywords},
    wire::MacAddr,
};

/// Declares a view with more fields. Each is empty where an older controller does not give it.
macro_rules! detail {
    ($(#[$meta:meta])* $name:ident of $view:ident {
        $($(#[$field_meta:meta])* $field:ident: $type:ty,)+
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub struct $name {
            #[serde(flatten)]
            pub view: $view,
            $($(#[$field_meta])* #[serde(default)] pub $field: $type,)+
        }

        impl From<$view> for $name {
            fn from(view: $view) -> Self {
                Self { view, $($field: Default::default()),+ }
            }
        }

        impl Deref for $name {
            type Target = $view;

            fn deref(&self) -> &$view {
                &self.view
            }
        }
    };
}

detail! {
    PortDetail of PortView {
        description: Option<String>,
        /// Whether what its source checks would drop is only counted.
        monitored: bool,
        group: Option<String>,
        /// The VLAN of its untagged frames, in a network that has VLANs. None on a link.
        vlan: Option<u16>,
        /// The VLANs that it carries tagged.
        vlans: Vec<u16>,
        /// How its hosts must authenticate.
        auth: Vec<Method>,
        sessions: Vec<HostAuth>,
        /// What it may offer to the network: `dhcp`, `router` and `bpdu`.
        trust: Vec<String>,
        limits: Limits,
        /// Whether it has had a host, which keeps it from becoming a link.
        had_host: bool,
        /// Why its role is `blocked`.
        closed: Option<Closed>,
        /// The last report of each reason and sender, newest first.
        recent_drops: Vec<RecentDrop>,
        /// The counts that `drops` leaves out, because an operator has cleared them.
        cleared_drops: BTreeMap<String, u64>,
    }
}

impl PortDetail {
    /// The VLAN of a host's untagged frames, which a RADIUS server may have chosen.
    pub fn vlan_of(&self, mac: Option<MacAddr>) -> Option<u16> {
        let sessions = self.sessions.iter().filter(|it| mac.is_none_or(|mac| mac == it.mac));
        sessions.filter_map(|session| session.vlan).next().or(self.vlan)
    }

    /// Whether hosts here can be in a VLAN.
    pub fn carries(&self, vlan: u16) -> bool {
        self.vlan == Some(vlan)
            || self.vlans.contains(&vlan)
            || self.sessions.iter().any(|session| session.vlan == Some(vlan))
    }
}

detail! {
    HostDetail of HostView {
        vlan: Option<u16>,
        /// Who has authenticated it, and owns its addresses.
        identity: Option<String>,
        /// It has left its port, and its addresses are kept for its owner.
        away: bool,
        /// The description of its port.
        description: Option<String>,
    }
}

detail! {
    LinkDetail of LinkView {
        /// It has passed its checks, and stays closed until an operator approves it.
        waiting: bool,
        /// The switches that may be to blame, while its stealthy probes do not arrive.
        suspects: Vec<SwitchName>,
    }
}

detail! {
    EventDetail of Event {
        /// The source of the frame that it is about.
        #[serde(skip_serializing_if = "Option::is_none")]
        mac: Option<MacAddr>,
        #[serde(skip_serializing_if = "Option::is_none")]
        ip: Option<IpAddr>,
        #[serde(skip_serializing_if = "Option::is_none")]
        vlan: Option<u16>,
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limits {
    /// MAC and IP addresses, in multi-host mode.
    pub addresses: u64,
    /// Floods a second. Zero is no limit.
    pub storm: u64,
    /// Frames a second to the controller.
    pub reports: u64,
}

keywords! {
    #[non_exhaustive]
    AuthState, "a state of authentication" {
        Authenticating = "authenticating",
        Authorised = "authorised",
        Failed = "failed",
    }
}

/// How a host stands at a port with `auth`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HostAuth {
    pub mac: MacAddr,
    pub state: AuthState,
    /// `None` for a host that is in though no server has judged it.
    pub method: Option<Method>,
    /// Until it is authorised, only what its supplicant says: text from the wire.
    pub identity: Option<String>,
    pub vlan: Option<u16>,
    /// Why each method so far has failed.
    pub cause: Option<String>,
}

/// Why a port is closed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "by", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Closed {
    Operator,
    /// It is joined to `peer` outside the network.
    Loop {
        peer: Option<PortId>,
    },
    /// It has misbehaved in link discovery.
    Penalty {
        #[serde(with = "humantime_serde")]
        until: SystemTime,
    },
}

/// The addresses that a frame was sent from, as far as its switch reported them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sender {
    pub mac: Option<MacAddr>,
    pub ip: Option<IpAddr>,
    pub vlan: Option<u16>,
}

/// A drop that a switch has reported. It reports one of each reason every two seconds at most.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecentDrop {
    #[serde(with = "humantime_serde")]
    pub time: SystemTime,
    pub reason: String,
    #[serde(flatten)]
    pub sender: Sender,
    /// The port is monitored, so the frame went on.
    pub let_pass: bool,
}

/// The network at one moment.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    #[serde(with = "humantime_serde")]
    pub time: SystemTime,
    pub ports: Vec<PortDetail>,
    pub links: Vec<LinkDetail>,
    pub hosts: Vec<HostDetail>,
}

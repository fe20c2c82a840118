//! `port_role`, `port_policy` and the meters: what a port is, and what it admits.

use std::net::Ipv4Addr;

use crate::{
    config::{Mode, PortNo},
    pipeline::{Content, Entry, Reason, Slot, mac_bits, mac_from_bits, p4},
    wire::MacAddr,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PortRole {
    /// With the locks that the controller has confirmed, if it has both.
    Edge(Option<(MacAddr, Ipv4Addr)>),
    Link {
        on_tree: bool,
        peer_chassis: MacAddr,
        peer_port: PortNo,
    },
    Vetting,
    Blocked,
}

/// Without a role, a port admits nothing.
pub fn port_role(port: PortNo, role: Option<PortRole>) -> Entry {
    let content = role.map(|role| match role {
        PortRole::Edge(locks) => Content::action(p4::Edge {
            confirmed: locks.is_some().into(),
            mac: locks.map_or(0, |(mac, _)| mac_bits(mac)),
            ipv4: locks.map_or(0, |(_, ip)| ip.to_bits().into()),
        }),
        PortRole::Link { on_tree, peer_chassis, peer_port } => Content::action(p4::Link {
            off_tree: (!on_tree).into(),
            peer_chassis: mac_bits(peer_chassis),
            peer_port: peer_port.into(),
        }),
        PortRole::Vetting => Content::action(p4::Vetting {}),
        PortRole::Blocked => Content::action(p4::Blocked {}),
    });
    (Slot::row(&p4::PORT_ROLE, port.into(), 0), content)
}

/// The role of a port that is closed for a loop.
pub(crate) fn looped_port(port: PortNo) -> Entry {
    (Slot::row(&p4::PORT_ROLE, port.into(), 0), Some(Content::action(p4::Looped {})))
}

/// The port whose role a slot holds.
pub fn role_slot(slot: &Slot) -> Option<PortNo> {
    match slot {
        Slot::Row { table, key, .. } if **table == p4::PORT_ROLE => key[0].try_into().ok(),
        _ => None,
    }
}

/// The roles that outlive a controller: links and blocks.
pub fn read_port_role(slot: &Slot, content: &Content) -> Option<(PortNo, PortRole)> {
    let tagged = content.as_action().map(|p4::TaggedLink { off_tree, peer_chassis, peer_port }| {
        p4::Link { off_tree, peer_chassis, peer_port }
    });
    let role = match tagged.or_else(|| content.as_action()) {
        Some(p4::Link { off_tree, peer_chassis, peer_port }) => PortRole::Link {
            on_tree: off_tree == 0,
            peer_chassis: mac_from_bits(peer_chassis)?,
            peer_port: peer_port.try_into().ok()?,
        },
        None => content.as_action().map(|p4::Blocked {}| PortRole::Blocked)?,
    };
    Some((role_slot(slot)?, role))
}

/// The checks that a port enforces, named by the reason that each would drop for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Enforced(u32);

impl Enforced {
    pub const ALL: Self = Self(u32::MAX);
    pub const NONE: Self = Self(0);

    pub const fn with(self, reason: Reason, on: bool) -> Self {
        self.with_bit(reason as u8, on)
    }

    pub(crate) const fn with_bpdu_guard(self, on: bool) -> Self {
        self.with_bit(p4::REASON_BPDU, on)
    }

    /// Without it, a port believes any tag.
    pub(crate) const fn with_hopping_guard(self, on: bool) -> Self {
        self.with_bit(p4::REASON_VLAN, on)
    }

    const fn with_bit(self, number: u8, on: bool) -> Self {
        let bit = 1 << number;
        Self(if on { self.0 | bit } else { self.0 & !bit })
    }

    pub(super) const fn bits(self) -> u128 {
        self.0 as u128
    }

    /// In monitor mode, the source checks count a frame and let it pass.
    pub(crate) const fn monitoring(self, on: bool) -> Self {
        self.with(Reason::None, self.has(Reason::None) && !on)
    }

    pub const fn has(self, reason: Reason) -> bool {
        self.0 & (1 << reason as u32) != 0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Policy {
    pub mode: Mode,
    pub enforced: Enforced,
    pub trust_dhcp: bool,
    pub trust_router: bool,
    /// It holds as many addresses as it may.
    pub full: bool,
    /// The built-in server, whose ARP goes to the controller.
    pub dhcp_server: Option<Ipv4Addr>,
}

pub(super) fn mode_number(mode: Mode) -> u128 {
    match mode {
        Mode::Open => p4::Mode::Open as u128,
        Mode::Secure => p4::Mode::Secure as u128,
        Mode::MultiHost => p4::Mode::MultiHost as u128,
    }
}

pub fn port_policy(port: PortNo, policy: Option<Policy>) -> Entry {
    let action = policy.map(|policy| p4::Policy {
        mode: mode_number(policy.mode),
        enforced: policy.enforced.bits(),
        trust_dhcp: policy.trust_dhcp.into(),
        trust_router: policy.trust_router.into(),
        full: policy.full.into(),
        dhcp_server: policy.dhcp_server.map_or(0, |ip| ip.to_bits().into()),
    });
    (Slot::row(&p4::PORT_POLICY, port.into(), 0), action.map(Content::action))
}

pub fn read_port_mode(slot: &Slot, content: &Content) -> Option<(PortNo, Mode)> {
    let Slot::Row { key, .. } = slot else { return None };
    let number = (content.as_action().map(|it: p4::Policy| it.mode))
        .or_else(|| content.as_action().map(|it: p4::GatedPolicy| it.mode))?;
    let mode = Mode::ALL.iter().find(|&&mode| mode_number(mode) == number)?;
    Some((key[0].try_into().ok()?, *mode))
}

fn meter(id: u32, port: PortNo, per_second: u32) -> Entry {
    (Slot::Meter { id, port }, Some(Content::Rate { per_second, burst: per_second }))
}

/// Limits new addresses and DHCP.
pub fn host_meter(port: PortNo, per_second: u32) -> Entry {
    meter(p4::HOST_METER, port, per_second)
}

/// Limits answers to the controller's probes.
pub fn answer_meter(port: PortNo, per_second: u32) -> Entry {
    meter(p4::ANSWER_METER, port, per_second)
}

pub fn discovery_meter(port: PortNo, per_second: u32) -> Entry {
    meter(p4::DISCOVERY_METER, port, per_second)
}

/// Limits the frames that an edge port has flooded.
pub(crate) fn storm_meter(port: PortNo, per_second: u32) -> Entry {
    meter(p4::STORM_METER, port, per_second)
}

/// Limits the reports of frames that monitor mode lets pass.
pub(crate) fn witness_meter(port: PortNo, per_second: u32) -> Entry {
    meter(p4::WITNESS_METER, port, per_second)
}

pub(crate) fn eapol_meter(port: PortNo, per_second: u32) -> Entry {
    meter(p4::EAPOL_METER, port, per_second)
}

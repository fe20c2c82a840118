//! Why frames are dropped, and the counters of it.

use super::{
    Reason,
    p4::{DROPS_COUNTER, REASON_BPDU, REASON_STORM, REASON_UNAUTHENTICATED, REASON_VLAN, REASONS},
};
use crate::{
    config::PortNo,
    p4rt::v1::{CounterEntry, Entity, Index, entity::Entity as Kind},
};

impl Reason {
    /// Completes "dropped a frame: …".
    pub const fn explain(self) -> &'static str {
        match self {
            Self::None => "no reason was given",
            Self::Unconfigured => "the port is not in the configuration",
            Self::Blocked => "the port is blocked",
            Self::Vetting => "only discovery frames cross a port while it is vetted",
            Self::RateLimit => "the port sends more to the controller than its meter allows",
            Self::Malformed => "a header is cut short, or is too unusual to check",
            Self::Encapsulation => "its encapsulation would hide the addresses inside",
            Self::ReservedDestination => "a bridge does not forward to its destination",
            Self::MacInvalid => "its source MAC is a group address or zero",
            Self::MacSpoof => "the port is locked to another MAC",
            Self::MacOwned => "the MAC is owned elsewhere",
            Self::IpInvalid => "no host can send this from its source address",
            Self::IpSpoof => "the port is not bound to that IP address",
            Self::IpOwned => "the IP address is owned elsewhere",
            Self::Unbound => "a secure port admits only DHCP until it is bound",
            Self::PortFull => "the port holds as many addresses as it may",
            Self::ArpSender => "the ARP sender's MAC is not the frame's source",
            Self::ArpSpoof => "the port is not bound to the ARP sender's IP address",
            Self::NdLinkLayer => "the link-layer option is not the frame's source",
            Self::NdHidden => "neighbour discovery may not follow an extension header",
            Self::RogueRouter => "the port is not trusted to advertise or redirect routes",
            Self::RogueDhcp => "the port is not trusted to answer DHCP",
            Self::DhcpClient => "the DHCP request speaks for another client",
            Self::LldpChassis => "the LLDP chassis ID is not the frame's source",
            Self::LldpHostPort => "a port that has had a host cannot become a link",
            Self::LldpToken => "its round-trip token is unknown or used",
            Self::SldpToken => "it lacks a current SLDP token",
        }
    }
}

/// Any reason that the switch counts: a [`Reason`], or one that it has no variant for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DropReason {
    Check(Reason),
    Storm,
    Bpdu,
    Vlan,
    Unauthenticated,
}

impl DropReason {
    pub fn all() -> impl Iterator<Item = Self> {
        let checks = Reason::ALL.iter().filter(|&&reason| reason != Reason::None);
        let others = [Self::Storm, Self::Bpdu, Self::Vlan, Self::Unauthenticated];
        checks.map(|&reason| Self::Check(reason)).chain(others)
    }

    pub fn from_number(number: u8) -> Option<Self> {
        Self::all().find(|reason| reason.number() == number)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::all().find(|reason| reason.name() == name)
    }

    const fn number(self) -> u8 {
        match self {
            Self::Check(reason) => reason as u8,
            Self::Storm => REASON_STORM,
            Self::Bpdu => REASON_BPDU,
            Self::Vlan => REASON_VLAN,
            Self::Unauthenticated => REASON_UNAUTHENTICATED,
        }
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Check(reason) => reason.name(),
            Self::Storm => "storm",
            Self::Bpdu => "bpdu",
            Self::Vlan => "vlan",
            Self::Unauthenticated => "unauthenticated",
        }
    }

    pub const fn explain(self) -> &'static str {
        match self {
            Self::Check(reason) => reason.explain(),
            Self::Storm => "the port sends more floods than its storm limit allows",
            Self::Bpdu => "the port is not trusted to send spanning-tree frames",
            Self::Vlan => "the port does not carry that VLAN, or does not take that tag",
            Self::Unauthenticated => "its sender has not been authorised on this port",
        }
    }

    /// The port, reason and count in the answer to one of [`drop_counters`].
    pub fn read_counter(entity: &Entity) -> Option<(PortNo, Self, u64)> {
        let Kind::CounterEntry(entry) = entity.entity.as_ref()? else { return None };
        let index = u32::try_from(entry.index?.index).ok()?;
        let (port, reason) = (index / REASONS, Self::from_number((index % REASONS) as u8)?);
        Some((port.try_into().ok()?, reason, entry.data?.packet_count.try_into().ok()?))
    }
}

/// The requests that read a port's drop counters.
pub fn drop_counters(port: PortNo) -> impl Iterator<Item = Entity> {
    DropReason::all().map(move |reason| {
        let index = i64::from(port) * i64::from(REASONS) + i64::from(reason.number());
        let entry =
            CounterEntry { counter_id: DROPS_COUNTER, index: Some(Index { index }), data: None };
        Entity { entity: Some(Kind::CounterEntry(entry)) }
    })
}

/// `None` for a counter that has no [`Reason`].
pub fn read_drop_counter(entity: &Entity) -> Option<(PortNo, Reason, u64)> {
    match DropReason::read_counter(entity)? {
        (port, DropReason::Check(reason), count) => Some((port, reason, count)),
        _ => None,
    }
}

//! Why frames are dropped, and the counters of it.

use super::{
    Reason,
    p4::{DROPS_COUNTER, REASONS},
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

/// The requests that read a port's drop counters.
pub fn drop_counters(port: PortNo) -> impl Iterator<Item = Entity> {
    Reason::ALL.iter().filter(|&&reason| reason != Reason::None).map(move |&reason| {
        let index = Some(Index { index: i64::from(port) * i64::from(REASONS) + reason as i64 });
        let entry = CounterEntry { counter_id: DROPS_COUNTER, index, data: None };
        Entity { entity: Some(Kind::CounterEntry(entry)) }
    })
}

pub fn read_drop_counter(entity: &Entity) -> Option<(PortNo, Reason, u64)> {
    let Kind::CounterEntry(entry) = entity.entity.as_ref()? else { return None };
    let index = u32::try_from(entry.index?.index).ok()?;
    let reason = Reason::from_number((index % REASONS).into())?;
    Some(((index / REASONS).try_into().ok()?, reason, entry.data?.packet_count.try_into().ok()?))
}

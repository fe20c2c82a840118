//! The rows for an address in its VLAN: who owns it, the route to it, and which ports may use it
//! without owning it.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use super::member;
use crate::{
    config::{CPU_PORT, PortNo},
    pipeline::{
        Content, Entry, Slot, ip_bits, ip_from_bits, mac_bits, mac_from_bits, p4, seat,
        vlan_from_bits,
    },
    wire::{InVlan, MacAddr},
};

/// Where an address belongs, as one switch sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Port(PortNo),
    /// At another switch, or with the network itself.
    Elsewhere,
}

impl Place {
    pub(super) fn number(self) -> u128 {
        match self {
            Self::Port(port) => port.into(),
            Self::Elsewhere => p4::NOWHERE.into(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grant {
    Shared,
    /// Those addresses of the prefix that nobody owns; and for a trusted router, to forward from any.
    Routed,
}

fn local_port(number: u128) -> Option<PortNo> {
    PortNo::try_from(number).ok().filter(|&port| port < CPU_PORT)
}

/// Once it is `announced`, its floods may leave by ports that have never had a host.
pub fn owned_mac(mac: InVlan<MacAddr>, place: Option<Place>, announced: bool) -> Entry {
    let content = place.map(Place::number).map(|port| match announced {
        true => Content::action(p4::AnnouncedAt { port }),
        false => Content::action(p4::MacAt { port }),
    });
    (Slot::in_vlan(&p4::OWNED_MAC, mac_bits(*mac), mac.vlan), content)
}

/// A MAC that the switch holds at one of its own ports.
pub fn read_local_mac(slot: &Slot, content: &Content) -> Option<(PortNo, InVlan<MacAddr>)> {
    let Slot::Row { key, .. } = slot else { return None };
    let port = (content.as_action().map(|p4::MacAt { port }| port))
        .or_else(|| content.as_action().map(|p4::AnnouncedAt { port }| port))?;
    Some((local_port(port)?, vlan_from_bits(key[1]).with(mac_from_bits(key[0])?)))
}

pub fn owned_ip(ip: InVlan<IpAddr>, owner: Option<(Place, Option<MacAddr>)>) -> Entry {
    let action =
        owner.map(|(place, mac)| p4::IpAt { port: place.number(), mac: mac.map_or(0, mac_bits) });
    (Slot::in_vlan(&p4::OWNED_IP, ip_bits(*ip), ip.vlan), action.map(Content::action))
}

/// An IP address that the switch holds at one of its own ports, with its host.
pub fn read_local_ip(slot: &Slot, content: &Content) -> Option<(PortNo, InVlan<MacAddr>, IpAddr)> {
    let (Slot::Row { key, .. }, p4::IpAt { port, mac }) = (slot, content.as_action()?) else {
        return None;
    };
    let mac = vlan_from_bits(key[1]).with(mac_from_bits(mac)?);
    Some((local_port(port)?, mac, ip_from_bits(key[0])?))
}

/// Frames for a MAC with no route are flooded; those routed `Elsewhere` are discarded.
pub fn route(mac: InVlan<MacAddr>, out: Option<Place>) -> Entry {
    let action = out.map(|out| p4::Forward { port: out.number() });
    (Slot::in_vlan(&p4::ROUTE, mac_bits(*mac), mac.vlan), action.map(Content::action))
}

/// Lets the floods of a source that no port owns leave by ports that have never had a host.
pub fn announced(mac: InVlan<MacAddr>, present: bool) -> Entry {
    member(Slot::in_vlan(&p4::ANNOUNCED, mac_bits(*mac), mac.vlan), present)
}

/// Lets a port send from a shared MAC, and name it in ARP and neighbour discovery.
pub fn shared_mac(port: PortNo, mac: InVlan<MacAddr>) -> [Entry; 2] {
    [&p4::SHARED_MAC, &p4::SHARED_CLAIM]
        .map(|table| member(Slot::row(table, seat(mac.vlan, port), mac_bits(*mac)), true))
}

pub fn granted_ip(port: PortNo, prefix: InVlan<IpNet>, grant: Grant) -> Entry {
    let length = 128 - (prefix.max_prefix_len() - prefix.prefix_len());
    let key = [seat(prefix.vlan, port), ip_bits(prefix.network())];
    let content = match grant {
        Grant::Shared => Content::action(p4::Shared {}),
        Grant::Routed => Content::action(p4::Routed {}),
    };
    (Slot::Row { table: &p4::GRANTED_IP, key, prefix: length }, Some(content))
}

/// Lets even a secure port lock to addresses in this prefix.
pub fn autoconfigured_ip(port: PortNo, prefix: InVlan<IpNet>) -> Entry {
    (granted_ip(port, prefix, Grant::Shared).0, Some(Content::action(p4::Autoconfigured {})))
}

/// Lets a port advertise its other addresses from this one.
pub fn advertiser(port: PortNo, ip: InVlan<Ipv6Addr>, present: bool) -> Entry {
    member(Slot::row(&p4::ADVERTISER, seat(ip.vlan, port), ip.to_bits()), present)
}

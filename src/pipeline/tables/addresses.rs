//! Who owns an address, and which ports may use one that they do not own.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use super::member;
use crate::{
    config::{CPU_PORT, PortNo},
    pipeline::{Content, Entry, Slot, ip_bits, ip_from_bits, mac_bits, mac_from_bits, p4},
    wire::MacAddr,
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

fn local_port(number: u128) -> Option<PortNo> {
    PortNo::try_from(number).ok().filter(|&port| port < CPU_PORT)
}

pub fn owned_mac(mac: MacAddr, place: Option<Place>) -> Entry {
    let action = place.map(|place| p4::MacAt { port: place.number() });
    (Slot::row(&p4::OWNED_MAC, mac_bits(mac), 0), action.map(Content::action))
}

/// A MAC that the switch holds at one of its own ports.
pub fn read_local_mac(slot: &Slot, content: &Content) -> Option<(PortNo, MacAddr)> {
    let (Slot::Row { key, .. }, p4::MacAt { port }) = (slot, content.as_action()?) else {
        return None;
    };
    Some((local_port(port)?, mac_from_bits(key[0])?))
}

pub fn owned_ip(ip: IpAddr, owner: Option<(Place, Option<MacAddr>)>) -> Entry {
    let action =
        owner.map(|(place, mac)| p4::IpAt { port: place.number(), mac: mac.map_or(0, mac_bits) });
    (Slot::row(&p4::OWNED_IP, ip_bits(ip), 0), action.map(Content::action))
}

/// An IP address that the switch holds at one of its own ports, with its host.
pub fn read_local_ip(slot: &Slot, content: &Content) -> Option<(PortNo, MacAddr, IpAddr)> {
    let (Slot::Row { key, .. }, p4::IpAt { port, mac }) = (slot, content.as_action()?) else {
        return None;
    };
    Some((local_port(port)?, mac_from_bits(mac)?, ip_from_bits(key[0])?))
}

/// Lets a port send from a shared MAC, and name it in ARP and neighbour discovery.
pub fn shared_mac(port: PortNo, mac: MacAddr) -> [Entry; 2] {
    [&p4::SHARED_MAC, &p4::SHARED_CLAIM]
        .map(|table| member(Slot::row(table, port.into(), mac_bits(mac)), true))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grant {
    Shared,
    /// Those addresses of the prefix that nobody owns; and for a trusted router, to forward from any.
    Routed,
}

pub fn granted_ip(port: PortNo, prefix: IpNet, grant: Grant) -> Entry {
    let length = 128 - (prefix.max_prefix_len() - prefix.prefix_len());
    let key = [port.into(), ip_bits(prefix.network())];
    let content = match grant {
        Grant::Shared => Content::action(p4::Shared {}),
        Grant::Routed => Content::action(p4::Routed {}),
    };
    (Slot::Row { table: &p4::GRANTED_IP, key, prefix: length }, Some(content))
}

/// Lets even a secure port lock to addresses in this prefix.
pub(crate) fn autoconfigured_ip(port: PortNo, prefix: IpNet) -> Entry {
    (granted_ip(port, prefix, Grant::Shared).0, Some(Content::action(p4::Autoconfigured {})))
}

/// Lets a port advertise its other addresses from this one.
pub fn advertiser(port: PortNo, ip: Ipv6Addr, present: bool) -> Entry {
    member(Slot::row(&p4::ADVERTISER, port.into(), ip.to_bits()), present)
}

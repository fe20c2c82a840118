//! The rows of [`scoped`], for a network that has no VLANs.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use super::scoped;
use crate::{
    config::PortNo,
    pipeline::{Content, Entry, Slot, p4},
    wire::{MacAddr, Vlan},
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

pub fn owned_mac(mac: MacAddr, place: Option<Place>) -> Entry {
    scoped::owned_mac(Vlan::NONE.with(mac), place, false)
}

pub fn read_local_mac(slot: &Slot, content: &Content) -> Option<(PortNo, MacAddr)> {
    scoped::read_local_mac(slot, content).map(|(port, mac)| (port, *mac))
}

pub fn owned_ip(ip: IpAddr, owner: Option<(Place, Option<MacAddr>)>) -> Entry {
    scoped::owned_ip(Vlan::NONE.with(ip), owner)
}

pub fn read_local_ip(slot: &Slot, content: &Content) -> Option<(PortNo, MacAddr, IpAddr)> {
    scoped::read_local_ip(slot, content).map(|(port, mac, ip)| (port, *mac, ip))
}

pub fn route(mac: MacAddr, out: Option<Place>) -> Entry {
    scoped::route(Vlan::NONE.with(mac), out)
}

pub fn announced(mac: MacAddr, present: bool) -> Entry {
    scoped::announced(Vlan::NONE.with(mac), present)
}

pub fn shared_mac(port: PortNo, mac: MacAddr) -> [Entry; 2] {
    scoped::shared_mac(port, Vlan::NONE.with(mac))
}

pub fn granted_ip(port: PortNo, prefix: IpNet, grant: Grant) -> Entry {
    scoped::granted_ip(port, Vlan::NONE.with(prefix), grant)
}

pub fn advertiser(port: PortNo, ip: Ipv6Addr, present: bool) -> Entry {
    scoped::advertiser(port, Vlan::NONE.with(ip), present)
}

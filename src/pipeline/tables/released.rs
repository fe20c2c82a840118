//! The rows of [`scoped`] with no VLAN, for programs written against release 0.1.0.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use super::{Grant, Place, scoped};
use crate::{
    config::PortNo,
    pipeline::{Content, Entry, Slot},
    wire::{MacAddr, Vlan},
};

#[deprecated = "use `scoped::owned_mac`"]
pub fn owned_mac(mac: MacAddr, place: Option<Place>) -> Entry {
    scoped::owned_mac(Vlan::NONE.with(mac), place, false)
}

#[deprecated = "use `scoped::read_local_mac`"]
pub fn read_local_mac(slot: &Slot, content: &Content) -> Option<(PortNo, MacAddr)> {
    scoped::read_local_mac(slot, content).map(|(port, mac)| (port, *mac))
}

#[deprecated = "use `scoped::owned_ip`"]
pub fn owned_ip(ip: IpAddr, owner: Option<(Place, Option<MacAddr>)>) -> Entry {
    scoped::owned_ip(Vlan::NONE.with(ip), owner)
}

#[deprecated = "use `scoped::read_local_ip`"]
pub fn read_local_ip(slot: &Slot, content: &Content) -> Option<(PortNo, MacAddr, IpAddr)> {
    scoped::read_local_ip(slot, content).map(|(port, mac, ip)| (port, *mac, ip))
}

#[deprecated = "use `scoped::route`"]
pub fn route(mac: MacAddr, out: Option<Place>) -> Entry {
    scoped::route(Vlan::NONE.with(mac), out)
}

#[deprecated = "use `scoped::announced`"]
pub fn announced(mac: MacAddr, present: bool) -> Entry {
    scoped::announced(Vlan::NONE.with(mac), present)
}

#[deprecated = "use `scoped::shared_mac`"]
pub fn shared_mac(port: PortNo, mac: MacAddr) -> [Entry; 2] {
    scoped::shared_mac(port, Vlan::NONE.with(mac))
}

#[deprecated = "use `scoped::granted_ip`"]
pub fn granted_ip(port: PortNo, prefix: IpNet, grant: Grant) -> Entry {
    scoped::granted_ip(port, Vlan::NONE.with(prefix), grant)
}

#[deprecated = "use `scoped::advertiser`"]
pub fn advertiser(port: PortNo, ip: Ipv6Addr, present: bool) -> Entry {
    scoped::advertiser(port, Vlan::NONE.with(ip), present)
}

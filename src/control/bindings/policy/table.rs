//! The bindings themselves. Anyone may read them; only the policy can change them.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use crate::{
    config::{Config, PortId},
    control::{
        bindings::{Address, Source, Station},
        fabric::chassis,
    },
    pipeline::CONTROLLER_MAC,
    wire::{MacAddr, nd},
};

#[derive(Default)]
pub struct Table {
    stations: BTreeMap<MacAddr, Station>,
    addresses: BTreeMap<IpAddr, Address>,
    by_port: BTreeMap<PortId, (BTreeSet<MacAddr>, BTreeSet<IpAddr>)>,
    /// Addresses of the network itself, and shared ones, which no port can own.
    reserved_macs: BTreeSet<MacAddr>,
    reserved_ips: BTreeSet<IpAddr>,
}

impl Table {
    pub fn stations(&self) -> &BTreeMap<MacAddr, Station> {
        &self.stations
    }

    pub fn addresses(&self) -> &BTreeMap<IpAddr, Address> {
        &self.addresses
    }

    pub fn station(&self, mac: MacAddr) -> Option<&Station> {
        self.stations.get(&mac)
    }

    pub fn address(&self, ip: IpAddr) -> Option<&Address> {
        self.addresses.get(&ip)
    }

    pub fn is_reserved_mac(&self, mac: MacAddr) -> bool {
        self.reserved_macs.contains(&mac)
    }

    pub fn is_reserved_ip(&self, ip: IpAddr) -> bool {
        self.reserved_ips.contains(&ip)
    }

    /// Whether it is neither a host's nor the network's own.
    pub fn is_unused_mac(&self, mac: MacAddr) -> bool {
        self.station(mac).is_none() && !self.is_reserved_mac(mac)
    }

    /// Every MAC that has entries in the switches.
    pub fn known_macs(&self) -> impl Iterator<Item = MacAddr> {
        self.stations.keys().chain(&self.reserved_macs).copied()
    }

    pub fn known_ips(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.keys().chain(&self.reserved_ips).copied()
    }

    pub fn macs_at(&self, port: &PortId) -> Vec<MacAddr> {
        self.by_port.get(port).iter().flat_map(|(macs, _)| macs).copied().collect()
    }

    pub fn addresses_at(&self, port: &PortId) -> impl Iterator<Item = (IpAddr, &Address)> {
        let ips = self.by_port.get(port).into_iter().flat_map(|(_, ips)| ips);
        ips.filter_map(|ip| Some((*ip, self.addresses.get(ip)?)))
    }

    /// Those of a port's addresses that `keep` picks, IPv4 first.
    pub fn ips_at(&self, port: &PortId, keep: impl Fn(IpAddr, &Address) -> bool) -> Vec<IpAddr> {
        let kept = self.addresses_at(port).filter(|(ip, address)| keep(*ip, address));
        kept.map(|(ip, _)| ip).collect()
    }

    pub fn ips_of(&self, mac: MacAddr) -> Vec<IpAddr> {
        let ips = |station: &Station| self.ips_at(&station.port, |_, ip| ip.mac == Some(mac));
        self.station(mac).map(ips).unwrap_or_default()
    }

    pub fn count_at(&self, port: &PortId) -> usize {
        self.by_port.get(port).map_or(0, |(macs, ips)| macs.len() + ips.len())
    }

    /// The MAC that a single-host port is locked to.
    pub fn station_at(&self, port: &PortId) -> Option<MacAddr> {
        let sources = self.macs_at(port).into_iter().filter_map(|mac| {
            Some((self.station(mac)?.source, mac)).filter(|(source, _)| *source != Source::Shared)
        });
        sources.min_by_key(|&(source, _)| Reverse(source)).map(|(_, mac)| mac)
    }

    pub(super) fn reserve(&mut self, config: &Config) {
        self.reserved_macs = (config.switches.keys().map(chassis))
            .chain(config.shared.iter().filter_map(|shared| shared.mac))
            .chain([CONTROLLER_MAC])
            .collect();
        self.reserved_ips = (config.shared.iter().flat_map(|shared| shared.ips.clone()))
            .chain(config.dhcp.iter().map(|dhcp| dhcp.server.into()))
            .chain([nd::link_local(CONTROLLER_MAC).into()])
            .collect();
    }

    /// Returns the binding that it replaces.
    pub(super) fn put_station(&mut self, mac: MacAddr, new: Option<Station>) -> Option<Station> {
        let old = self.stations.remove(&mac);
        if let Some(old) = &old {
            self.by_port.entry(old.port.clone()).or_default().0.remove(&mac);
        }
        if let Some(new) = new {
            self.by_port.entry(new.port.clone()).or_default().0.insert(mac);
            self.stations.insert(mac, new);
        }
        old
    }

    /// Returns the binding that it replaces.
    pub(super) fn put_address(&mut self, ip: IpAddr, new: Option<Address>) -> Option<Address> {
        let old = self.addresses.remove(&ip);
        if let Some(old) = &old {
            self.by_port.entry(old.port.clone()).or_default().1.remove(&ip);
        }
        if let Some(new) = new {
            self.by_port.entry(new.port.clone()).or_default().1.insert(ip);
            self.addresses.insert(ip, new);
        }
        old
    }
}

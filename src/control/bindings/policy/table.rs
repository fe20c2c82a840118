//! The bindings themselves. Anyone may read them; only the policy can change them.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use crate::{
    config::{PortId, Vlans},
    control::bindings::{Address, Ip, Mac, Reservation, Source, Station},
    pipeline::CONTROLLER_MAC,
    wire::{InVlan, MacAddr, Vlan, nd},
};

#[derive(Default)]
pub struct Table {
    stations: BTreeMap<Mac, Station>,
    addresses: BTreeMap<Ip, Address>,
    by_port: BTreeMap<PortId, (BTreeSet<Mac>, BTreeSet<Ip>)>,
    /// Addresses of the network itself, and shared ones, which no port can own. One that is in no
    /// VLAN is reserved in all.
    reserved_macs: BTreeSet<Mac>,
    reserved_ips: BTreeSet<Ip>,
    /// What is kept for authenticated hosts that are away.
    reservations: BTreeMap<Mac, Reservation>,
    kept_ips: BTreeMap<Ip, Mac>,
}

fn is_in<A: Copy + Ord>(set: &BTreeSet<InVlan<A>>, address: InVlan<A>) -> bool {
    set.contains(&address) || set.contains(&Vlan::NONE.with(*address))
}

fn in_any_vlan<A: Copy>(address: A) -> std::ops::RangeInclusive<InVlan<A>> {
    Vlan::NONE.with(address)..=Vlan::LAST.with(address)
}

impl Table {
    pub fn stations(&self) -> &BTreeMap<Mac, Station> {
        &self.stations
    }

    pub fn addresses(&self) -> &BTreeMap<Ip, Address> {
        &self.addresses
    }

    pub fn station(&self, mac: Mac) -> Option<&Station> {
        self.stations.get(&mac)
    }

    pub fn address(&self, ip: Ip) -> Option<&Address> {
        self.addresses.get(&ip)
    }

    pub fn reservations(&self) -> &BTreeMap<Mac, Reservation> {
        &self.reservations
    }

    /// The absent host that an address is kept for.
    pub fn kept_for(&self, ip: Ip) -> Option<Mac> {
        self.kept_ips.get(&ip).copied()
    }

    /// Whether it is the network's own, or shared.
    pub fn is_networks_mac(&self, mac: Mac) -> bool {
        mac.is_of_switch() || is_in(&self.reserved_macs, mac)
    }

    pub fn is_networks_ip(&self, ip: Ip) -> bool {
        is_in(&self.reserved_ips, ip)
    }

    /// Whether it is that, or is kept for a host that is away.
    pub fn is_reserved_mac(&self, mac: Mac) -> bool {
        self.is_networks_mac(mac) || self.reservations.contains_key(&mac)
    }

    pub fn is_reserved_ip(&self, ip: Ip) -> bool {
        self.is_networks_ip(ip) || self.kept_ips.contains_key(&ip)
    }

    /// The hosts that have this MAC, in whatever VLAN.
    pub fn stations_with(&self, mac: MacAddr) -> impl Iterator<Item = &Station> {
        self.stations.range(in_any_vlan(mac)).map(|(_, station)| station)
    }

    /// Whether it is neither a host's nor reserved, in any VLAN.
    pub fn is_unused_mac(&self, mac: MacAddr) -> bool {
        !mac.is_of_switch()
            && self.stations_with(mac).next().is_none()
            && self.reserved_macs.range(in_any_vlan(mac)).next().is_none()
            && self.reservations.range(in_any_vlan(mac)).next().is_none()
    }

    pub fn is_unused_ip(&self, ip: IpAddr) -> bool {
        self.addresses.range(in_any_vlan(ip)).next().is_none()
            && self.reserved_ips.range(in_any_vlan(ip)).next().is_none()
            && self.kept_ips.range(in_any_vlan(ip)).next().is_none()
    }

    /// Every MAC that has entries in the switches.
    pub fn known_macs(&self) -> impl Iterator<Item = Mac> {
        self.stations.keys().chain(&self.reserved_macs).chain(self.reservations.keys()).copied()
    }

    pub fn known_ips(&self) -> impl Iterator<Item = Ip> {
        self.addresses.keys().chain(&self.reserved_ips).chain(self.kept_ips.keys()).copied()
    }

    /// Whether the switches need a row to know that no port may have it.
    pub fn has_reserving_row_for_mac(&self, mac: Mac) -> bool {
        self.reserved_macs.contains(&mac) || self.reservations.contains_key(&mac)
    }

    pub fn has_reserving_row_for_ip(&self, ip: Ip) -> bool {
        self.reserved_ips.contains(&ip) || self.kept_ips.contains_key(&ip)
    }

    pub fn macs_at(&self, port: &PortId) -> Vec<Mac> {
        self.by_port.get(port).iter().flat_map(|(macs, _)| macs).copied().collect()
    }

    pub fn addresses_at(&self, port: &PortId) -> impl Iterator<Item = (Ip, &Address)> {
        let ips = self.by_port.get(port).into_iter().flat_map(|(_, ips)| ips);
        ips.filter_map(|ip| Some((*ip, self.addresses.get(ip)?)))
    }

    /// Those of a port's addresses that `keep` picks, IPv4 first.
    pub fn ips_at(&self, port: &PortId, keep: impl Fn(Ip, &Address) -> bool) -> Vec<Ip> {
        let kept = self.addresses_at(port).filter(|(ip, address)| keep(*ip, address));
        kept.map(|(ip, _)| ip).collect()
    }

    pub fn ips_of(&self, mac: Mac) -> Vec<Ip> {
        let ips = |station: &Station| self.ips_at(&station.port, |ip, it| it.host(ip) == Some(mac));
        self.station(mac).map(ips).unwrap_or_default()
    }

    pub fn count_at(&self, port: &PortId) -> usize {
        self.by_port.get(port).map_or(0, |(macs, ips)| macs.len() + ips.len())
    }

    /// The MAC that a single-host port is locked to.
    pub fn station_at(&self, port: &PortId) -> Option<Mac> {
        let sources = self.macs_at(port).into_iter().filter_map(|mac| {
            Some((self.station(mac)?.source, mac)).filter(|(source, _)| *source != Source::Shared)
        });
        sources.min_by_key(|&(source, _)| Reverse(source)).map(|(_, mac)| mac)
    }

    pub(super) fn reserve(&mut self, vlans: &Vlans) {
        self.reserved_macs = [Vlan::NONE.with(CONTROLLER_MAC)].into();
        self.reserved_ips = [Vlan::NONE.with(nd::link_local(CONTROLLER_MAC).into())].into();
        for (vlan, declared) in vlans.iter() {
            for shared in &declared.shared {
                self.reserved_macs.extend(shared.mac.map(|mac| vlan.with(mac)));
                self.reserved_ips.extend(shared.ips.iter().map(|&ip| vlan.with(ip)));
            }
            self.reserved_ips.extend(declared.dhcp.iter().map(|it| vlan.with(it.server.into())));
        }
    }

    /// Returns the reservation that it replaces.
    pub(super) fn put_reservation(
        &mut self,
        mac: Mac,
        new: Option<Reservation>,
    ) -> Option<Reservation> {
        let old = self.reservations.remove(&mac);
        for &ip in old.iter().flat_map(|old| old.addresses.keys()) {
            self.kept_ips.remove(&mac.vlan.with(ip));
        }
        if let Some(new) = new {
            self.kept_ips.extend(new.addresses.keys().map(|&ip| (mac.vlan.with(ip), mac)));
            self.reservations.insert(mac, new);
        }
        old
    }

    /// Returns the binding that it replaces.
    pub(super) fn put_station(&mut self, mac: Mac, new: Option<Station>) -> Option<Station> {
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
    pub(super) fn put_address(&mut self, ip: Ip, new: Option<Address>) -> Option<Address> {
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

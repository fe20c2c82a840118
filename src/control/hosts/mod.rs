//! Which port owns each MAC and IP address.

mod ageing;
mod declared;
mod learning;
mod moves;
mod probing;
mod program;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::SystemTime,
};

use serde::{Deserialize, Serialize};

pub use moves::Claimed;

use super::api::Origin;
use crate::{config::PortId, wire::MacAddr};

/// Where a binding came from, the weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Learned,
    Dhcp,
    /// By `secap bind`.
    Bound,
    /// In the configuration.
    Declared,
    /// A virtual router's MAC, at the port that used it last.
    Shared,
}

impl Source {
    pub fn origin(self) -> Origin {
        match self {
            Self::Learned => Origin::Learned,
            Self::Dhcp => Origin::Dhcp,
            Self::Bound | Self::Declared => Origin::Static,
            Self::Shared => Origin::Shared,
        }
    }

    /// Whether only an operator can move it.
    pub fn is_static(self) -> bool {
        self >= Self::Bound
    }
}

/// A MAC's binding.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Station {
    pub port: PortId,
    pub source: Source,
    /// The name it gave to DHCP.
    pub name: Option<String>,
    /// It released its last IP address, or lost it by its silence. A host that merely has none
    /// cannot be asked whether it is still there, and is taken to be.
    #[serde(default)]
    pub lapsed: bool,
}

impl Station {
    pub fn new(port: &PortId, source: Source) -> Self {
        Self { port: port.clone(), source, name: None, lapsed: false }
    }
}

/// An IP address's binding.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Address {
    pub port: PortId,
    /// `None` for one that is declared for the port, whichever host is there.
    pub mac: Option<MacAddr>,
    pub source: Source,
    /// The end of its lease.
    #[serde(with = "humantime_serde")]
    pub expires: Option<SystemTime>,
    /// The VLAN tags that it was seen under, which a probe must carry.
    pub tags: Vec<u8>,
}

impl Address {
    pub fn new(port: &PortId, mac: Option<MacAddr>, source: Source) -> Self {
        Self { port: port.clone(), mac, source, expires: None, tags: Vec::new() }
    }
}

#[derive(Default)]
pub struct Hosts {
    stations: BTreeMap<MacAddr, Station>,
    addresses: BTreeMap<IpAddr, Address>,
    by_port: BTreeMap<PortId, (BTreeSet<MacAddr>, BTreeSet<IpAddr>)>,
    /// Addresses of the network itself, and shared ones, which no port can own.
    reserved_macs: BTreeSet<MacAddr>,
    reserved_ips: BTreeSet<IpAddr>,
    /// New stations that not every switch knows yet, with their first broadcasts.
    unannounced: BTreeMap<MacAddr, Vec<Vec<u8>>>,
    /// Addresses that are being asked after, with the probes sent so far.
    doubted: BTreeMap<IpAddr, u32>,
    claims: BTreeMap<Claimed, moves::Claim>,
    /// The port whose last claim to a MAC was taken for an echo.
    echoes: BTreeMap<MacAddr, PortId>,
    /// Where each host that has just moved came from, and until when the move can be undone.
    probation: BTreeMap<MacAddr, (PortId, SystemTime)>,
    changed: Changed,
}

#[derive(Default)]
struct Changed {
    macs: BTreeSet<MacAddr>,
    ips: BTreeSet<IpAddr>,
    /// Each port that gained or lost an address, with the address if it is an IP one.
    ports: BTreeSet<(PortId, Option<IpAddr>)>,
}

impl Hosts {
    pub fn stations(&self) -> &BTreeMap<MacAddr, Station> {
        &self.stations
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

    /// Whether some port could own it.
    pub fn is_assignable(&self, ip: IpAddr) -> bool {
        let unusable = match ip {
            IpAddr::V4(ip) => ip.octets()[0] == 0 || ip.is_broadcast(),
            IpAddr::V6(ip) => ip.to_bits() >> 48 == 0,
        };
        !(unusable || ip.is_multicast() || ip.is_loopback() || self.is_reserved_ip(ip))
    }

    pub fn macs_at(&self, port: &PortId) -> Vec<MacAddr> {
        self.by_port.get(port).iter().flat_map(|(macs, _)| macs).copied().collect()
    }

    pub fn addresses_at(&self, port: &PortId) -> impl Iterator<Item = (IpAddr, &Address)> {
        let ips = self.by_port.get(port).into_iter().flat_map(|(_, ips)| ips);
        ips.filter_map(|ip| Some((*ip, self.addresses.get(ip)?)))
    }

    /// Those of a port's addresses that `keep` picks.
    pub fn ips_at(&self, port: &PortId, keep: impl Fn(IpAddr, &Address) -> bool) -> Vec<IpAddr> {
        self.addresses_at(port)
            .filter(|(ip, address)| keep(*ip, address))
            .map(|(ip, _)| ip)
            .collect()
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
        sources.min_by_key(|&(source, _)| std::cmp::Reverse(source)).map(|(_, mac)| mac)
    }

    /// The addresses that take up a single-host port's locks.
    pub fn locked_ips(&self, port: &PortId) -> Vec<IpAddr> {
        self.ips_at(port, |_, address| address.mac.is_some())
    }

    pub fn put_station(&mut self, mac: MacAddr, station: Option<Station>) {
        if self.station(mac) == station.as_ref() {
            return;
        }
        if let Some(old) = self.stations.remove(&mac) {
            self.by_port.entry(old.port.clone()).or_default().0.remove(&mac);
            self.changed.ports.insert((old.port, None));
        }
        if let Some(station) = station {
            self.by_port.entry(station.port.clone()).or_default().0.insert(mac);
            self.changed.ports.insert((station.port.clone(), None));
            self.stations.insert(mac, station);
        } else {
            self.unannounced.remove(&mac);
            self.probation.remove(&mac);
        }
        self.echoes.remove(&mac);
        self.changed.macs.insert(mac);
    }

    pub fn put_address(&mut self, ip: IpAddr, address: Option<Address>) {
        if self.address(ip) == address.as_ref() {
            return;
        }
        if let Some(old) = self.addresses.remove(&ip) {
            self.by_port.entry(old.port.clone()).or_default().1.remove(&ip);
            self.changed.ports.insert((old.port, Some(ip)));
        }
        if let Some(address) = address {
            self.by_port.entry(address.port.clone()).or_default().1.insert(ip);
            self.changed.ports.insert((address.port.clone(), Some(ip)));
            address.mac.into_iter().for_each(|mac| self.set_lapsed(mac, false));
            self.addresses.insert(ip, address);
        }
        self.doubted.remove(&ip);
        self.changed.ips.insert(ip);
    }

    /// A host has released an address, or lost one by its silence. If that was its last, it lapses.
    pub fn lapse(&mut self, mac: MacAddr) {
        self.set_lapsed(mac, self.ips_of(mac).is_empty());
    }

    fn set_lapsed(&mut self, mac: MacAddr, lapsed: bool) {
        if let Some(station) = self.stations.get_mut(&mac).filter(|it| it.lapsed != lapsed) {
            station.lapsed = lapsed;
            self.changed.macs.insert(mac);
        }
    }

    /// Removes a station with its addresses.
    pub fn remove_station(&mut self, mac: MacAddr) {
        for ip in self.ips_of(mac) {
            self.put_address(ip, None);
        }
        self.put_station(mac, None);
    }

    /// Removes the bindings at a port whose source `revoke` picks.
    pub fn clear_port(&mut self, port: &PortId, revoke: impl Fn(Source) -> bool) {
        for ip in self.ips_at(port, |_, address| revoke(address.source)) {
            self.put_address(ip, None);
        }
        for mac in self.macs_at(port) {
            if self.station(mac).is_some_and(|station| revoke(station.source)) {
                self.remove_station(mac);
            }
        }
    }

    /// Has a station's entries derived again.
    pub fn touch_station(&mut self, mac: MacAddr) {
        self.changed.macs.insert(mac);
    }

    /// Has every entry derived again, as for a new switch or a port's new mode.
    pub fn touch_all(&mut self) {
        self.changed.macs.extend(self.stations.keys().chain(&self.reserved_macs));
        self.changed.ips.extend(self.addresses.keys().chain(&self.reserved_ips));
    }
}

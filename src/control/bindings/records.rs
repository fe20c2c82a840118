//! A binding, as it is held and stored.

use std::{collections::BTreeMap, net::IpAddr, time::SystemTime};

use serde::{Deserialize, Serialize};

use super::{Bindings, Change, Grounds, Ip, Mac};
use crate::{
    config::PortId,
    control::{
        api::{Origin, Refusal},
        net::Net,
        store::Store,
    },
    wire::MacAddr,
};

const STATION_RECORD: &str = "station";
const ADDRESS_RECORD: &str = "address";
const RESERVATION_RECORD: &str = "reservation";

/// Where a binding came from, the weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Learned,
    Dhcp,
    /// By the RADIUS server.
    Assigned,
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
            Self::Assigned | Self::Bound | Self::Declared => Origin::Static,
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
    /// The identities that have authenticated it by 802.1X, the latest last. Only they can move it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub owners: Vec<String>,
}

impl Station {
    pub fn new(port: &PortId, source: Source) -> Self {
        Self { port: port.clone(), source, name: None, lapsed: false, owners: Vec::new() }
    }
}

/// An IP address's binding.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Address {
    pub port: PortId,
    /// `None` for one that is declared for the port, or leased to a client behind its relay.
    pub mac: Option<MacAddr>,
    pub source: Source,
    /// The end of its lease.
    #[serde(with = "humantime_serde")]
    pub expires: Option<SystemTime>,
    /// The VLAN tags that it was seen under, which a probe must carry.
    pub tags: Vec<u8>,
    /// The DHCP client that has the lease: its MAC, then its client ID.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client: Option<Vec<u8>>,
}

impl Address {
    pub fn new(port: &PortId, mac: Option<MacAddr>, source: Source) -> Self {
        Self { port: port.clone(), mac, source, expires: None, tags: Vec::new(), client: None }
    }

    /// Its host, which is in the same VLAN as the address `ip` that this binds.
    pub fn host(&self, ip: Ip) -> Option<Mac> {
        self.mac.map(|mac| ip.vlan.with(mac))
    }

    /// Whether it is this DHCP client's. One that no known client leased is any of its host's.
    pub fn is_held_by(&self, client: &[u8]) -> bool {
        match &self.client {
            Some(holder) => holder == client,
            None => self.mac.is_some_and(|mac| client.starts_with(&mac.0)),
        }
    }
}

/// The bindings of an authenticated host that is away, as they were at its last port.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Reservation {
    pub station: Station,
    pub addresses: BTreeMap<IpAddr, Address>,
    #[serde(with = "humantime_serde")]
    pub until: SystemTime,
}

pub type Stored = (BTreeMap<Mac, Station>, BTreeMap<Ip, Address>);

pub fn stored_bindings(store: &Store) -> Result<Stored, Refusal> {
    let stations = store.read(STATION_RECORD)?.into_iter().collect();
    Ok((stations, store.read(ADDRESS_RECORD)?.into_iter().collect()))
}

impl Bindings {
    /// A record that the policy refuses is left in the store: its switch may come back.
    pub fn restore(&mut self, net: &mut Net) -> Result<(), Refusal> {
        let (stations, addresses) = stored_bindings(&net.env.store)?;
        for (mac, station) in stations {
            let id = station.port.clone();
            self.decide_one(net, &id, Grounds::Store, Change::GainMac(mac, station));
        }
        for (ip, address) in addresses {
            let id = address.port.clone();
            if address.host(ip).is_none_or(|mac| self.table.station(mac).is_some()) {
                self.decide_one(net, &id, Grounds::Store, Change::GainIp(ip, address));
            }
        }
        for (mac, kept) in net.env.store.read::<Mac, Reservation>(RESERVATION_RECORD)? {
            let id = kept.station.port.clone();
            self.decide_one(net, &id, Grounds::Store, Change::Keep(mac, Some(kept)));
        }
        Ok(())
    }

    pub(super) fn save_station(&self, store: &mut Store, mac: Mac) {
        let station = self.table.station(mac).filter(|at| at.source != Source::Declared);
        store.save(STATION_RECORD, &mac, station);
        store.save(RESERVATION_RECORD, &mac, self.table.reservations().get(&mac));
    }

    pub(super) fn save_address(&self, store: &mut Store, ip: Ip) {
        let address = self.table.address(ip).filter(|at| at.source != Source::Declared);
        store.save(ADDRESS_RECORD, &ip, address);
    }
}

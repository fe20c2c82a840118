//! Which port owns each MAC and IP address, and why. Every gain, move and loss is put to
//! [`Bindings::decide`], which holds the whole policy. The other files gather the evidence.

mod ageing;
mod declared;
mod identity;
mod learning;
mod moves;
mod operator;
mod policy;
mod probing;
mod program;
mod records;
mod replacing;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::SystemTime,
};

pub use self::{
    policy::{Change, Conflict, Ending, Grounds, Table},
    probing::arp_probe,
    records::{Address, Reservation, Source, Station, stored_bindings},
};
use crate::{
    config::{PortId, SwitchName},
    control::{bucket::Bucket, net::Net, timers::Timers},
    pipeline::Slot,
    wire::{InVlan, MacAddr},
};

/// Every address is bound within its VLAN.
pub type Mac = InVlan<MacAddr>;
pub type Ip = InVlan<IpAddr>;

#[derive(Default)]
pub struct Bindings {
    table: Table,
    /// What each port may still replace.
    churn: BTreeMap<PortId, Bucket>,
    /// How often each host may still move within its group.
    roaming: BTreeMap<Mac, Bucket>,
    replacements: BTreeMap<PortId, replacing::Replacement>,
    /// The rows that let a host's group use its addresses, and its port advertise from them.
    lent: BTreeMap<moves::Claimed, Vec<(SwitchName, Slot)>>,
    /// New stations that not every switch knows yet, with their first broadcasts.
    unannounced: BTreeMap<Mac, Vec<Vec<u8>>>,
    /// What fresh ports have reported that may be a new cable's doing.
    doubtful_reports: BTreeMap<PortId, Vec<learning::Sighting>>,
    /// Hosts that have come to a port where the RADIUS server may have given them addresses.
    arrivals: BTreeSet<Mac>,
    /// Addresses that are being asked after, with the probes sent so far.
    doubted: BTreeMap<Ip, u32>,
    moves: moves::Moves,
    probes: probing::Outstanding,
    /// Each switch's entries for routers' prefixes and shared addresses.
    grants: BTreeMap<SwitchName, BTreeSet<Slot>>,
    /// Addresses whose entries are to be derived again.
    stale_macs: BTreeSet<Mac>,
    stale_ips: BTreeSet<Ip>,
    timers: Timers<Timer>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Address(Ip),
    Station(Mac),
    Claim(moves::Claimed),
    Replacement(PortId),
    Reservation(Mac),
    DoubtfulReports(PortId),
}

impl Bindings {
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Whether a multi-host port holds as many addresses as it may.
    pub fn is_full(&self, net: &Net, id: &PortId) -> bool {
        !net.is_single_host(id) && self.is_at_limit(net, id)
    }

    fn is_at_limit(&self, net: &Net, id: &PortId) -> bool {
        self.table.count_at(id) >= net.max_addresses(id)
    }

    /// The addresses that take up a single-host port's locks.
    pub fn locked_ips(&self, net: &Net, id: &PortId) -> Vec<Ip> {
        self.table.ips_at(id, |ip, at| at.mac.is_some() && !declared::is_routed(net, id, ip))
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next()
    }

    pub fn run_timers(&mut self, net: &mut Net) {
        while let Some(timer) = self.timers.pop(net.env.now) {
            match timer {
                Timer::Address(ip) => self.age_address(net, ip),
                Timer::Station(mac) => self.age_station(net, mac),
                Timer::Claim(claimed) => self.pursue_claim(net, claimed),
                Timer::Replacement(id) => self.pursue_replacement(net, &id),
                Timer::Reservation(mac) => self.expire_reservation(net, mac),
                Timer::DoubtfulReports(id) => self.believe_reports(net, &id),
            }
        }
    }
}

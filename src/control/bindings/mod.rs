//! Which port owns each MAC and IP address, and why. Every gain, move and loss is put to
//! [`Bindings::decide`], which holds the whole policy. The other files gather the evidence.

mod ageing;
mod declared;
mod learning;
mod moves;
mod operator;
mod policy;
mod probing;
mod program;
mod records;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::SystemTime,
};

pub use self::{
    policy::{Change, Ending, Grounds, Table},
    records::{Address, Source, Station},
};
use crate::{
    config::{PortId, SwitchName},
    control::{bucket::Bucket, net::Net, timers::Timers},
    pipeline::Slot,
    wire::MacAddr,
};

#[derive(Default)]
pub struct Bindings {
    table: Table,
    /// What each port may still replace.
    churn: BTreeMap<PortId, Bucket>,
    /// New stations that not every switch knows yet, with their first broadcasts.
    unannounced: BTreeMap<MacAddr, Vec<Vec<u8>>>,
    /// Addresses that are being asked after, with the probes sent so far.
    doubted: BTreeMap<IpAddr, u32>,
    moves: moves::Moves,
    probes: probing::Outstanding,
    /// Each switch's entries for routers' prefixes and shared addresses.
    grants: BTreeMap<SwitchName, BTreeSet<Slot>>,
    /// Addresses whose entries are to be derived again.
    stale_macs: BTreeSet<MacAddr>,
    stale_ips: BTreeSet<IpAddr>,
    timers: Timers<Timer>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Address(IpAddr),
    Station(MacAddr),
    Claim(moves::Claimed),
}

impl Bindings {
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Whether a multi-host port holds as many addresses as it may.
    pub fn is_full(&self, net: &Net, id: &PortId) -> bool {
        let config = &net.env.config;
        let limit = config.ports.get(id).and_then(|declared| declared.max_addresses);
        !net.is_single_host(id)
            && self.table.count_at(id) >= limit.unwrap_or(config.hosts.max_addresses)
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
            }
        }
    }
}

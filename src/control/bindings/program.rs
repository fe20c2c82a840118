//! The entries and locks that follow from the bindings.

use std::{
    collections::BTreeSet,
    mem,
    net::{IpAddr, Ipv4Addr},
};

use super::{Bindings, Ip, Mac, Timer, moves::Claimed};
use crate::{
    config::{Mode, PortId, SwitchName},
    control::net::Net,
    pipeline::{
        Entry, Registers,
        tables::{Grant, Place, scoped},
    },
};

fn place(port: &PortId, seen_from: &SwitchName) -> Place {
    if port.switch == *seen_from { Place::Port(port.number) } else { Place::Elsewhere }
}

impl Bindings {
    /// The locks that a port's registers should hold.
    pub fn locks(&self, net: &Net, id: &PortId) -> Registers {
        let history = net.ports.has_had_host(id);
        if net.mode(id) == Mode::MultiHost {
            return Registers::locks(None, &[], history);
        }
        let ips: Vec<_> = self.locked_ips(net, id).iter().map(|ip| **ip).collect();
        Registers::locks(self.table.station_at(id).map(|mac| *mac), &ips, history)
    }

    /// A single-host port's MAC and IPv4 address, if it has both in one VLAN.
    pub fn confirmed(&self, net: &Net, id: &PortId) -> Option<(Mac, Ipv4Addr)> {
        let lock = (net.mode(id) != Mode::MultiHost).then(|| self.table.station_at(id))??;
        let ip = *self.locked_ips(net, id).first()?;
        let mac = ip.vlan.with(*lock);
        match *ip {
            IpAddr::V4(ip) if self.table.station(mac)?.port == *id => Some((mac, ip)),
            _ => None,
        }
    }

    pub(super) fn mark_all_stale(&mut self) {
        self.stale_macs.extend(self.table.known_macs());
        self.stale_ips.extend(self.table.known_ips());
    }

    /// Stores what has changed and derives its entries. Returns the MACs among it.
    pub fn program(&mut self, net: &mut Net) -> BTreeSet<Mac> {
        let (macs, ips) = (mem::take(&mut self.stale_macs), mem::take(&mut self.stale_ips));
        if !macs.is_empty() || !ips.is_empty() {
            let switches: Vec<_> = net.fabric.names().collect();
            macs.iter().for_each(|&mac| self.program_station(net, mac, &switches));
            ips.iter().for_each(|&ip| self.program_address(net, ip, &switches));
        }
        macs
    }

    fn program_station(&mut self, net: &mut Net, mac: Mac, switches: &[SwitchName]) {
        self.save_station(&mut net.env.store, mac);
        self.schedule_reservation(mac);
        let port = self.table.station(mac).map(|station| &station.port);
        let reserved = self.table.has_reserving_row_for_mac(mac).then_some(Place::Elsewhere);
        let announced = !self.unannounced.contains_key(&mac);
        match port {
            Some(_) => {
                self.timers.set(Timer::Station(mac), net.env.after(net.env.config.hosts.ageing));
            }
            None => self.timers.cancel(&Timer::Station(mac)),
        }
        for name in switches {
            let owner = port.map(|port| place(port, name)).or(reserved);
            net.fabric.intend(name, [scoped::owned_mac(mac, owner, announced)]);
        }
        let group =
            port.filter(|_| reserved.is_none()).map(|id| group_of(net, id)).unwrap_or_default();
        let rows =
            group.iter().flat_map(|id| scoped::shared_mac(id.number, mac).map(|row| (id, row)));
        self.lend(net, Claimed::Mac(mac), rows.collect());
    }

    fn program_address(&mut self, net: &mut Net, ip: Ip, switches: &[SwitchName]) {
        self.save_address(&mut net.env.store, ip);
        self.schedule_ageing(net, ip);
        let reserved = self.table.has_reserving_row_for_ip(ip).then_some((Place::Elsewhere, None));
        for name in switches {
            let owner = self.table.address(ip).map(|address| match place(&address.port, name) {
                Place::Elsewhere => (Place::Elsewhere, None),
                here => (here, address.mac),
            });
            net.fabric.intend(name, [scoped::owned_ip(ip, owner.or(reserved))]);
        }
        let home = self.table.address(ip).filter(|_| reserved.is_none()).map(|it| it.port.clone());
        let group = home.as_ref().map(|id| group_of(net, id)).unwrap_or_default();
        let grant =
            |id: &PortId| scoped::granted_ip(id.number, ip.vlan.with((*ip).into()), Grant::Shared);
        let mut rows: Vec<_> = group.iter().map(|id| (id, grant(id))).collect();
        if let IpAddr::V6(address) = *ip {
            let ip = ip.vlan.with(address);
            rows.extend(
                group.iter().chain(&home).map(|id| (id, scoped::advertiser(id.number, ip, true))),
            );
        }
        self.lend(net, Claimed::Ip(ip), rows);
    }

    /// Replaces the rows by which ports may use an address.
    fn lend(&mut self, net: &mut Net, address: Claimed, rows: Vec<(&PortId, Entry)>) {
        let slots: Vec<_> = rows.iter().map(|(id, (slot, _))| (id.switch.clone(), *slot)).collect();
        for (name, slot) in self.lent.remove(&address).into_iter().flatten() {
            // The configuration may give the same row by now.
            if self.grants.get(&name).is_none_or(|granted| !granted.contains(&slot)) {
                net.fabric.intend(&name, [(slot, None)]);
            }
        }
        rows.into_iter().for_each(|(id, row)| net.fabric.intend(&id.switch, [row]));
        if !slots.is_empty() {
            self.lent.insert(address, slots);
        }
    }
}

/// Every port of a port's group, so that a move within it changes none of these rows.
fn group_of(net: &Net, id: &PortId) -> Vec<PortId> {
    let own = net.env.edge.group_of(id).map(|_| id.clone());
    own.into_iter().chain(net.env.edge.siblings(id)).collect()
}

//! The entries and locks that follow from the bindings.

use std::{collections::BTreeSet, mem, net::IpAddr};

use super::{Bindings, Timer};
use crate::{
    config::{Mode, PortId, SwitchName},
    control::net::Net,
    pipeline::{
        Registers,
        tables::{self, Place},
    },
    wire::MacAddr,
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
        Registers::locks(self.table.station_at(id), &self.table.locked_ips(id), history)
    }

    pub(super) fn mark_all_stale(&mut self) {
        self.stale_macs.extend(self.table.known_macs());
        self.stale_ips.extend(self.table.known_ips());
    }

    /// Stores what has changed and derives its entries. Returns the MACs among it.
    pub fn program(&mut self, net: &mut Net) -> BTreeSet<MacAddr> {
        let (macs, ips) = (mem::take(&mut self.stale_macs), mem::take(&mut self.stale_ips));
        if !macs.is_empty() || !ips.is_empty() {
            let switches: Vec<_> = net.fabric.names().collect();
            macs.iter().for_each(|&mac| self.program_station(net, mac, &switches));
            ips.iter().for_each(|&ip| self.program_address(net, ip, &switches));
        }
        macs
    }

    fn program_station(&mut self, net: &mut Net, mac: MacAddr, switches: &[SwitchName]) {
        self.save_station(&mut net.env.store, mac);
        let port = self.table.station(mac).map(|station| &station.port);
        let reserved = self.table.is_reserved_mac(mac).then_some(Place::Elsewhere);
        let announced = port.is_some() && !self.unannounced.contains_key(&mac);
        match port {
            Some(_) => {
                self.timers.set(Timer::Station(mac), net.env.after(net.env.config.hosts.ageing));
            }
            None => self.timers.cancel(&Timer::Station(mac)),
        }
        for name in switches {
            let owner = port.map(|port| place(port, name)).or(reserved);
            let entries = [tables::owned_mac(mac, owner), tables::announced(mac, announced)];
            net.fabric.intend(name, entries);
        }
    }

    fn program_address(&mut self, net: &mut Net, ip: IpAddr, switches: &[SwitchName]) {
        self.save_address(&mut net.env.store, ip);
        self.schedule_ageing(net, ip);
        let reserved = self.table.is_reserved_ip(ip).then_some((Place::Elsewhere, None));
        for name in switches {
            let owner = self.table.address(ip).map(|address| match place(&address.port, name) {
                Place::Elsewhere => (Place::Elsewhere, None),
                here => (here, address.mac),
            });
            net.fabric.intend(name, [tables::owned_ip(ip, owner.or(reserved))]);
        }
    }
}

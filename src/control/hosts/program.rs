//! The entries that follow from the bindings.

use std::{mem, net::IpAddr};

use crate::{
    config::{PortId, SwitchName},
    control::{Controller, timers::Timer},
    pipeline::tables::{self, Place},
    wire::MacAddr,
};

fn place(port: &PortId, seen_from: &SwitchName) -> Place {
    if port.switch == *seen_from { Place::Port(port.number) } else { Place::Elsewhere }
}

impl Controller {
    pub(in crate::control) fn program_hosts(&mut self) {
        let changed = mem::take(&mut self.hosts.changed);
        for (id, ip) in changed.ports {
            let has_host = !self.hosts.macs_at(&id).is_empty();
            if has_host && self.touch(&id).is_some_and(|port| !port.settings.history) {
                self.host_appeared(&id);
            }
            self.touch(&id);
            if let Some(IpAddr::V6(ip)) = ip.filter(|&ip| !self.hosts.is_reserved_ip(ip)) {
                let here = self.hosts.address(ip.into()).is_some_and(|at| at.port == id);
                self.intend(&id.switch, [tables::advertiser(id.number, ip, here)]);
            }
        }
        if changed.macs.is_empty() && changed.ips.is_empty() {
            return;
        }
        let switches: Vec<_> = self.switches.keys().cloned().collect();
        for mac in changed.macs {
            self.program_station(mac, &switches);
        }
        for ip in changed.ips {
            self.program_address(ip, &switches);
        }
    }

    fn program_station(&mut self, mac: MacAddr, switches: &[SwitchName]) {
        self.save_station(mac);
        let port = self.hosts.station(mac).map(|station| station.port.clone());
        let reserved = self.hosts.is_reserved_mac(mac).then_some(Place::Elsewhere);
        let announced = port.is_some() && !self.hosts.unannounced.contains_key(&mac);
        match &port {
            Some(port) => {
                self.plan_paths_to(&port.switch);
                self.set_timer(Timer::Station(mac), self.config.hosts.ageing);
            }
            None => self.timers.cancel(&Timer::Station(mac)),
        }
        for name in switches {
            let owner = port.as_ref().map(|port| place(port, name)).or(reserved);
            let route = self.route(mac, name);
            self.intend(
                name,
                [tables::owned_mac(mac, owner), tables::announced(mac, announced), route],
            );
        }
    }

    fn program_address(&mut self, ip: IpAddr, switches: &[SwitchName]) {
        self.save_address(ip);
        self.schedule_address(ip);
        let address = self.hosts.address(ip).cloned();
        let reserved = self.hosts.is_reserved_ip(ip).then_some((Place::Elsewhere, None));
        for name in switches {
            let owner = address.as_ref().map(|address| match place(&address.port, name) {
                Place::Elsewhere => (Place::Elsewhere, None),
                here => (here, address.mac),
            });
            self.intend(name, [tables::owned_ip(ip, owner.or(reserved))]);
        }
    }
}

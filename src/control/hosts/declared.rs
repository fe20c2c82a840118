//! The addresses that the configuration gives to ports, and those it keeps from them.

use std::{collections::BTreeSet, mem, net::IpAddr};

use super::{Address, Source};
use crate::{
    config::{PortId, SwitchName},
    control::{Controller, discovery::chassis},
    pipeline::{
        CONTROLLER_MAC, Entry,
        tables::{self, Grant},
    },
    wire::{MacAddr, nd},
};

impl Controller {
    /// Makes the bindings agree with the configuration, which overrules all others.
    pub(in crate::control) fn apply_declared(&mut self) {
        self.hosts.touch_all();
        let shared = &self.config.shared;
        self.hosts.reserved_macs = (self.switches.keys().map(chassis))
            .chain(shared.iter().filter_map(|shared| shared.mac))
            .chain([CONTROLLER_MAC])
            .collect();
        self.hosts.reserved_ips = (shared.iter().flat_map(|shared| shared.ips.clone()))
            .chain(self.config.dhcp.iter().map(|dhcp| dhcp.server.into()))
            .chain([nd::link_local(CONTROLLER_MAC).into()])
            .collect();
        self.hosts.touch_all();

        let stations = self.hosts.stations.iter();
        let wrong = stations.filter(|&(&mac, at)| !self.mac_agrees(mac, &at.port, at.source));
        for mac in wrong.map(|(mac, _)| *mac).collect::<Vec<_>>() {
            self.hosts.remove_station(mac);
        }
        let wrong = self.hosts.addresses.iter().filter(|&(&ip, at)| !self.ip_agrees(ip, at));
        for ip in wrong.map(|(ip, _)| *ip).collect::<Vec<_>>() {
            self.hosts.put_address(ip, None);
        }

        for (id, declared) in self.config.ports.clone() {
            if let Some(mac) = declared.mac {
                self.bind(&id, mac, &declared.ips, Source::Declared);
                self.hosts.unannounced.remove(&mac);
            }
            for &ip in declared.ips.iter().filter(|_| declared.mac.is_none()) {
                self.hosts.put_address(ip, Some(Address::new(&id, None, Source::Declared)));
            }
        }
        for name in self.switches.keys().cloned().collect::<Vec<_>>() {
            self.program_grants(&name);
        }
    }

    fn mac_agrees(&self, mac: MacAddr, id: &PortId, source: Source) -> bool {
        self.ports.contains_key(id)
            && match source {
                Source::Declared => self.declared(id).is_some_and(|port| port.mac == Some(mac)),
                Source::Shared => (self.config.shared.iter())
                    .any(|shared| shared.mac == Some(mac) && shared.ports.contains(id)),
                _ => !self.hosts.is_reserved_mac(mac),
            }
    }

    fn ip_agrees(&self, ip: IpAddr, address: &Address) -> bool {
        let declared = self.declared(&address.port);
        self.ports.contains_key(&address.port)
            && match address.source {
                Source::Declared => {
                    declared.is_some_and(|port| port.mac == address.mac && port.ips.contains(&ip))
                }
                _ => !self.hosts.is_reserved_ip(ip),
            }
    }

    /// Gives a port a station with these addresses, whoever had them.
    pub(in crate::control) fn bind(
        &mut self,
        id: &PortId,
        mac: MacAddr,
        ips: &[IpAddr],
        source: Source,
    ) {
        self.add_station(id, mac, source);
        for old in self.hosts.ips_of(mac) {
            let held = self.hosts.address(old).map(|address| address.source);
            let replaced = held == Some(Source::Bound)
                || (held < Some(Source::Bound) && old.is_ipv4() && ips.iter().any(IpAddr::is_ipv4));
            if replaced && !ips.contains(&old) {
                self.hosts.put_address(old, None);
            }
        }
        for &ip in ips {
            if self.hosts.address(ip).is_none_or(|old| old.source <= source) {
                self.hosts.put_address(ip, Some(Address::new(id, Some(mac), source)));
            }
        }
        self.trim(id, Some(mac));
    }

    /// Leaves a single-host port with one station, `keep` if given, and one IPv4 lock.
    pub(in crate::control) fn trim(&mut self, id: &PortId, keep: Option<MacAddr>) {
        if !self.is_single_host(id) {
            return;
        }
        let keep = keep.or(self.hosts.station_at(id));
        for mac in self.hosts.macs_at(id).into_iter().filter(|&mac| Some(mac) != keep) {
            if self.hosts.station(mac).is_some_and(|station| station.source < Source::Declared) {
                self.hosts.remove_station(mac);
            }
        }
        let mut ipv4 = self.hosts.ips_at(id, |ip, address| ip.is_ipv4() && address.mac.is_some());
        ipv4.sort_by_key(|&ip| std::cmp::Reverse(self.hosts.address(ip).map(|at| at.source)));
        for ip in ipv4.into_iter().skip(1) {
            if self.hosts.address(ip).is_some_and(|address| !address.source.is_static()) {
                self.hosts.put_address(ip, None);
            }
        }
    }

    fn program_grants(&mut self, name: &SwitchName) {
        let mut entries: Vec<Entry> = vec![tables::report_session()];
        for (id, declared) in self.config.ports.iter().filter(|(id, _)| id.switch == *name) {
            let prefixes = declared.prefixes.iter();
            entries.extend(prefixes.map(|&net| tables::granted_ip(id.number, net, Grant::Routed)));
        }
        for shared in &self.config.shared {
            for id in shared.ports.iter().filter(|id| id.switch == *name) {
                entries
                    .extend(shared.mac.iter().flat_map(|&mac| tables::shared_mac(id.number, mac)));
                for &ip in &shared.ips {
                    entries.push(tables::granted_ip(id.number, ip.into(), Grant::Shared));
                    if let IpAddr::V6(ip) = ip {
                        entries.push(tables::advertiser(id.number, ip, true));
                    }
                }
            }
        }
        let slots: BTreeSet<_> = entries.iter().map(|(slot, _)| *slot).collect();
        let Some(switch) = self.switches.get_mut(name) else { return };
        let old = mem::replace(&mut switch.declared, slots);
        self.intend(name, old.into_iter().map(|slot| (slot, None)).chain(entries));
    }
}

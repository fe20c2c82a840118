//! The addresses that the configuration gives to ports, and those it keeps from them.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv6Addr},
};

use ipnet::{IpNet, Ipv6Net};

use super::{Address, Bindings, Change, Grounds, Source, Station};
use crate::{
    config::{Config, PortId, SwitchName},
    control::{env::Env, net::Net},
    pipeline::{
        Entry,
        tables::{self, Grant},
    },
    wire::MacAddr,
};

/// Whether the MAC is a virtual router's, and this is one of the ports that may use it.
pub fn shares(config: &Config, id: &PortId, mac: MacAddr) -> bool {
    config.shared.iter().any(|shared| shared.mac == Some(mac) && shared.ports.contains(id))
}

/// Whether the address is in the prefixes that the port may forward from.
pub fn is_routed(net: &Net, id: &PortId, ip: IpAddr) -> bool {
    // The switch holds IPv4 addresses mapped into IPv6, so `::/0` covers them too.
    let mapped = if let IpAddr::V4(ip) = ip { ip.to_ipv6_mapped().into() } else { ip };
    let mut prefixes = net.env.config.ports.get(id).into_iter().flat_map(|port| &port.prefixes);
    prefixes.any(|prefix| prefix.contains(&ip) || prefix.contains(&mapped))
}

/// The prefixes in which even a secure port's host may choose its own addresses.
fn slaac_prefixes(env: &Env) -> impl Iterator<Item = IpNet> {
    let link_local = Ipv6Net::new_assert(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0), 64);
    let link_local = (!env.edge.slaac.is_empty()).then_some(link_local);
    env.edge.slaac.iter().copied().chain(link_local).map(IpNet::V6)
}

/// Whether the port may learn this address in any mode.
pub fn is_granted(net: &Net, id: &PortId, ip: IpAddr) -> bool {
    is_routed(net, id, ip) || slaac_prefixes(&net.env).any(|prefix| prefix.contains(&ip))
}

impl Bindings {
    /// Makes the bindings agree with the configuration, which overrules all others.
    pub fn configure(&mut self, net: &mut Net) {
        self.reserve_addresses(net);
        let stations = self.table.stations().iter();
        let macs = stations.filter(|&(&mac, station)| !self.mac_agrees(net, mac, station));
        let ips = self.table.addresses().iter().filter(|&(&ip, at)| !self.ip_agrees(net, ip, at));
        let losses: Vec<_> = (macs.map(|(&mac, at)| (at.port.clone(), Change::LoseMac(mac))))
            .chain(ips.map(|(&ip, at)| (at.port.clone(), Change::LoseIp(ip))))
            .collect();
        for (id, loss) in losses {
            self.decide_one(net, &id, Grounds::Config, loss);
        }

        for (id, declared) in net.env.config.ports.clone() {
            if let Some(mac) = declared.mac {
                // Nothing overrules the configuration.
                let _never = self.bind_statically(net, &id, Grounds::Config, mac, &declared.ips);
            }
            for &ip in declared.ips.iter().filter(|_| declared.mac.is_none()) {
                let gain = Change::GainIp(ip, Address::new(&id, None, Source::Declared));
                self.decide_one(net, &id, Grounds::Config, gain);
            }
        }
        self.grants.retain(|name, _| net.env.config.switches.contains_key(name));
        net.fabric.names().for_each(|name| self.program_grants(net, &name));
    }

    /// Again whenever the switch gains a port.
    pub fn program_grants(&mut self, net: &mut Net, name: &SwitchName) {
        let mut entries = Vec::new();
        for prefix in slaac_prefixes(&net.env) {
            let ports = net.ports.of(name).into_iter();
            entries.extend(ports.map(|id| tables::autoconfigured_ip(id.number, prefix)));
        }
        entries.extend(grants(&net.env.config, name));
        let slots: BTreeSet<_> = entries.iter().map(|(slot, _)| *slot).collect();
        let old = self.grants.insert(name.clone(), slots.clone()).unwrap_or_default();
        net.fabric.intend(name, old.difference(&slots).map(|&slot| (slot, None)).chain(entries));
    }

    fn mac_agrees(&self, net: &Net, mac: MacAddr, station: &Station) -> bool {
        let (config, id) = (&net.env.config, &station.port);
        net.ports.contains(id)
            && match station.source {
                Source::Declared => config.ports.get(id).is_some_and(|port| port.mac == Some(mac)),
                Source::Shared => shares(config, id, mac),
                _ => !self.table.is_reserved_mac(mac),
            }
    }

    fn ip_agrees(&self, net: &Net, ip: IpAddr, address: &Address) -> bool {
        let declared = net.env.config.ports.get(&address.port);
        net.ports.contains(&address.port)
            && match address.source {
                Source::Declared => {
                    declared.is_some_and(|port| port.mac == address.mac && port.ips.contains(&ip))
                }
                _ => !self.table.is_reserved_ip(ip),
            }
    }
}

/// The entries that let a switch's ports use addresses that they do not own.
fn grants(config: &Config, name: &SwitchName) -> Vec<Entry> {
    let mut entries = Vec::new();
    for (id, declared) in config.ports.iter().filter(|(id, _)| id.switch == *name) {
        let prefixes = declared.prefixes.iter();
        entries.extend(prefixes.map(|&net| tables::granted_ip(id.number, net, Grant::Routed)));
    }
    for shared in &config.shared {
        for id in shared.ports.iter().filter(|id| id.switch == *name) {
            entries.extend(shared.mac.iter().flat_map(|&mac| tables::shared_mac(id.number, mac)));
            for &ip in &shared.ips {
                entries.push(tables::granted_ip(id.number, ip.into(), Grant::Shared));
                if let IpAddr::V6(ip) = ip {
                    entries.push(tables::advertiser(id.number, ip, true));
                }
            }
        }
    }
    entries
}

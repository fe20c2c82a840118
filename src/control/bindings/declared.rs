//! The addresses that the configuration gives to ports, and those it keeps from them.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv6Addr},
};

use ipnet::{IpNet, Ipv6Net};

use super::{Address, Bindings, Change, Grounds, Ip, Mac, Source, Station};
use crate::{
    config::{PortConfig, PortId, PortNo, SwitchName},
    control::{api::Severity, env::Env, net::Net},
    pipeline::{
        Entry,
        tables::{Grant, scoped},
    },
    wire::{MacAddr, Vlan},
};

/// Whether the MAC is a virtual router's, and this is one of the ports that may use it.
pub fn shares(env: &Env, id: &PortId, mac: Mac) -> bool {
    let mut shared = env.vlans.get(mac.vlan).shared.iter();
    shared.any(|shared| shared.mac == Some(*mac) && shared.ports.contains(id))
}

fn declared<'a>(net: &'a Net, id: &PortId, vlan: Vlan) -> Option<&'a PortConfig> {
    net.env.vlans.get(vlan).ports.get(id)
}

/// Whether the address is in the prefixes that the port may forward from.
pub fn is_routed(net: &Net, id: &PortId, ip: Ip) -> bool {
    // The switch holds IPv4 addresses mapped into IPv6, so `::/0` covers them too.
    let mapped = if let IpAddr::V4(ip) = *ip { ip.to_ipv6_mapped().into() } else { *ip };
    let mut prefixes = declared(net, id, ip.vlan).into_iter().flat_map(|port| &port.prefixes);
    prefixes.any(|prefix| prefix.contains(&*ip) || prefix.contains(&mapped))
}

/// The prefixes in which even a secure port's host may choose its own addresses.
fn slaac_prefixes(env: &Env) -> impl Iterator<Item = IpNet> {
    let link_local = Ipv6Net::new_assert(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0), 64);
    let link_local = (!env.edge.slaac.is_empty()).then_some(link_local);
    env.edge.slaac.iter().copied().chain(link_local).map(IpNet::V6)
}

/// Whether the port may learn this address in any mode.
pub fn is_granted(net: &Net, id: &PortId, ip: Ip) -> bool {
    is_routed(net, id, ip) || slaac_prefixes(&net.env).any(|prefix| prefix.contains(&*ip))
}

impl Bindings {
    /// Makes the bindings agree with the configuration, which overrules all others.
    pub fn configure(&mut self, net: &mut Net) {
        self.reserve_addresses(net);
        self.follow_ports_to_their_vlans(net);
        self.release_reservations(net, |net, mac, last| {
            !net.env.edge.authenticates(last) || !net.env.vlans.contains(mac.vlan)
        });
        let stations = self.table.stations().iter();
        let macs = stations.filter(|&(&mac, station)| !self.mac_agrees(net, mac, station));
        let ips = self.table.addresses().iter().filter(|&(&ip, at)| !self.ip_agrees(net, ip, at));
        let losses: Vec<_> = (macs.map(|(&mac, at)| (at.port.clone(), Change::LoseMac(mac))))
            .chain(ips.map(|(&ip, at)| (at.port.clone(), Change::LoseIp(ip))))
            .collect();
        for (id, loss) in losses {
            self.decide_one(net, &id, Grounds::Config, loss);
        }

        // A port that no longer authenticates has no owners.
        let owned = self.table.stations().iter().filter(|(_, it)| !it.owners.is_empty());
        for (mac, station) in owned.map(|(&mac, it)| (mac, it.clone())).collect::<Vec<_>>() {
            self.decide_one(
                net,
                &station.port.clone(),
                Grounds::Config,
                Change::GainMac(mac, station),
            );
        }

        let vlans = net.env.vlans.iter();
        let ports =
            vlans.flat_map(|(vlan, it)| it.ports.iter().map(move |(id, port)| (vlan, id, port)));
        let ports = ports.map(|(vlan, id, port)| (vlan, id.clone(), port.mac, port.ips.clone()));
        for (vlan, id, mac, ips) in ports.collect::<Vec<_>>() {
            if let Some(mac) = mac {
                // Nothing overrules the configuration.
                let _never = self.bind_statically(net, &id, Grounds::Config, vlan.with(mac), &ips);
            }
            for &ip in ips.iter().filter(|_| mac.is_none()) {
                let gain = Change::GainIp(vlan.with(ip), Address::new(&id, None, Source::Declared));
                self.decide_one(net, &id, Grounds::Config, gain);
            }
        }
        self.grants.retain(|name, _| net.env.config.switches.contains_key(name));
        net.fabric.names().for_each(|name| self.program_grants(net, &name));
    }

    /// Moves the bindings that are in a VLAN that their port is not in. When the network gains its
    /// first VLAN or loses its last, all of them follow. Otherwise only the operator's do.
    fn follow_ports_to_their_vlans(&mut self, net: &mut Net) {
        let home = |net: &Net, port: &PortId, from: Vlan, mac, source, tags: &[u8]| {
            let tagged = Vlan::in_tags(tags).filter(|&it| net.env.vlans.carries(port, it));
            let to = tagged.or(net.ports.untagged_vlan_of(&net.env, port, mac))?;
            let follows = source == Source::Bound || [from, to].contains(&Vlan::NONE);
            (follows && source <= Source::Bound).then_some(to)
        };
        let (mut losses, mut gains) = (Vec::new(), Vec::new());
        for (&mac, station) in self.table.stations() {
            let Station { port, source, .. } = station;
            if !is_in_its_vlan(net, port, mac.vlan, *mac) {
                losses.push((port.clone(), Change::LoseMac(mac)));
                let to = home(net, port, mac.vlan, *mac, *source, &[]);
                gains.extend(to.map(|to| {
                    (port.clone(), vec![Change::GainMac(to.with(*mac), station.clone())])
                }));
            }
        }
        for (&ip, address) in self.table.addresses() {
            let (Address { port, source, tags, .. }, mac) =
                (address, address.mac.unwrap_or_default());
            if is_in_its_vlan(net, port, ip.vlan, mac) {
                continue;
            }
            losses.push((port.clone(), Change::LoseIp(ip)));
            let Some(to) = home(net, port, ip.vlan, mac, *source, tags) else { continue };
            let station = address.host(ip).and_then(|host| self.table.station(host).cloned());
            let host = station.map(|station| Change::GainMac(to.with(mac), station));
            let gain = Change::GainIp(to.with(*ip), address.clone());
            gains.push((port.clone(), host.into_iter().chain([gain]).collect()));
        }
        for (id, loss) in losses {
            self.decide_one(net, &id, Grounds::Config, loss);
        }
        for (id, changes) in gains {
            if let Err(conflict) = self.decide(net, &id, Grounds::Store, changes) {
                let message = format!("a binding cannot follow the port to its VLAN: {conflict}");
                net.env.tell(Severity::Warning, "binding_taken", &id, message);
            }
        }
    }

    /// Again whenever the switch gains a port, or a port gains a VLAN.
    pub fn program_grants(&mut self, net: &mut Net, name: &SwitchName) {
        let mut entries = Vec::new();
        for prefix in slaac_prefixes(&net.env) {
            for id in net.ports.of(name) {
                let vlans = net.ports.vlans_of(&net.env, &id).into_iter();
                entries.extend(
                    vlans.map(|vlan| scoped::autoconfigured_ip(id.number, vlan.with(prefix))),
                );
            }
        }
        entries.extend(grants(&net.env, name));
        let slots: BTreeSet<_> = entries.iter().map(|(slot, _)| *slot).collect();
        let old = self.grants.insert(name.clone(), slots.clone()).unwrap_or_default();
        net.fabric.intend(name, old.difference(&slots).map(|&slot| (slot, None)).chain(entries));
    }

    fn mac_agrees(&self, net: &Net, mac: Mac, station: &Station) -> bool {
        let id = &station.port;
        net.ports.contains(id)
            && match station.source {
                Source::Declared => {
                    declared(net, id, mac.vlan).is_some_and(|it| it.mac == Some(*mac))
                }
                Source::Shared => shares(&net.env, id, mac),
                _ => !self.table.is_networks_mac(mac),
            }
    }

    fn ip_agrees(&self, net: &Net, ip: Ip, address: &Address) -> bool {
        let declared = declared(net, &address.port, ip.vlan);
        net.ports.contains(&address.port)
            && match address.source {
                Source::Declared => {
                    declared.is_some_and(|port| port.mac == address.mac && port.ips.contains(&ip))
                }
                Source::Assigned => net.env.edge.authenticates(&address.port),
                _ => !self.table.is_networks_ip(ip),
            }
    }
}

/// A host that is authorised is in the VLAN of its session.
fn is_in_its_vlan(net: &Net, id: &PortId, vlan: Vlan, mac: MacAddr) -> bool {
    let admission = net.ports.admission(id, mac);
    admission.map_or(net.ports.may_carry(&net.env, id, vlan), |it| it.vlan == vlan)
}

/// The entries that let a switch's ports use addresses that they do not own.
fn grants(env: &Env, name: &SwitchName) -> Vec<Entry> {
    let mut entries = Vec::new();
    for (vlan, declared) in env.vlans.iter() {
        for (id, port) in declared.ports.range(name.port(0)..=name.port(PortNo::MAX)) {
            let prefixes = port.prefixes.iter().map(|&prefix| vlan.with(prefix));
            entries.extend(prefixes.map(|it| scoped::granted_ip(id.number, it, Grant::Routed)));
        }
        for shared in &declared.shared {
            for port in shared.ports.iter().filter(|id| id.switch == *name).map(|id| id.number) {
                entries.extend(
                    shared.mac.iter().flat_map(|&mac| scoped::shared_mac(port, vlan.with(mac))),
                );
                for &ip in &shared.ips {
                    entries.push(scoped::granted_ip(port, vlan.with(ip.into()), Grant::Shared));
                    if let IpAddr::V6(ip) = ip {
                        entries.push(scoped::advertiser(port, vlan.with(ip), true));
                    }
                }
            }
        }
    }
    entries
}

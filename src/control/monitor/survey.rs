//! The changes that would admit one VLAN, or a network that has none, as monitor mode has seen it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    net::IpAddr,
};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::Observed;
use crate::{
    config::{Mode, PortConfig, PortId, Settings, SharedConfig, Trust},
    control::bindings::{Address, Station},
    wire::MacAddr,
};

/// The starts of virtual routers' MACs: VRRP for each IP version, HSRP 1 and 2, and GLBP.
const VIRTUAL: [&[u8]; 6] = [
    &[0, 0, 0x5e, 0, 1],
    &[0, 0, 0x5e, 0, 2],
    &[0, 0, 0x0c, 0x07, 0xac],
    &[0, 0, 0x0c, 0x9f],
    &[0, 0x05, 0x73, 0xa0],
    &[0, 0x07, 0xb4, 0],
];
/// The reasons that no setting admits.
const FINAL: [&str; 5] = ["malformed", "encapsulation", "nd_hidden", "mac_invalid", "ip_invalid"];

fn is_virtual(mac: MacAddr) -> bool {
    VIRTUAL.iter().any(|start| mac.0.starts_with(start))
}

fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

fn some_of(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    let more =
        if items.len() > 4 { format!(" and {} more", items.len() - 4) } else { String::new() };
    items[..items.len().min(4)].join(", ") + &more
}

/// Returns the settings with the changes made, and a note on each.
pub fn survey(
    settings: Settings,
    seen: &BTreeMap<PortId, Observed>,
    stations: BTreeMap<MacAddr, Station>,
    addresses: BTreeMap<IpAddr, Address>,
) -> (Settings, Vec<(PortId, String)>) {
    let mut survey = Survey { settings, notes: Vec::new(), stations, addresses };
    seen.iter().for_each(|(id, observed)| survey.admit_services(id, observed));
    survey.admit_moving_macs(seen);
    survey.admit_moving_ips(seen);
    seen.iter().for_each(|(id, observed)| survey.admit_hosts(id, observed));
    (survey.settings, survey.notes)
}

struct Survey {
    settings: Settings,
    notes: Vec<(PortId, String)>,
    stations: BTreeMap<MacAddr, Station>,
    addresses: BTreeMap<IpAddr, Address>,
}

impl Survey {
    fn port(&mut self, id: &PortId) -> &mut PortConfig {
        self.settings.config.ports.entry(id.clone()).or_default()
    }

    fn note(&mut self, id: &PortId, note: String) {
        self.notes.push((id.clone(), note));
    }

    fn trust(&mut self, id: &PortId, trust: Trust, why: &str) {
        if !self.port(id).trust.contains(&trust) {
            self.port(id).trust.push(trust);
            self.note(id, format!("{why}: trust {trust}"));
        }
    }

    fn is_shared(&self, ip: IpAddr) -> bool {
        self.settings.config.shared.iter().any(|shared| shared.ips.contains(&ip))
    }

    /// Whether the configuration or a binding gives the address to a port other than this one.
    fn is_anothers(&self, id: &PortId, ip: IpAddr) -> bool {
        let config = &self.settings.config;
        self.addresses.get(&ip).is_some_and(|address| address.port != *id)
            || config.ports.iter().any(|(other, port)| other != id && port.ips.contains(&ip))
            || config.dhcp.as_ref().is_some_and(|dhcp| ip == dhcp.server)
    }

    /// Routers, DHCP servers and bridges that run spanning tree.
    fn admit_services(&mut self, id: &PortId, seen: &Observed) {
        let is_own =
            |ip: IpAddr| is_link_local(ip) || seen.claims.iter().any(|claim| claim.0 == ip);
        for everything in [IpNet::from(Ipv4Net::default()), Ipv6Net::default().into()] {
            let foreign =
                seen.sources.iter().filter(|(ip, _)| everything.contains(*ip) && !is_own(**ip));
            let foreign: Vec<_> = foreign.collect();
            // One address that never crossed a router is more likely the host's second, or forged.
            let unowned = foreign.iter().filter(|(ip, _)| !self.is_anothers(id, **ip)).count();
            if (unowned > 1 || foreign.iter().any(|(_, crossed)| **crossed))
                && !self.port(id).prefixes.contains(&everything)
            {
                let sources = some_of(foreign.iter().map(|(ip, _)| ip));
                self.note(
                    id,
                    format!("a gateway, which forwards from {sources}: prefixes {everything}"),
                );
                self.port(id).prefixes.push(everything);
                self.trust(id, Trust::Router, "it routes");
            }
        }
        if seen.failed.contains("rogue_router") {
            self.trust(id, Trust::Router, "it advertises or redirects routes");
        }
        if seen.serves_dhcp {
            self.trust(id, Trust::Dhcp, "it serves or relays DHCP");
        }
        if seen.failed.contains("bpdu") {
            self.settings.edge.ports.entry(id.clone()).or_default().bpdu = true;
            self.note(id, "it sends spanning-tree frames: trust bpdu".into());
        }
        for reason in FINAL.into_iter().filter(|reason| seen.failed.contains(*reason)) {
            self.note(id, format!("no setting admits its frames that fail as {reason}"));
        }
    }

    /// A virtual router's MAC becomes shared. Any other at several ports makes them a group.
    fn admit_moving_macs(&mut self, seen: &BTreeMap<PortId, Observed>) {
        let mut users: BTreeMap<MacAddr, BTreeSet<PortId>> = BTreeMap::new();
        for (id, observed) in seen {
            let claimed = observed.claims.iter().map(|&(_, mac)| mac);
            let claimed = claimed.filter(|&mac| is_virtual(mac) || mac.0[0] & 1 == 1);
            for mac in observed.macs.iter().copied().chain(claimed) {
                users.entry(mac).or_default().insert(id.clone());
            }
        }
        let config = &self.settings.config;
        let routers = config.ports.iter().filter(|(_, port)| port.trust.contains(&Trust::Router));
        let routers: Vec<_> = routers.map(|(id, _)| id.clone()).collect();
        users.retain(|&mac, _| {
            mac != MacAddr::BROADCAST && config.shared.iter().all(|shared| shared.mac != Some(mac))
        });
        for (mac, mut ports) in users {
            let home = self.stations.get(&mac).map(|station| station.port.clone());
            let claims = seen.values().flat_map(|observed| &observed.claims);
            let ips: BTreeSet<_> =
                claims.filter(|claim| claim.1 == mac).map(|claim| claim.0).collect();
            if is_virtual(mac) || !mac.is_station() {
                // A backup router is silent until its turn comes.
                ports.extend(
                    home.into_iter().chain(routers.iter().filter(|_| is_virtual(mac)).cloned()),
                );
                if ports.len() > 1
                    || ports.iter().any(|id| seen.get(id).is_some_and(|it| it.macs != [mac].into()))
                {
                    self.share(ports, Some(mac), ips);
                }
                continue;
            }
            // A host that has moved for good has taken its binding along.
            let is_refused = |id: &PortId| seen.get(id).is_some_and(|it| it.has_failed("mac_"));
            // Every port that it was seen at may have refused it.
            let home = home.or_else(|| ports.first().cloned());
            let strays: Vec<_> = ports
                .into_iter()
                .filter(|id| Some(id) != home.as_ref() && is_refused(id))
                .collect();
            if let Some(home) = home.filter(|_| !strays.is_empty()) {
                self.group(home, strays, mac);
            }
        }
    }

    fn share(&mut self, ports: BTreeSet<PortId>, mac: Option<MacAddr>, mut ips: BTreeSet<IpAddr>) {
        let config = &self.settings.config;
        ips.retain(|ip| {
            !self.is_shared(*ip) && config.ports.values().all(|it| !it.ips.contains(ip))
        });
        ips.retain(|ip| config.dhcp.as_ref().is_none_or(|dhcp| *ip != dhcp.server));
        let Some(first) = ports.first().filter(|_| mac.is_some() || !ips.is_empty()) else {
            return;
        };
        let what =
            some_of(mac.iter().map(MacAddr::to_string).chain(ips.iter().map(IpAddr::to_string)));
        let why = if mac.is_some() { "a virtual router's" } else { "failover, or else poisoning" };
        self.note(first, format!("{what} is shared by {} ({why})", some_of(&ports)));
        let (ports, ips) = (ports.into_iter().collect(), ips.into_iter().collect());
        self.settings.config.shared.push(SharedConfig { ports, mac, ips });
    }

    fn group(&mut self, home: PortId, others: Vec<PortId>, mac: MacAddr) {
        let edge = &mut self.settings.edge;
        if others.iter().all(|id| edge.are_siblings(&home, id)) {
            return;
        }
        let ports = [std::slice::from_ref(&home), &others].concat();
        let known = ports.iter().find_map(|id| edge.group_of(id).map(String::from));
        let name = known.unwrap_or(format!("{}-{}", home.switch, home.number));
        // Groups that overlap become one.
        for id in
            ports.iter().flat_map(|id| edge.siblings(id)).chain(ports.clone()).collect::<Vec<_>>()
        {
            edge.ports.entry(id).or_default().group = Some(name.clone());
        }
        let others = some_of(others);
        self.note(
            &home,
            format!("{mac} also sends from {others} (a bond, or else spoofing): group {name}"),
        );
    }

    /// Addresses that several ports claim.
    fn admit_moving_ips(&mut self, seen: &BTreeMap<PortId, Observed>) {
        let mut claimants: BTreeMap<IpAddr, BTreeSet<PortId>> = BTreeMap::new();
        for (id, observed) in seen {
            for &(ip, mac) in &observed.claims {
                // A host that has moved, or has left the address to another, claims it no longer.
                let has_moved = self.stations.get(&mac).is_some_and(|station| station.port != *id);
                if !has_moved && (observed.has_failed("ip_") || observed.has_failed("arp_spoof")) {
                    let holder = self.addresses.get(&ip).map(|address| address.port.clone());
                    claimants.entry(ip).or_default().extend(holder.into_iter().chain([id.clone()]));
                }
            }
        }
        let edge = &self.settings.edge;
        claimants.retain(|_, ports| {
            ports.iter().zip(ports.iter().skip(1)).any(|(one, next)| !edge.are_siblings(one, next))
        });
        claimants.into_iter().for_each(|(ip, ports)| self.share(ports, None, [ip].into()));
    }

    /// Ports with several hosts, hosts with several addresses, and static hosts on secure ports.
    fn admit_hosts(&mut self, id: &PortId, seen: &Observed) {
        let failed = |reason: &str| seen.failed.contains(reason);
        let is_shared =
            |mac: &MacAddr| self.settings.config.shared.iter().any(|it| it.mac == Some(*mac));
        let bound =
            self.stations.iter().filter(|(_, station)| station.port == *id).map(|(mac, _)| mac);
        let macs: BTreeSet<_> =
            seen.macs.iter().chain(bound).filter(|mac| !is_shared(mac)).copied().collect();
        let asks_for_others = failed("dhcp_client") && !seen.serves_dhcp;
        if (macs.len() > 1 && (failed("mac_spoof") || failed("unbound"))) || asks_for_others {
            self.port(id).mode = Some(Mode::MultiHost);
            return self
                .note(id, format!("it has several hosts, {}: mode multi-host", some_of(macs)));
        }
        if failed("port_full") && self.port(id).prefixes.is_empty() {
            let usual = self.settings.config.hosts.max_addresses;
            let limit = (4 * self.port(id).max_addresses.unwrap_or(usual)).min(65_536);
            (self.port(id).mode, self.port(id).max_addresses) =
                (Some(Mode::MultiHost), Some(limit));
            return self
                .note(id, format!("it ran out of room: mode multi-host, max_addresses {limit}"));
        }
        if failed("unbound") && seen.asks_dhcp {
            return self
                .note(id, "it needs a lease from a trusted server before it is enforced".into());
        }
        let is_declared =
            |mac: &&MacAddr| self.settings.config.ports.values().any(|it| it.mac == Some(**mac));
        if let Some(&mac) = macs.first().filter(|mac| failed("unbound") && !is_declared(mac)) {
            self.port(id).mac = Some(mac);
            self.note(id, format!("it is secure, and its host uses no DHCP: mac {mac}"));
        }
        if !["unbound", "ip_spoof", "arp_spoof"].into_iter().any(failed) {
            return;
        }
        let used = seen.claims.iter().map(|claim| claim.0).chain(seen.sources.keys().copied());
        let prefixes = self.port(id).prefixes.clone();
        let (forged, mut own): (BTreeSet<_>, BTreeSet<_>) = used
            .filter(|&ip| {
                !self.is_shared(ip) && prefixes.iter().all(|prefix| !prefix.contains(&ip))
            })
            .filter(|&ip| {
                (ip.is_ipv4() || failed("unbound")) && !ip.is_loopback() && !ip.is_multicast()
            })
            .partition(|&ip| self.is_anothers(id, ip));
        own.retain(|ip| {
            !self.addresses.contains_key(ip) && !self.settings.config.ports[id].ips.contains(ip)
        });
        if !own.is_empty() {
            self.note(id, format!("its host also uses {}: ips", some_of(&own)));
            self.port(id).ips.extend(own);
        }
        if !forged.is_empty() {
            self.note(
                id,
                format!("not admitted: it sends as {}, of another port", some_of(forged)),
            );
        }
    }
}

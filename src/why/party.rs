//! Who a question is about: from a name or an address to ports and senders.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, bail};

use super::{Facts, RECENT};
use crate::{
    config::{PortId, PortSet, suggest},
    control::{
        api::{Refusal, Role},
        detail::{HostDetail, PortDetail, RecentDrop, Sender},
    },
    pipeline::DropReason,
    wire::MacAddr,
};

/// Stands for a host that is yet to be plugged in. Both addresses are for documentation (RFC 7042
/// and RFC 5737), so nobody owns them.
const NEWCOMER: (MacAddr, Ipv4Addr) =
    (MacAddr([0, 0, 0x5e, 0, 0x53, 1]), Ipv4Addr::new(192, 0, 2, 254));
/// The addresses of one port that are tried.
const MOST_SENDERS: usize = 64;

/// A host, an address or some ports, as an operator names them.
#[derive(Debug, Clone)]
pub struct Subject {
    name: String,
    vlan: Option<u16>,
    placed: Option<(PortId, Sender)>,
}

impl Subject {
    /// A MAC or IP address, ports, a host's name or a port's description.
    pub fn named(name: &str) -> Self {
        Self { name: name.trim().into(), vlan: None, placed: None }
    }

    /// A host whose port and addresses the caller knows, even if it has never spoken.
    pub fn placed(name: &str, port: PortId, mac: MacAddr, ip: Option<IpAddr>) -> Self {
        Self {
            placed: Some((port, Sender { mac: Some(mac), ip, vlan: None })),
            ..Self::named(name)
        }
    }

    /// For an address that several VLANs have.
    pub fn in_vlan(self, vlan: Option<u16>) -> Self {
        Self { vlan, ..self }
    }

    /// Of several VLANs that have the address, `near` is taken.
    pub(super) fn find(&self, facts: &Facts, near: Option<u16>) -> Result<Party> {
        let mut party = Party { name: self.name.clone(), ..Party::default() };
        let hosts = &facts.snapshot.hosts;
        let at = |ports: &[PortId]| {
            hosts.iter().filter(|it| ports.contains(&it.port)).cloned().collect()
        };
        let ip = self.name.split('/').next().and_then(|ip| ip.parse::<IpAddr>().ok());
        let is_named = |name: &Option<String>| {
            name.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(&self.name))
        };
        if let Some((port, _)) = &self.placed {
            party.ports = vec![port.clone()];
            party.hosts = at(&party.ports);
        } else if ip.is_some() || self.name.parse::<MacAddr>().is_ok() {
            party.address = Some(Sender { mac: self.name.parse().ok(), ip, vlan: self.vlan });
            let has_it = |host: &&HostDetail| match ip {
                Some(ip) => host.ips.contains(&ip),
                None => self.name.parse().is_ok_and(|mac: MacAddr| mac == host.mac),
            };
            party.hosts = hosts.iter().filter(has_it).cloned().collect();
            self.keep_one(&mut party.hosts, near)?;
            party.locate(facts);
        } else if let Some(ports) = self.ports(facts)? {
            party.hosts = at(&ports);
            party.ports = ports;
        } else if let Some(host) =
            hosts.iter().find(|it| is_named(&it.name) || is_named(&it.identity))
        {
            party.address = Some(Sender { mac: Some(host.mac), ip: None, vlan: None });
            party.hosts = vec![host.clone()];
            party.locate(facts);
        } else if let Some(session) = (facts.snapshot.ports.iter().flat_map(|port| &port.sessions))
            .find(|it| is_named(&it.identity))
        {
            party.address = Some(Sender { mac: Some(session.mac), ip: None, vlan: None });
            party.locate(facts);
        } else {
            let described = facts.snapshot.ports.iter().filter(|port| is_named(&port.description));
            party.ports = described.map(|port| port.port.clone()).collect();
            party.hosts = at(&party.ports);
            if party.ports.is_empty() {
                bail!(Refusal::new(format!("no host, switch or port is called {:?}", self.name))
                    .help("give a MAC or IP address, or a port such as s1:2; `secap hosts` lists the hosts"));
            }
        }
        party.gather_senders(facts, self.placed.as_ref().map(|(_, sender)| *sender));
        Ok(party)
    }

    /// `None` if the name is no switch's or port's.
    fn ports(&self, facts: &Facts) -> Result<Option<Vec<PortId>>> {
        let switches = || facts.status.switches.iter().map(|switch| switch.name.as_str());
        let is_port = self.name.split_once(':').is_some_and(|(_, rest)| !rest.contains([':', ' ']));
        if !is_port && !switches().any(|name| name == self.name) {
            return Ok(None);
        }
        let set: PortSet = self.name.parse().map_err(|error| Refusal::new(format!("{error}")))?;
        if !switches().any(|name| name == set.switch().as_str()) {
            let help = suggest(set.switch().as_str(), switches());
            bail!(Refusal::new(format!("there is no switch {}", set.switch())).help(help));
        }
        let known = facts.snapshot.ports.iter().map(|port| port.port.clone());
        let known = known.filter(|id| set.contains(id)).collect();
        Ok(Some(set.single().map_or(known, |id| vec![id])))
    }

    fn keep_one(&self, hosts: &mut Vec<HostDetail>, near: Option<u16>) -> Result<()> {
        if self.vlan.is_some() {
            hosts.retain(|host| host.vlan == self.vlan);
        } else if hosts.iter().any(|host| host.vlan == near) {
            hosts.retain(|host| host.vlan == near);
        }
        if hosts.len() > 1 {
            let ports: Vec<_> = hosts.iter().map(|host| host.port.to_string()).collect();
            let message = format!("{} is in several VLANs, at {}", self.name, ports.join(" and "));
            bail!(Refusal::new(message).help("ask about one of those ports, or give --vlan"));
        }
        Ok(())
    }
}

/// A subject, as the network knows it.
#[derive(Default)]
pub struct Party {
    pub name: String,
    /// Where it is. With none, it has never been seen.
    pub ports: Vec<PortId>,
    /// Other ports that have dropped frames from its address.
    pub elsewhere: Vec<PortId>,
    pub hosts: Vec<HostDetail>,
    /// Unless it is whoever is on its ports.
    address: Option<Sender>,
    /// What its frames would be sent from, IPv4 first.
    senders: Vec<(PortId, Sender)>,
}

impl Party {
    /// Whether a dropped frame concerns it. A closed port does not say whose frame it drops.
    pub fn includes(&self, drop: &RecentDrop) -> bool {
        let sender = drop.sender;
        // A frame that is dropped for its tag is in no VLAN.
        let theirs = sender.vlan.filter(|_| drop.reason != DropReason::Vlan.name());
        self.address.is_none_or(|ours| {
            let same_address =
                self.has_mac(sender.mac) || (ours.ip.is_some() && ours.ip == sender.ip);
            same_address && self.vlan().zip(theirs).is_none_or(|(ours, theirs)| ours == theirs)
        })
    }

    fn has_mac(&self, mac: Option<MacAddr>) -> bool {
        let is_it = |ours: Sender| ours.mac.is_some() && ours.mac == mac;
        self.address.is_none_or(is_it) || self.hosts.iter().any(|host| Some(host.mac) == mac)
    }

    pub fn vlan(&self) -> Option<u16> {
        self.hosts
            .first()
            .and_then(|host| host.vlan)
            .or(self.address.and_then(|address| address.vlan))
    }

    pub fn senders_at(&self, id: &PortId) -> Vec<Sender> {
        let here = self.senders.iter().filter(|(port, _)| port == id);
        here.map(|&(_, sender)| sender).take(MOST_SENDERS).collect()
    }

    pub fn senders(&self) -> &[(PortId, Sender)] {
        &self.senders
    }

    pub fn is_made_up(&self, sender: Sender) -> bool {
        sender.mac == Some(NEWCOMER.0)
    }

    fn drops<'a>(
        &'a self,
        facts: &'a Facts,
        id: &PortId,
    ) -> impl Iterator<Item = &'a RecentDrop> + use<'a> {
        let drops = facts.port(id).into_iter().flat_map(|port| &port.recent_drops);
        drops.filter(move |drop| self.includes(drop) && facts.age(drop) < RECENT)
    }

    /// An address is where it is bound, or else where it was last dropped.
    fn locate(&mut self, facts: &Facts) {
        let ports = facts.snapshot.ports.iter().map(|port| &port.port);
        let mut dropped: Vec<_> =
            ports.filter_map(|id| Some((self.drops(facts, id).next()?.time, id.clone()))).collect();
        dropped.sort_by(|one, other| other.cmp(one));
        self.elsewhere = dropped.into_iter().map(|(_, id)| id).collect();
        // A router's address may be bound to its port, and to no MAC.
        let ip = self.address.and_then(|address| address.ip);
        let vlan = self.vlan();
        let carries = |port: &&PortDetail| vlan.is_none_or(|vlan| port.carries(vlan));
        let holder = facts
            .snapshot
            .ports
            .iter()
            .filter(carries)
            .find(|port| ip.is_some_and(|ip| port.ips.contains(&ip)));
        let home = self.hosts.first().map(|host| &host.port).or(holder.map(|port| &port.port));
        let has_session =
            |port: &&PortDetail| port.sessions.iter().any(|it| self.has_mac(Some(it.mac)));
        let knocked = facts.snapshot.ports.iter().find(has_session).map(|port| &port.port);
        // A host that is away from the port that keeps its addresses is wherever it tries to get in.
        let is_away = self.hosts.first().is_some_and(|host| host.away);
        let home = knocked.filter(|_| is_away).or(home).or(knocked).or(self.elsewhere.first());
        self.ports = Vec::from_iter(home.cloned());
        self.elsewhere.retain(|id| !self.ports.contains(id));
    }

    fn gather_senders(&mut self, facts: &Facts, expected: Option<Sender>) {
        let only_ip = self.address.and_then(|address| address.ip);
        let mut senders = Vec::new();
        for id in &self.ports {
            let port = facts.port(id);
            let mut here = Vec::new();
            for host in self.hosts.iter().filter(|host| host.port == *id) {
                let sender = |ip| Sender { mac: Some(host.mac), ip, vlan: host.vlan };
                let ips = host.ips.iter().filter(|&&ip| only_ip.is_none_or(|only| only == ip));
                here.extend(ips.map(|&ip| sender(Some(ip))));
                if host.ips.is_empty() {
                    here.push(sender(None));
                }
            }
            // With no IPv4 binding, what it has tried to send says more than what it is bound to.
            if !here.iter().any(|sender| sender.ip.is_some_and(|ip| ip.is_ipv4())) {
                let tried =
                    self.drops(facts, id).map(|drop| drop.sender).filter(|it| it.mac.is_some());
                let sessions = port.into_iter().flat_map(|port| &port.sessions);
                let sessions = sessions.filter(|it| self.has_mac(Some(it.mac)));
                let sessions =
                    sessions.map(|it| Sender { mac: Some(it.mac), ip: None, vlan: it.vlan });
                let is_its = |it: &Sender| here.first().is_none_or(|bound| bound.mac == it.mac);
                let tried: Vec<_> = tried.chain(expected).chain(sessions).filter(is_its).collect();
                let ipv4 = tried.iter().find(|it| it.ip.is_some_and(|ip| ip.is_ipv4()));
                match ipv4.filter(|_| only_ip.is_none_or(|ip| ip.is_ipv4())) {
                    Some(&sender) => here = vec![sender],
                    None if here.is_empty() => here.extend(tried.first()),
                    None => {}
                }
            }
            let is_closed = port.is_none_or(|port| port.role != Role::Edge);
            if here.is_empty() && (self.ports.len() == 1 || is_closed) {
                let mac = port.and_then(|port| port.mac).unwrap_or(NEWCOMER.0);
                here.push(Sender {
                    mac: Some(mac),
                    ip: only_ip.or(Some(NEWCOMER.1.into())),
                    vlan: port.and_then(|port| port.vlan.or(port.vlans.first().copied())),
                });
            }
            senders.extend(here.into_iter().map(|sender| (id.clone(), sender)));
        }
        self.senders = senders;
    }
}

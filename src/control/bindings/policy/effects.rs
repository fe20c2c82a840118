//! Making a change that the rules allow, with all that follows from it.

use std::{collections::BTreeMap, net::IpAddr};

use super::{Change, Ending, Grounds, ROAMING};
use crate::{
    config::{Mode, PortId},
    control::{
        api::Severity,
        bindings::{Address, Bindings, Source, Station},
        events::Subject,
        fabric::Then,
        net::Net,
    },
    wire::MacAddr,
};

pub struct Effects<'a> {
    bindings: &'a mut Bindings,
    net: &'a mut Net,
    at: &'a PortId,
    grounds: Grounds,
    /// The addresses that each port has lost.
    losses: BTreeMap<PortId, Vec<String>>,
}

impl<'a> Effects<'a> {
    pub fn new(
        bindings: &'a mut Bindings,
        net: &'a mut Net,
        at: &'a PortId,
        grounds: Grounds,
    ) -> Self {
        Self { bindings, net, at, grounds, losses: BTreeMap::new() }
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::GainMac(mac, station) => self.gain_mac(mac, station),
            Change::GainIp(ip, address) => self.gain_ip(ip, address),
            Change::Move { mac, seen } => self.move_host(mac, seen),
            Change::LoseMac(mac) => self.lose_mac(mac),
            Change::LoseIp(ip) => self.lose_ip(ip),
        }
    }

    /// Tells each port what the operator has taken from it. Says whether any port lost anything.
    pub fn finish(self) -> bool {
        let by_operator = matches!(self.grounds, Grounds::Operator | Grounds::Config);
        for (id, lost) in self.losses.iter().filter(|(id, _)| by_operator && *id != self.at) {
            let message = format!("{id} has lost {} to a binding at {}", lost.join(", "), self.at);
            self.net.env.raise(Severity::Warning, "binding_taken", Subject::Command(id), message);
        }
        !self.losses.is_empty()
    }

    fn gain_mac(&mut self, mac: MacAddr, mut new: Station) {
        match self.bindings.table.station(mac).cloned() {
            // It keeps any stronger claim that it had.
            Some(old) if old.port == new.port => {
                let (source, name) = (new.source.max(old.source), new.name.or(old.name));
                new = Station { source, name, ..old };
            }
            // A router's own addresses do not follow its virtual MAC.
            _ if new.source == Source::Shared => {}
            Some(_) => self.lose_ips_of(mac),
            None => self.welcome(mac),
        }
        self.put_station(mac, Some(new));
    }

    fn welcome(&mut self, mac: MacAddr) {
        self.bindings.moves.note_present(self.at);
        // A host that has been in the network for a while would lose frames if its floods were held.
        if matches!(self.grounds, Grounds::Report | Grounds::Lease | Grounds::Operator) {
            self.bindings.unannounced.insert(mac, Vec::new());
            self.net.fabric.once_written_everywhere(&self.net.env, None, Then::Announce(mac));
        }
    }

    fn gain_ip(&mut self, ip: IpAddr, new: Address) {
        let old = self.bindings.table.address(ip).filter(|old| old.port == new.port);
        if old.is_some_and(|old| old.source > new.source || new.source == Source::Learned) {
            return;
        }
        for old in self.bindings.superseded_by(self.net, self.grounds, ip, &new) {
            self.put_address(old, None);
        }
        self.put_address(ip, Some(new));
    }

    /// Frees the host's addresses instead, where the new port may not simply have them.
    fn move_host(&mut self, mac: MacAddr, seen: Option<IpAddr>) {
        let to = self.at;
        let station = self.bindings.table.station(mac).filter(|station| station.port != *to);
        let Some(station) = station.cloned() else { return };
        let in_group = self.grounds == Grounds::Sibling;
        let is_secure = self.net.is_secure(to) && !in_group;
        let carries = |source: Source| !is_secure || source == Source::Dhcp;
        if in_group {
            self.bindings.roaming.entry(mac).or_default().spend(ROAMING, self.net.env.now);
        } else if self.bindings.has_room_for_mac(self.net, to).is_err() || !carries(station.source)
        {
            return self.lose_mac(mac);
        }
        for ip in self.bindings.table.ips_of(mac) {
            let Some(address) = self.bindings.table.address(ip).cloned() else { continue };
            let is_renumbered = address.source == Source::Learned
                && ip.is_ipv4()
                && seen.is_some_and(|seen| seen.is_ipv4() && seen != ip);
            let is_kept = carries(address.source) && !is_renumbered;
            self.put_address(ip, is_kept.then(|| Address { port: to.clone(), ..address }));
        }
        // Otherwise whoever took a MAC could keep it, by having no address to be asked at.
        let lapsed =
            self.bindings.table.ips_at(to, |_, address| address.mac == Some(mac)).is_empty()
                && !in_group;
        self.put_station(mac, Some(Station { port: to.clone(), lapsed, ..station }));
    }

    fn lose_mac(&mut self, mac: MacAddr) {
        self.lose_ips_of(mac);
        self.put_station(mac, None);
    }

    fn lose_ips_of(&mut self, mac: MacAddr) {
        for ip in self.bindings.table.ips_of(mac) {
            self.put_address(ip, None);
        }
    }

    fn lose_ip(&mut self, ip: IpAddr) {
        let Some(Address { mac, .. }) = self.bindings.table.address(ip).cloned() else { return };
        self.put_address(ip, None);
        let Some(mac) = mac else { return };
        if let Grounds::LeaseEnded(_) = self.grounds {
            self.end_leased_station(mac);
        }
        // Neither an operator's change nor an address conflict is a sign that the host has left.
        let is_by_choice = self.grounds.are_authoritative() || self.grounds == Grounds::Takeover;
        if !is_by_choice && self.grounds != Grounds::LeaseEnded(Ending::Withdrawn) {
            self.set_lapsed(mac, self.bindings.table.ips_of(mac).is_empty());
        }
    }

    /// With its last lease, a host loses a secure port. An open one stays locked to its MAC.
    fn end_leased_station(&mut self, mac: MacAddr) {
        let table = &self.bindings.table;
        let Some(station) = table.station(mac).filter(|it| it.source == Source::Dhcp).cloned()
        else {
            return;
        };
        let leases = table.ips_at(&station.port, |ip, address| {
            let is_link_local = matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
            address.mac == Some(mac) && address.source == Source::Dhcp && !is_link_local
        });
        if leases.is_empty() && self.net.mode(&station.port) == Mode::Secure {
            self.lose_mac(mac);
        } else if leases.is_empty() {
            self.put_station(mac, Some(Station { source: Source::Learned, ..station }));
        }
    }

    fn set_lapsed(&mut self, mac: MacAddr, lapsed: bool) {
        if let Some(station) = self.bindings.table.station(mac).filter(|it| it.lapsed != lapsed) {
            self.put_station(mac, Some(Station { lapsed, ..station.clone() }));
        }
    }

    fn put_station(&mut self, mac: MacAddr, new: Option<Station>) {
        if self.bindings.table.station(mac) == new.as_ref() {
            return;
        }
        let port = new.as_ref().map(|new| new.port.clone());
        let old = self.bindings.table.put_station(mac, new).map(|old| old.port);
        self.bindings.stale_macs.insert(mac);
        match &port {
            Some(port) => self.net.ports.note_host(port),
            None => {
                self.bindings.unannounced.remove(&mac);
                self.bindings.roaming.remove(&mac);
            }
        }
        if old != port {
            self.bindings.moves.forget(mac);
        }
        self.note_change(&mac, old, port);
    }

    fn put_address(&mut self, ip: IpAddr, new: Option<Address>) {
        if self.bindings.table.address(ip) == new.as_ref() {
            return;
        }
        let (port, mac) = new.as_ref().map(|new| (new.port.clone(), new.mac)).unzip();
        let old = self.bindings.table.put_address(ip, new).map(|old| old.port);
        self.bindings.stale_ips.insert(ip);
        self.bindings.doubted.remove(&ip);
        if let Some(mac) = mac.flatten() {
            self.set_lapsed(mac, false);
        }
        self.note_change(&ip, old, port);
    }

    fn note_change(&mut self, address: &dyn ToString, old: Option<PortId>, new: Option<PortId>) {
        old.iter().chain(&new).for_each(|id| self.net.ports.mark_stale(id));
        if let Some(old) = old.filter(|old| Some(old) != new.as_ref()) {
            self.losses.entry(old).or_default().push(address.to_string());
        }
    }
}

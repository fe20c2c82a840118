//! Making a change that the rules allow, with all that follows from it.

use std::{collections::BTreeMap, net::IpAddr};

use super::{Change, Ending, Grounds, ROAMING};
use crate::{
    config::{Mode, PortId},
    control::{
        api::Severity,
        bindings::{Address, Bindings, Ip, Mac, Reservation, Source, Station},
        events::Subject,
        fabric::Then,
        net::Net,
    },
};

/// The identities that a host remembers, such as its machine's and its users'.
const MOST_OWNERS: usize = 4;
/// The absent hosts that one identity may have, or it could hoard a pool.
const MOST_RESERVATIONS: usize = 16;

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
            Change::Arrive(mac) => self.arrive(mac),
            Change::Retire(mac) => self.retire(mac),
            Change::Keep(mac, reservation) => _ = self.put_reservation(mac, reservation),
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

    fn gain_mac(&mut self, mac: Mac, mut new: Station) {
        self.put_reservation(mac, None);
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

    fn welcome(&mut self, mac: Mac) {
        self.bindings.moves.note_present(self.at);
        // A host that has been in the network for a while would lose frames if its floods were held.
        use Grounds::{Lease, Operator, Report, Session};
        if matches!(self.grounds, Report | Lease | Operator | Session) {
            self.bindings.unannounced.insert(mac, Vec::new());
            self.net.fabric.once_written_everywhere(&self.net.env, None, Then::Announce(mac));
        }
    }

    fn gain_ip(&mut self, ip: Ip, new: Address) {
        let old = self.bindings.table.address(ip).filter(|old| old.port == new.port);
        if old.is_some_and(|old| old.source > new.source || new.source == Source::Learned) {
            return;
        }
        for old in self.bindings.superseded_by(self.net, self.grounds, ip, &new) {
            self.put_address(old, None);
        }
        let table = &self.bindings.table;
        if let Some(mac) = table.kept_for(ip) {
            let mut kept = table.reservations().get(&mac).cloned();
            kept.iter_mut().for_each(|kept| _ = kept.addresses.remove(&ip));
            self.put_reservation(mac, kept);
        }
        self.put_address(ip, Some(new));
    }

    fn arrive(&mut self, mac: Mac) {
        let at = self.at;
        // It replaces the port's last host, and itself in the VLAN that it had before.
        for other in self.bindings.table.macs_at(at).into_iter().filter(|&other| other != mac) {
            let source = self.bindings.table.station(other).map(|station| station.source);
            if (*other == *mac || self.net.is_single_host(at)) && source < Some(Source::Bound) {
                self.retire(other);
            }
        }
        let is_away = |it: &Bindings| it.table.station(mac).is_some_and(|held| held.port != *at);
        if is_away(self.bindings) && self.bindings.yields_to_arrival(self.net, at, mac) {
            self.retire(mac);
        }
        if is_away(self.bindings) || self.bindings.table.is_networks_mac(mac) {
            return;
        }
        let kept = self.put_reservation(mac, None);
        let station =
            kept.as_ref().map(|kept| Station { port: at.clone(), ..kept.station.clone() });
        self.gain_mac(mac, station.unwrap_or_else(|| Station::new(at, Source::Learned)));
        for (ip, address) in kept.into_iter().flat_map(|kept| kept.addresses) {
            // A secure port takes no address that was only learned somewhere else.
            if address.source > Source::Learned || address.port == *at || !self.net.is_secure(at) {
                self.put_address(mac.vlan.with(ip), Some(Address { port: at.clone(), ..address }));
            }
        }
        self.bindings.arrivals.insert(mac);
    }

    fn retire(&mut self, mac: Mac) {
        let table = &self.bindings.table;
        let Some(station) = table.station(mac).cloned() else { return };
        let addresses = table.ips_of(mac).into_iter();
        let addresses =
            addresses.filter_map(|ip| Some((*ip, table.address(ip)?.clone()))).collect();
        self.lose_mac(mac);
        let hold = self.net.env.edge.radius.as_ref().map(|radius| radius.hold);
        let Some(hold) = hold.filter(|_| self.net.env.defences.verify_moves) else { return };
        let Some(owner) = station.owners.last() else { return };
        let others = self.bindings.table.reservations().iter();
        let others = others.filter(|(_, kept)| kept.station.owners.last() == Some(owner));
        let mut others: Vec<_> = others.map(|(&mac, kept)| (kept.until, mac)).collect();
        others.sort();
        for (_, oldest) in others.into_iter().rev().skip(MOST_RESERVATIONS - 1) {
            self.put_reservation(oldest, None);
        }
        let until = self.net.env.after(hold);
        self.put_reservation(mac, Some(Reservation { station, addresses, until }));
    }

    fn put_reservation(&mut self, mac: Mac, new: Option<Reservation>) -> Option<Reservation> {
        let ips =
            |it: &Reservation| it.addresses.keys().map(|&ip| mac.vlan.with(ip)).collect::<Vec<_>>();
        let mut stale: Vec<_> = new.iter().map(ips).collect();
        let old = self.bindings.table.put_reservation(mac, new);
        stale.extend(old.iter().map(ips));
        self.bindings.stale_macs.extend(stale.first().map(|_| mac));
        self.bindings.stale_ips.extend(stale.concat());
        old
    }

    /// Frees the host's addresses instead, where the new port may not simply have them.
    fn move_host(&mut self, mac: Mac, seen: Option<Ip>) {
        let to = self.at;
        let station = self.bindings.table.station(mac).filter(|station| station.port != *to);
        let Some(station) = station.cloned() else { return };
        let in_group = self.grounds == Grounds::Sibling;
        let is_secure = self.net.is_secure(to) && !in_group;
        let carries = |source: Source| !is_secure || source == Source::Dhcp;
        if in_group {
            self.bindings.roaming.entry(mac).or_default().spend(ROAMING, self.net.env.now);
        } else if self.bindings.has_room_for_mac(self.net, to, mac).is_err()
            || !(carries(station.source) || self.net.ports.admission(to, *mac).is_some())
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
        let lapsed = self.bindings.table.ips_at(to, |ip, it| it.host(ip) == Some(mac)).is_empty()
            && !in_group;
        self.put_station(mac, Some(Station { port: to.clone(), lapsed, ..station }));
    }

    fn lose_mac(&mut self, mac: Mac) {
        self.lose_ips_of(mac);
        self.put_station(mac, None);
    }

    fn lose_ips_of(&mut self, mac: Mac) {
        for ip in self.bindings.table.ips_of(mac) {
            self.put_address(ip, None);
        }
    }

    fn lose_ip(&mut self, ip: Ip) {
        let Some(mac) = self.bindings.table.address(ip).map(|it| it.host(ip)) else { return };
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
    fn end_leased_station(&mut self, mac: Mac) {
        let table = &self.bindings.table;
        let Some(station) = table.station(mac).filter(|it| it.source == Source::Dhcp).cloned()
        else {
            return;
        };
        let leases = table.ips_at(&station.port, |ip, address| {
            let is_link_local = matches!(*ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
            address.host(ip) == Some(mac) && address.source >= Source::Dhcp && !is_link_local
        });
        if leases.is_empty() && self.net.mode(&station.port) == Mode::Secure {
            self.lose_mac(mac);
        } else if leases.is_empty() {
            self.put_station(mac, Some(Station { source: Source::Learned, ..station }));
        }
    }

    fn set_lapsed(&mut self, mac: Mac, lapsed: bool) {
        if let Some(station) = self.bindings.table.station(mac).filter(|it| it.lapsed != lapsed) {
            self.put_station(mac, Some(Station { lapsed, ..station.clone() }));
        }
    }

    /// However a host comes to a port, it belongs to whoever has authenticated it there.
    fn put_station(&mut self, mac: Mac, mut new: Option<Station>) {
        if let Some(Station { port, owners, .. }) = &mut new {
            let identity = self.net.ports.admission(port, *mac).and_then(|it| it.identity.as_ref());
            let has_auth = self.net.env.edge.authenticates(port);
            owners.retain(|owner| has_auth && Some(owner) != identity);
            owners.extend(identity.cloned());
            owners.drain(..owners.len().saturating_sub(MOST_OWNERS));
        }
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
            let is_authorised = |port| self.net.ports.admission(port, *mac).is_some();
            self.bindings.arrivals.extend(port.as_ref().is_some_and(is_authorised).then_some(mac));
        }
        self.note_change(&mac, old, port);
    }

    fn put_address(&mut self, ip: Ip, new: Option<Address>) {
        if self.bindings.table.address(ip) == new.as_ref() {
            return;
        }
        let (port, mac) = new.as_ref().map(|new| (new.port.clone(), new.host(ip))).unzip();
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

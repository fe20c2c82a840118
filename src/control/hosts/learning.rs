//! Confirming what the switches learn, and what DHCP grants.

use std::net::IpAddr;

use super::{Address, Source, Station};
use crate::{
    config::{Mode, PortId, SharedConfig},
    control::{
        Controller,
        api::{Role, Severity},
        barrier::Then,
    },
    pipeline::{Register, Report},
    wire::{Arp, Ethernet, MacAddr, nd::Neighbour},
};

/// How many of a new station's first broadcasts are kept for the ports that they could not reach.
const HELD_FRAMES: usize = 8;

/// Why a port cannot have an address.
#[derive(Debug, thiserror::Error)]
pub enum Conflict {
    #[error("{0} is at {1}")]
    MacElsewhere(MacAddr, PortId),
    #[error("{0} is at {1}")]
    IpElsewhere(IpAddr, PortId),
    #[error("no host can have that address")]
    Reserved,
    #[error("the port is locked to another address")]
    Locked,
    #[error("the port holds as many addresses as it may")]
    Full,
}

impl Controller {
    pub(in crate::control) fn learn_reported(
        &mut self,
        id: &PortId,
        report: &Report,
        frame: &[u8],
    ) {
        let (mac, ip) = (report.mac, report.ip());
        if self.role(id) != Role::Edge {
            return self.revoke_locks(id);
        }
        // The report may be older than the revocation. A host that is still there reports again.
        if self.ports.get(id).is_none_or(|port| port.settings.revoked) {
            return;
        }
        let tags = Ethernet::parse(frame).map(|(header, ..)| header.tags).unwrap_or_default();
        let learns = self.mode(id) != Mode::Secure || !self.defences.locks_ports();
        let result = match self.learn_station(id, mac, learns) {
            Ok(()) => ip.map_or(Ok(()), |ip| self.learn_address(id, mac, ip, tags, learns)),
            refused => refused,
        };
        match result {
            Ok(()) => self.hold_broadcast(mac, frame),
            // The switch holds no locks for such a port, and has been told that it is full.
            Err(Conflict::Full) => {}
            // Two ports learned it at once. The first to report has it.
            Err(conflict) => {
                self.revoke_locks(id);
                match conflict {
                    Conflict::MacElsewhere(..) => self.claim_mac(id, mac, ip),
                    Conflict::IpElsewhere(ip, _) => self.claim_ip(id, ip),
                    _ => {}
                }
            }
        }
    }

    /// Takes on a binding that a switch holds, unless we know better.
    pub(in crate::control) fn adopt(&mut self, id: &PortId, mac: MacAddr, ip: Option<IpAddr>) {
        if self.ports.contains_key(id) && self.learn_station(id, mac, true).is_ok() {
            // It has been in the network for a while; withholding its floods would lose frames.
            self.hosts.unannounced.remove(&mac);
            let _refused = ip.map(|ip| self.learn_address(id, mac, ip, Vec::new(), true));
        }
    }

    fn learn_station(&mut self, id: &PortId, mac: MacAddr, learns: bool) -> Result<(), Conflict> {
        if self.hosts.station(mac).is_some_and(|station| station.port == *id) {
            return Ok(());
        }
        let shares = |shared: &&SharedConfig| shared.mac == Some(mac);
        if self.config.shared.iter().filter(shares).any(|shared| shared.ports.contains(id)) {
            self.hosts.put_station(mac, Some(Station::new(id, Source::Shared)));
            self.tell_once(Severity::Info, "shared_moved", id, format!("{mac} is now here"));
            return Ok(());
        }
        if !learns {
            return Err(Conflict::Locked);
        }
        self.may_have_mac(id, mac)?;
        if self.hosts.station(mac).is_some() {
            self.relocate(mac, id, None);
        } else {
            self.add_station(id, mac, Source::Learned);
            self.tell_once(Severity::Info, "host_learned", id, format!("learned {mac}"));
        }
        Ok(())
    }

    fn learn_address(
        &mut self,
        id: &PortId,
        mac: MacAddr,
        ip: IpAddr,
        tags: Vec<u8>,
        learns: bool,
    ) -> Result<(), Conflict> {
        if self.hosts.address(ip).is_some_and(|address| address.port == *id) {
            return Ok(());
        }
        if !learns {
            return Err(Conflict::Locked);
        }
        self.may_have_ip(id, ip)?;
        if self.is_single_host(id) {
            let mut rivals = self.hosts.locked_ips(id);
            rivals.retain(|other| other.is_ipv4() == ip.is_ipv4());
            let register = if ip.is_ipv4() { Register::Ipv4Lock } else { Register::Ipv6Lock };
            match rivals[..] {
                [IpAddr::V4(old)] if old.is_link_local() => {
                    self.hosts.put_address(old.into(), None)
                }
                _ if rivals.len() >= register.slots() => return Err(Conflict::Locked),
                _ => {}
            }
        } else if self.is_full(id) {
            return Err(Conflict::Full);
        }
        // A router's own address does not follow the virtual MAC that it was sent from.
        let mac = match self.hosts.station(mac) {
            Some(station) if station.source == Source::Shared => {
                self.hosts.station_at(id).filter(|_| self.is_single_host(id)).unwrap_or(mac)
            }
            _ => mac,
        };
        let address = Address { tags, ..Address::new(id, Some(mac), Source::Learned) };
        self.hosts.put_address(ip, Some(address));
        if ip.is_ipv4() {
            self.tell_once(Severity::Info, "address_learned", id, format!("{mac} has {ip}"));
        }
        Ok(())
    }

    /// Whether the port could be given this MAC without any host losing anything.
    pub(in crate::control) fn may_have_mac(
        &self,
        id: &PortId,
        mac: MacAddr,
    ) -> Result<(), Conflict> {
        match self.hosts.station(mac) {
            _ if !mac.is_station() || self.hosts.is_reserved_mac(mac) => Err(Conflict::Reserved),
            Some(station) if station.port == *id => Ok(()),
            Some(station) if self.defences.verify_moves || station.source.is_static() => {
                Err(Conflict::MacElsewhere(mac, station.port.clone()))
            }
            _ => self.has_room(id),
        }
    }

    pub(super) fn has_room(&self, id: &PortId) -> Result<(), Conflict> {
        if self.is_single_host(id) && self.hosts.station_at(id).is_some() {
            Err(Conflict::Locked)
        } else if self.is_full(id) {
            Err(Conflict::Full)
        } else {
            Ok(())
        }
    }

    pub(in crate::control) fn may_have_ip(&self, id: &PortId, ip: IpAddr) -> Result<(), Conflict> {
        match self.hosts.address(ip) {
            _ if !self.hosts.is_assignable(ip) => Err(Conflict::Reserved),
            Some(address)
                if address.port != *id
                    && (self.defences.verify_moves || address.source.is_static()) =>
            {
                Err(Conflict::IpElsewhere(ip, address.port.clone()))
            }
            _ => Ok(()),
        }
    }

    /// Puts a station at a port, where it keeps any stronger claim that it had.
    pub(in crate::control) fn add_station(&mut self, id: &PortId, mac: MacAddr, source: Source) {
        let mut station = Station::new(id, source);
        match self.hosts.station(mac).cloned() {
            Some(old) if old.port == *id => {
                station = Station { source: source.max(old.source), ..old };
            }
            Some(_) => {
                for ip in self.hosts.ips_of(mac) {
                    self.hosts.put_address(ip, None);
                }
            }
            None => {
                if let Some(port) = self.ports.get_mut(id) {
                    port.bounced = false;
                }
                self.hosts.unannounced.insert(mac, Vec::new());
                self.once_written_everywhere(None, Then::Announce(mac));
            }
        }
        self.hosts.put_station(mac, Some(station));
    }

    /// A silent host can only be found by a broadcast, which a new source may not yet send it.
    fn hold_broadcast(&mut self, mac: MacAddr, frame: &[u8]) {
        let asks = Arp::parse(frame).is_some() || Neighbour::parse(frame).is_some();
        let to_group = Ethernet::parse(frame).is_some_and(|(header, ..)| !header.dst.is_station());
        if let Some(held) = self.hosts.unannounced.get_mut(&mac)
            && asks
            && to_group
            && held.len() < HELD_FRAMES
        {
            held.push(frame.to_vec());
        }
    }

    /// Every switch now knows the station, so no far end of a new cable can lock to it.
    pub(in crate::control) fn announce(&mut self, mac: MacAddr) {
        let Some(held) = self.hosts.unannounced.remove(&mac) else { return };
        self.hosts.touch_station(mac);
        if !held.is_empty() {
            self.once_written_everywhere(None, Then::FloodFresh(held));
        }
    }
}

//! DHCP. Every message passes through the controller, which answers it or passes it on, and puts
//! each lease in the switch before the client hears of it.

mod clients;
mod server;
mod snooping;
mod v6;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
    time::{Duration, SystemTime},
};

use super::{
    Controller,
    api::{Role, Severity},
    hosts::{Address, Source, Station},
};
use crate::{
    config::{Mode, PortId, Trust},
    pipeline::{CONTROLLER_MAC, Reason},
    wire::{Arp, MacAddr, Udp},
};

#[derive(Default)]
pub struct Dhcp {
    clients: clients::Clients,
    /// Addresses that a client found in use, and when each may be offered again.
    declined: BTreeMap<Ipv4Addr, SystemTime>,
}

/// What a server has granted.
struct Lease {
    ip: IpAddr,
    /// `None` for ever.
    time: Option<Duration>,
}

impl Lease {
    /// As both versions of DHCP write it (RFC 2131 3.3, RFC 8415 7.7).
    fn new(ip: impl Into<IpAddr>, seconds: u32) -> Self {
        let time = (seconds != u32::MAX).then(|| Duration::from_secs(seconds.into()));
        Self { ip: ip.into(), time }
    }
}

impl Controller {
    pub(super) fn serve(&mut self, id: &PortId, frame: &[u8]) {
        if self.role(id) != Role::Edge {
            return;
        }
        if let Some((header, arp)) = Arp::parse(frame) {
            let server = self.config.dhcp.as_ref().map(|dhcp| dhcp.server);
            if !arp.is_reply && server == Some(arp.target.1) {
                let reply = Arp::reply((CONTROLLER_MAC, arp.target.1), arp.sender);
                self.send(id, reply.emit(&header.answer(CONTROLLER_MAC)));
            }
        } else if let Some(udp) = Udp::parse(frame) {
            match (udp.dst.is_ipv4(), udp.dst.port()) {
                (true, 67) => self.request_v4(id, &udp, frame),
                (true, 68) => self.reply_v4(&udp, frame),
                (false, 547) => self.request_v6(id, &udp, frame),
                (false, 546) => self.reply_v6(&udp, frame),
                _ => {}
            }
        }
    }

    /// The ports on which a client's message for `dst` may find a server.
    fn server_ports(&self, client: &PortId, dst: MacAddr) -> Vec<PortId> {
        let checked = self.defences.enforced.has(Reason::RogueDhcp);
        let mut ports: Vec<_> = match self.hosts.station(dst) {
            _ if dst == CONTROLLER_MAC => Vec::new(),
            Some(station) => vec![&station.port],
            None if checked => self.config.ports.keys().collect(),
            None => self.ports.keys().collect(),
        };
        ports.retain(|&id| id != client && (!checked || self.trusts(id, Trust::Dhcp)));
        ports.into_iter().filter(|id| self.role(id) == Role::Edge).cloned().collect()
    }

    /// Passes on a server's message that answers no request that we have seen. It binds nothing.
    fn deliver_unasked(&mut self, mac: MacAddr, frame: &[u8]) {
        if let Some(id) = self.hosts.station(mac).map(|station| station.port.clone()) {
            self.send(&id, frame.to_vec());
        }
    }

    /// Binds a client to its leases, unless that would take anything from another host.
    fn grant(&mut self, id: &PortId, client: &clients::Client, leases: &[Lease]) -> bool {
        let mac = client.mac;
        let allowed = (self.may_have_mac(id, mac))
            .and_then(|()| leases.iter().try_for_each(|lease| self.may_have_ip(id, lease.ip)));
        if let Err(conflict) = allowed {
            let message = format!("withheld a lease from {mac}: {conflict}");
            self.tell_once(Severity::Alert, "lease_refused", id, message);
            return false;
        }
        self.add_station(id, mac, Source::Dhcp);
        if let Some(station) = self.hosts.station(mac).filter(|_| client.name.is_some()) {
            let named = Station { name: client.name.clone(), ..station.clone() };
            self.hosts.put_station(mac, Some(named));
        }
        for lease in leases {
            self.bind_lease(id, client, lease);
        }
        true
    }

    fn bind_lease(&mut self, id: &PortId, client: &clients::Client, lease: &Lease) {
        let (mac, ip) = (client.mac, lease.ip);
        let held = self.hosts.address(ip).map(|address| address.source);
        if held.is_some_and(Source::is_static) {
            return;
        }
        if ip.is_ipv4() {
            let single = self.is_single_host(id);
            let superseded = self.hosts.ips_at(id, |old, address| {
                let leased = address.source == Source::Dhcp && address.mac == Some(mac);
                old != ip && old.is_ipv4() && (leased || (single && !address.source.is_static()))
            });
            superseded.into_iter().for_each(|old| self.hosts.put_address(old, None));
        }
        let address = Address {
            expires: lease.time.map(|time| self.after(time)),
            tags: client.tags.clone(),
            ..Address::new(id, Some(mac), Source::Dhcp)
        };
        self.hosts.put_address(ip, Some(address));
        if held != Some(Source::Dhcp) {
            self.tell(Severity::Info, "lease_bound", id, format!("{mac} has a lease of {ip}"));
        }
    }

    /// Whether a client may give this address up.
    fn is_lease_of(&self, id: &PortId, mac: MacAddr, ip: IpAddr) -> bool {
        self.hosts.address(ip).is_some_and(|address| {
            !self.defences.verify_moves || (address.port == *id && address.mac == Some(mac))
        })
    }

    /// With its last lease, a host loses a secure port. An open one stays locked to its MAC.
    pub(super) fn end_lease(&mut self, ip: IpAddr) {
        let Some(address) = self.hosts.address(ip).filter(|at| at.source == Source::Dhcp) else {
            return;
        };
        let (id, mac) = (address.port.clone(), address.mac.unwrap_or_default());
        self.hosts.put_address(ip, None);
        let leased = |ip, address: &Address| {
            let link_local = matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
            address.mac == Some(mac) && address.source == Source::Dhcp && !link_local
        };
        let station = self.hosts.station(mac).filter(|station| station.source == Source::Dhcp);
        match station.filter(|_| self.hosts.ips_at(&id, leased).is_empty()).cloned() {
            Some(_) if self.mode(&id) == Mode::Secure => self.hosts.remove_station(mac),
            Some(station) => {
                self.hosts.put_station(mac, Some(Station { source: Source::Learned, ..station }));
            }
            None => {}
        }
    }
}

//! DHCP. Every message passes through the controller, which answers it or passes it on, and puts
//! each lease in the switch before the client hears of it. A lease is asked of the bindings like
//! any other address.

mod clients;
mod server;
mod snooping;
#[cfg(test)]
mod tests;
mod v6;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
    time::{Duration, SystemTime},
};

use self::clients::{Client, Clients};
use crate::{
    config::{PortId, Trust},
    control::{
        api::{Role, Severity},
        bindings::{Address, Bindings, Change, Ending, Grounds, Source, Station, Table},
        fabric::Then,
        net::Net,
        ports::trusts,
    },
    pipeline::{CONTROLLER_MAC, Reason},
    wire::{Arp, MacAddr, Udp},
};

#[derive(Default)]
pub struct Dhcp {
    clients: Clients,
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

impl Dhcp {
    /// Takes a DHCP message, or ARP for the built-in server.
    pub fn serve(&mut self, net: &mut Net, bindings: &mut Bindings, id: &PortId, frame: &[u8]) {
        if net.role(id) != Role::Edge {
            return;
        }
        if let Some((header, arp)) = Arp::parse(frame) {
            let server = net.env.config.dhcp.as_ref().map(|dhcp| dhcp.server);
            if !arp.is_reply && server == Some(arp.target.1) {
                let reply = Arp::reply((CONTROLLER_MAC, arp.target.1), arp.sender);
                net.fabric.send(id, reply.emit(&header.answer(CONTROLLER_MAC)));
            }
        } else if let Some(udp) = Udp::parse(frame) {
            match (udp.dst.is_ipv4(), udp.dst.port()) {
                (true, 67) => self.request_v4(net, bindings, id, &udp, frame),
                (true, 68) => self.reply_v4(net, bindings, &udp, frame),
                (false, 547) => self.request_v6(net, bindings, id, &udp, frame),
                (false, 546) => self.reply_v6(net, bindings, &udp, frame),
                _ => {}
            }
        }
    }

    pub fn forget_port(&mut self, id: &PortId) {
        self.clients.forget_port(id);
    }

    /// Binds a client to its leases, and then delivers the server's message. Neither happens if
    /// the bindings refuse a lease.
    fn grant(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        (id, client): (&PortId, Client),
        leases: &[Lease],
        frame: Vec<u8>,
    ) {
        let mac = client.mac;
        let station = Station { name: client.name.clone(), ..Station::new(id, Source::Dhcp) };
        let addresses = leases.iter().map(|lease| {
            let address = Address {
                expires: lease.time.map(|time| net.env.after(time)),
                tags: client.tags.clone(),
                ..Address::new(id, Some(mac), Source::Dhcp)
            };
            Change::GainIp(lease.ip, address)
        });
        let changes = [Change::GainMac(mac, station)].into_iter().chain(addresses).collect();
        let is_new =
            |ip: &IpAddr| bindings.table().address(*ip).is_none_or(|it| it.source < Source::Dhcp);
        let new: Vec<_> = leases.iter().map(|lease| lease.ip).filter(is_new).collect();
        if let Err(conflict) = bindings.decide(net, id, Grounds::Lease, changes) {
            let message = format!("withheld a lease from {mac}: {conflict}");
            return net.env.tell(Severity::Alert, "lease_refused", id, message);
        }
        for ip in new {
            net.env.tell(Severity::Info, "lease_bound", id, format!("{mac} has a lease of {ip}"));
        }
        let longest = leases.iter().map(|lease| lease.time.unwrap_or(Duration::MAX)).max();
        self.clients.keep(&net.env, id, client, longest.unwrap_or_default());
        net.fabric.once_written_to(&net.env, &id.switch, Then::Deliver(id.clone(), frame));
    }
}

/// The ports on which a client's message for `dst` may find a server.
fn server_ports(net: &Net, hosts: &Table, client: &PortId, dst: MacAddr) -> Vec<PortId> {
    let is_checked = net.env.defences.enforced.has(Reason::RogueDhcp);
    let mut ports = match hosts.station(dst) {
        _ if dst == CONTROLLER_MAC => Vec::new(),
        Some(station) => vec![station.port.clone()],
        None if is_checked => net.env.config.ports.keys().cloned().collect(),
        None => net.ports.all(),
    };
    ports.retain(|id| id != client && net.role(id) == Role::Edge);
    ports.retain(|id| !is_checked || trusts(&net.env.config, id, Trust::Dhcp));
    ports
}

/// Passes on a server's message that answers no request that we have seen. It binds nothing.
fn deliver_unasked(net: &mut Net, hosts: &Table, mac: MacAddr, frame: &[u8]) {
    if let Some(station) = hosts.station(mac) {
        net.fabric.send(&station.port, frame.to_vec());
    }
}

/// Whether a client may give this address up, to us and to its server.
fn is_own(net: &Net, hosts: &Table, id: &PortId, mac: MacAddr, ip: IpAddr) -> bool {
    hosts.address(ip).is_some_and(|address| {
        !net.env.defences.verify_moves || (address.port == *id && address.mac == Some(mac))
    })
}

fn refuse_giving_up(net: &mut Net, id: &PortId, mac: MacAddr, ip: IpAddr) {
    let message = format!("{mac} gave up {ip}, which is not its own");
    net.env.tell(Severity::Alert, "dhcp_refused", id, message);
}

/// An address that is no lease stays as it is.
fn end_lease(net: &mut Net, bindings: &mut Bindings, id: &PortId, ip: IpAddr, how: Ending) {
    bindings.decide_one(net, id, Grounds::LeaseEnded(how), Change::LoseIp(ip));
}

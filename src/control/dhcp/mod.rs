//! DHCP. Every message passes through the controller, which answers it or passes it on, and puts
//! each lease in the switch before the client hears of it. A lease is asked of the bindings like
//! any other address.

mod clients;
mod conflicts;
mod places;
mod server;
mod snooping;
#[cfg(test)]
mod tests;
mod v6;

use std::{
    collections::BTreeMap,
    fmt::Display,
    net::{IpAddr, Ipv4Addr},
    time::{Duration, SystemTime},
};

use self::clients::{Client, Clients, Held, Server};
use crate::{
    config::{PortId, Trust},
    control::{
        api::Severity,
        bindings::{Address, Bindings, Change, Ending, Grounds, Ip, Mac, Source, Station, Table},
        bucket::Bucket,
        fabric::Then,
        net::Net,
        timers::Timers,
    },
    pipeline::{CONTROLLER_MAC, Reason},
    wire::{Arp, InVlan, MacAddr, Udp, Vlan},
};

#[derive(Default)]
pub struct Dhcp {
    clients: Clients,
    /// Addresses that were found in use, and when each may be offered again.
    in_use: BTreeMap<InVlan<Ipv4Addr>, SystemTime>,
    /// Addresses that are asked after before they are offered, and when each offer is due.
    questions: BTreeMap<InVlan<Ipv4Addr>, conflicts::Question>,
    timers: Timers<InVlan<Ipv4Addr>>,
    /// How often each port's clients may be asked whether they are still there.
    roll_calls: BTreeMap<PortId, Bucket>,
}

/// A server's message.
#[derive(Clone)]
struct Reply {
    /// The port that it came in by, unless it is the built-in server's.
    from: Option<PortId>,
    vlan: Vlan,
    frame: Vec<u8>,
}

impl Reply {
    /// A client behind the server's own port has had it already.
    fn deliver(self, net: &mut Net, to: &PortId) {
        if self.from.as_ref() != Some(to) && net.ports.carries(&net.env, to, self.vlan) {
            net.fabric.send_in(self.vlan, to, self.frame);
        }
    }

    fn deliver_once_written(self, net: &mut Net, to: &PortId) {
        if self.from.as_ref() != Some(to) {
            net.fabric.once_written_to(
                &net.env,
                &to.switch,
                Then::Deliver(self.vlan.with(to.clone()), self.frame),
            );
        }
    }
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
    pub fn serve(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        (id, vlan): (&PortId, Vlan),
        frame: &[u8],
    ) {
        if !net.is_edge_of(id, vlan) {
            return;
        }
        if let Some((header, arp)) = Arp::parse(frame) {
            let server = net.env.vlans.get(vlan).dhcp.as_ref().map(|dhcp| dhcp.server);
            if !arp.is_reply && server == Some(arp.target.1) {
                let reply = Arp::reply((CONTROLLER_MAC, arp.target.1), arp.sender);
                net.fabric.send_in(vlan, id, reply.emit(&header.answer(CONTROLLER_MAC)));
            }
        } else if let Some(udp) = Udp::parse(frame) {
            let reply = || Reply { from: Some(id.clone()), vlan, frame: frame.to_vec() };
            match (udp.dst.is_ipv4(), udp.dst.port()) {
                (true, 67) => self.request_v4(net, bindings, (id, vlan), &udp, frame),
                (true, 68) => self.reply_v4(net, bindings, reply(), &udp),
                (false, 547) => self.request_v6(net, bindings, (id, vlan), &udp, frame),
                (false, 546) => self.reply_v6(net, bindings, reply(), &udp),
                _ => {}
            }
        }
    }

    pub fn forget_port(&mut self, id: &PortId) {
        self.clients.take(id, |_| true);
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next()
    }

    pub fn run_timers(&mut self, net: &mut Net, bindings: &mut Bindings) {
        while let Some(ip) = self.timers.pop(net.env.now) {
            self.resume_offer(net, bindings, ip);
        }
    }

    /// Binds a client to its leases, and then delivers the server's message. Neither happens if
    /// the bindings refuse a lease.
    fn grant(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        (id, client): (&PortId, Client),
        leases: &[Lease],
        server: Option<Server>,
        reply: Reply,
    ) {
        let (mac, vlan) = (client.mac, client.vlan);
        // A client behind a router is no host of ours. Its address belongs to that router's port.
        let host = client.via.is_none().then_some(vlan.with(mac));
        bindings.bring_hosts(net, id, Grounds::Sibling, Vec::from_iter(host));
        let station = Station { name: client.name.clone(), ..Station::new(id, Source::Dhcp) };
        let addresses = leases.iter().map(|lease| {
            let address = Address {
                expires: lease.time.map(|time| net.env.after(time)),
                tags: client.tags.clone(),
                client: client.is_v4().then(|| client.identity()),
                ..Address::new(id, host.map(|mac| *mac), Source::Dhcp)
            };
            Change::GainIp(vlan.with(lease.ip), address)
        });
        let changes =
            host.map(|mac| Change::GainMac(mac, station)).into_iter().chain(addresses).collect();
        let is_new =
            |ip: &Ip| bindings.table().address(*ip).is_none_or(|it| it.source < Source::Dhcp);
        let new: Vec<_> = leases.iter().map(|lease| vlan.with(lease.ip)).filter(is_new).collect();
        if let Err(conflict) = bindings.decide(net, id, Grounds::Lease, changes) {
            let message = format!("withheld a lease from {mac}: {conflict}");
            net.env.tell(Severity::Alert, "lease_refused", id, message);
            // Monitor mode withholds nothing.
            if !net.env.edge.enforces(id) {
                reply.deliver(net, id);
            }
            return;
        }
        for ip in new {
            net.env.tell(Severity::Info, "lease_bound", id, format!("{mac} has a lease of {ip}"));
        }
        let longest = leases.iter().map(|lease| lease.time.unwrap_or(Duration::MAX)).max();
        if let (Some(first), Some(time)) = (leases.first(), longest) {
            let held = Held { ip: first.ip, since: net.env.now, server };
            self.clients.keep(&net.env, id, client, held, time);
        }
        reply.deliver_once_written(net, id);
    }
}

/// The ports on which a client's message for `dst` may find a server.
fn server_ports(net: &Net, hosts: &Table, client: &PortId, dst: Mac) -> Vec<PortId> {
    let is_checked = net.env.defences.enforced.has(Reason::RogueDhcp) && net.env.edge.enforce;
    let mut ports = match hosts.station(dst) {
        _ if *dst == CONTROLLER_MAC => Vec::new(),
        Some(station) => vec![station.port.clone()],
        None if is_checked => net.env.vlans.get(dst.vlan).ports.keys().cloned().collect(),
        None => net.ports.all(),
    };
    ports.retain(|id| id != client && net.is_edge_of(id, dst.vlan));
    ports
        .retain(|id| !net.enforces(id, Reason::RogueDhcp) || net.trusts(id, dst.vlan, Trust::Dhcp));
    ports
}

/// Whether a client may give this address up, to us and to its server.
fn is_own(net: &Net, hosts: &Table, id: &PortId, client: &Client, ip: IpAddr) -> bool {
    match hosts.address(client.own(ip)) {
        Some(_) if !net.env.defences.verify_moves => true,
        Some(address) if client.via.is_some() => address.is_held_by(&client.identity()),
        Some(address) => address.port == *id && address.mac == Some(client.mac),
        // A monitored port's client may have a lease from a server that is not trusted yet.
        None => !net.env.edge.enforces(id),
    }
}

fn refuse(net: &mut Net, id: &PortId, mac: MacAddr, did: &str, address: impl Display) {
    let message = format!("{mac} {did} {address}, which is not its own");
    net.env.tell(Severity::Alert, "dhcp_refused", id, message);
}

/// An address that is no lease stays as it is.
fn end_lease(net: &mut Net, bindings: &mut Bindings, id: &PortId, ip: Ip, how: Ending) {
    bindings.decide_one(net, id, Grounds::LeaseEnded(how), Change::LoseIp(ip));
}

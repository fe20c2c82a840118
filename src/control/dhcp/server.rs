//! The built-in DHCPv4 server (RFC 2131). Its leases are the hosts' bindings themselves.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use dhcproto::{
    Encodable,
    v4::{DhcpOption, Message, MessageType, Opcode, OptionCode},
};

use super::{
    clients::{Client, Version},
    snooping::requested,
};
use crate::{
    config::{DhcpConfig, Pool, PortId},
    control::{Controller, api::Severity},
    pipeline::CONTROLLER_MAC,
    wire::{Ethernet, MacAddr, Udp},
};

/// How long a declined address is not offered.
const SET_ASIDE: Duration = Duration::from_secs(600);
/// BOOTP's least message, which some clients still insist on (RFC 1542 2.1).
const LEAST_MESSAGE: usize = 300;

fn pools<'a>(config: &'a DhcpConfig, id: &PortId) -> impl Iterator<Item = &'a Pool> {
    config
        .pools
        .iter()
        .filter(|pool| pool.switches.is_empty() || pool.switches.contains(&id.switch))
}

impl Controller {
    pub(super) fn answer(&mut self, id: &PortId, mut client: Client, request: &Message) {
        let Some(config) = self.config.dhcp.clone() else { return };
        let chosen = match request.opts().get(OptionCode::ServerIdentifier) {
            Some(&DhcpOption::ServerIdentifier(server)) => Some(server),
            _ => None,
        };
        let wanted = requested(request);
        let (kind, ip) = match request.opts().msg_type() {
            _ if chosen.is_some_and(|server| server != config.server) => {
                return self.dhcp.clients.put(id, Client { offer: None, ..client });
            }
            Some(MessageType::Discover) => {
                client.offer = self.choose(&config, id, &client, wanted);
                self.dhcp.clients.put(id, client.clone());
                let Some(offer) = client.offer else {
                    let message = format!("no free address for {}", client.mac);
                    return self.tell_once(Severity::Warning, "pool_exhausted", id, message);
                };
                (MessageType::Offer, offer)
            }
            Some(MessageType::Request) if self.can_lease(&config, id, client.mac)(wanted) => {
                (MessageType::Ack, wanted)
            }
            // The lease may be another server's (RFC 2131 4.3.2).
            Some(MessageType::Request)
                if chosen.is_some() || self.server_ports(id, MacAddr::BROADCAST).is_empty() =>
            {
                (MessageType::Nak, Ipv4Addr::UNSPECIFIED)
            }
            Some(MessageType::Inform) => (MessageType::Ack, Ipv4Addr::UNSPECIFIED),
            _ => return,
        };
        let reply = reply(&config, request, kind, ip);
        if let Some(frame) = frame(&config, &client, &reply) {
            self.conclude(id, client, &reply, frame);
        }
    }

    /// Tells which addresses a client may have.
    fn can_lease<'a>(
        &'a self,
        config: &'a DhcpConfig,
        id: &'a PortId,
        mac: MacAddr,
    ) -> impl Fn(Ipv4Addr) -> bool + 'a {
        let others = self.dhcp.clients.all(self.now).filter(|(_, client)| client.mac != mac);
        let promised: BTreeSet<_> = others
            .filter_map(|(_, client)| client.offer)
            .chain(config.fixed.values().copied())
            .collect();
        move |ip| {
            let held = self.hosts.address(ip.into());
            let is_free = !self.hosts.is_reserved_ip(ip.into())
                && held
                    .is_none_or(|at| at.mac == Some(mac) || (at.mac.is_none() && at.port == *id));
            match config.fixed.get(&mac) {
                Some(&fixed) => ip == fixed && is_free,
                None => {
                    is_free
                        && pools(config, id).any(|pool| (pool.first..=pool.last).contains(&ip))
                        && !promised.contains(&ip)
                        && self.dhcp.declined.get(&ip).is_none_or(|&until| until <= self.now)
                }
            }
        }
    }

    /// In the order of RFC 2131 4.3.1.
    fn choose(
        &self,
        config: &DhcpConfig,
        id: &PortId,
        client: &Client,
        wanted: Ipv4Addr,
    ) -> Option<Ipv4Addr> {
        let can_lease = self.can_lease(config, id, client.mac);
        if let Some(&fixed) = config.fixed.get(&client.mac) {
            return can_lease(fixed).then_some(fixed);
        }
        let held = self.hosts.ips_of(client.mac).into_iter().filter_map(|ip| match ip {
            std::net::IpAddr::V4(ip) => Some(ip),
            std::net::IpAddr::V6(_) => None,
        });
        held.chain(client.offer)
            .chain([wanted])
            .chain(pools(config, id).flat_map(|pool| pool.first..=pool.last))
            .find(|&ip| can_lease(ip))
    }

    /// Each declined address costs its port a client, or declining would drain the pool.
    pub(super) fn set_aside(&mut self, id: &PortId, client: Client, ip: Ipv4Addr) {
        let (now, until) = (self.now, self.after(SET_ASIDE));
        self.dhcp.declined.retain(|_, until| now < *until);
        self.dhcp.declined.insert(ip, until);
        self.dhcp.clients.forget(id, &client);
        let id_of_decline = ip.octets().to_vec();
        let placeholder =
            Client { mac: MacAddr::ZERO, version: Version::V4, id: id_of_decline, ..client };
        self.dhcp.clients.put(id, Client { until, offer: None, ..placeholder });
    }
}

fn reply(config: &DhcpConfig, request: &Message, kind: MessageType, ip: Ipv4Addr) -> Message {
    let none = Ipv4Addr::UNSPECIFIED;
    let client_ip = if kind == MessageType::Ack { request.ciaddr() } else { none };
    let mut reply =
        Message::new_with_id(request.xid(), client_ip, ip, none, none, request.chaddr());
    reply.set_opcode(Opcode::BootReply).set_flags(request.flags());

    let mut options =
        vec![DhcpOption::MessageType(kind), DhcpOption::ServerIdentifier(config.server)];
    // RFC 6842.
    options.extend(request.opts().get(OptionCode::ClientIdentifier).cloned());
    if !ip.is_unspecified() {
        let seconds = config.lease.as_secs().try_into().unwrap_or(u32::MAX);
        options.push(DhcpOption::AddressLeaseTime(seconds));
    }
    let in_subnet = |pool: &&Pool| [ip, client_ip].iter().any(|ip| pool.subnet.contains(ip));
    let in_range = |pool: &&Pool| (pool.first..=pool.last).contains(&ip);
    let pool = config.pools.iter().find(in_range).or(config.pools.iter().find(in_subnet));
    if let Some(pool) = pool.filter(|_| kind != MessageType::Nak) {
        options.push(DhcpOption::SubnetMask(pool.subnet.netmask()));
        options.extend(pool.router.map(|router| DhcpOption::Router(vec![router])));
        options
            .extend((!pool.dns.is_empty()).then(|| DhcpOption::DomainNameServer(pool.dns.clone())));
    }
    for option in options {
        reply.opts_mut().insert(option);
    }
    reply
}

/// Addressed as RFC 2131 4.1 says.
fn frame(config: &DhcpConfig, client: &Client, reply: &Message) -> Option<Vec<u8>> {
    let (dst, ip) = match (reply.ciaddr(), reply.yiaddr()) {
        (ip, _) if !ip.is_unspecified() => (client.mac, ip),
        (_, ip) if !ip.is_unspecified() && !reply.flags().broadcast() => (client.mac, ip),
        _ => (MacAddr::BROADCAST, Ipv4Addr::BROADCAST),
    };
    let mut payload = reply.to_vec().ok()?;
    payload.resize(payload.len().max(LEAST_MESSAGE), 0);
    let header = Ethernet { dst, src: CONTROLLER_MAC, tags: client.tags.clone() };
    let (src, dst) = (SocketAddr::from((config.server, 67)), SocketAddr::from((ip, 68)));
    Udp { header, src, dst, payload: &payload }.emit()
}

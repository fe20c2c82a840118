//! The built-in DHCPv4 server (RFC 2131). Its leases are the hosts' bindings themselves.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::SystemTime,
};

use dhcproto::{
    Encodable,
    v4::{self, DhcpOption, Flags, MessageType, Opcode},
};

use super::{
    Dhcp, Reply,
    clients::{Client, Server},
    server_ports,
    snooping::kind,
};
use crate::{
    config::{DhcpConfig, Pool, PortId},
    control::{
        api::Severity,
        bindings::{Address, Bindings, Mac, Source, Table},
        net::Net,
    },
    pipeline::CONTROLLER_MAC,
    wire::{Ethernet, MacAddr, Udp, dhcp::Message},
};

/// BOOTP's least message, which some clients still insist on (RFC 1542 2.1).
const LEAST_MESSAGE: usize = 300;
/// What a relay adds to a request, and wants back (RFC 3046).
const RELAY_INFORMATION: u8 = 82;

impl Dhcp {
    pub(super) fn answer(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        id: &PortId,
        mut client: Client,
        request: Message,
    ) {
        let Some(config) = net.env.vlans.get(client.vlan).dhcp.clone() else { return };
        let (hosts, wanted) = (bindings.table(), request.requested());
        let stock = self.stock(net.env.now, &config, hosts, (id, &client), request);
        let (kind, ip) = match kind(request) {
            _ if client.chosen.is_some_and(|server| server != config.server) => {
                return self.clients.put(id, Client { offer: None, ..client });
            }
            Some(MessageType::Discover) => {
                let Some(offer) = stock.choose(client.offer, wanted) else {
                    let message = format!("no free address for {}", client.mac);
                    return net.env.tell(Severity::Warning, "pool_exhausted", id, message);
                };
                let is_new = client.offer.replace(offer) != Some(offer)
                    && hosts.address(client.own(offer.into())).is_none();
                self.clients.put(id, client.clone());
                if is_new && client.via.is_none() && stock.fixed.is_none() {
                    return self.ask_before_offer(net, bindings, (id, client), offer, request);
                }
                (MessageType::Offer, offer)
            }
            Some(MessageType::Request) if stock.has(wanted) => (MessageType::Ack, wanted),
            // The lease may be another server's (RFC 2131 4.3.2).
            Some(MessageType::Request)
                if client.chosen.is_some()
                    || server_ports(net, hosts, id, client.own(MacAddr::BROADCAST)).is_empty() =>
            {
                (MessageType::Nak, Ipv4Addr::UNSPECIFIED)
            }
            Some(MessageType::Inform) => (MessageType::Ack, Ipv4Addr::UNSPECIFIED),
            _ => return,
        };
        let Some(payload) = reply(&config, request, kind, ip) else { return };
        let Some(message) = Message::parse(&payload) else { return };
        if let Some(frame) = frame(&config, &client, message) {
            let server = Some(Server { id: config.server, way: None });
            let reply = Reply { from: None, vlan: client.vlan, frame };
            self.conclude(net, bindings, (id, client), message, server, reply);
        }
    }

    fn stock<'a>(
        &self,
        now: SystemTime,
        config: &'a DhcpConfig,
        hosts: &'a Table,
        (port, client): (&'a PortId, &Client),
        request: Message,
    ) -> Stock<'a> {
        let others = self.clients.all(now, client.vlan).filter(|(_, other)| !other.is(client));
        let in_use =
            self.in_use.iter().filter(|&(ip, &until)| now < until && ip.vlan == client.vlan);
        let withheld = (others.filter_map(|(_, other)| other.offer))
            .chain(config.fixed.values().copied())
            .chain(in_use.map(|(ip, _)| **ip))
            .collect();
        // A client behind a router is on the subnet of its relay, or of the address that it renews.
        let serves = |pool: &&Pool| match client.via {
            Some(_) if request.relay_ip.is_unspecified() => {
                pool.subnet.contains(&request.client_ip)
            }
            Some(_) => pool.subnet.contains(&request.relay_ip),
            None => pool.switches.is_empty() || pool.switches.contains(&port.switch),
        };
        let mac = client.own(client.mac);
        let assigned =
            hosts.ips_of(mac).into_iter().find_map(|ip| match (*ip, hosts.address(ip)?.source) {
                (IpAddr::V4(ip), Source::Assigned) => Some(ip),
                _ => None,
            });
        Stock {
            pools: config.pools.iter().filter(serves).collect(),
            fixed: assigned.or(config.fixed.get(&client.mac).copied()),
            hosts,
            port,
            mac,
            identity: client.identity(),
            withheld,
        }
    }
}

/// The addresses that one client may have.
struct Stock<'a> {
    pools: Vec<&'a Pool>,
    /// The one that the RADIUS server or the configuration gives it.
    fixed: Option<Ipv4Addr>,
    hosts: &'a Table,
    port: &'a PortId,
    mac: Mac,
    identity: Vec<u8>,
    /// Offered to others, kept for others, or in use without a lease.
    withheld: BTreeSet<Ipv4Addr>,
}

impl Stock<'_> {
    fn has(&self, ip: Ipv4Addr) -> bool {
        let is_own = |at: &Address| {
            at.is_held_by(&self.identity)
                || (self.fixed.is_some() && at.mac == Some(*self.mac))
                || (at.source.is_static() && at.mac.is_none() && at.port == *self.port)
        };
        let bound = self.mac.vlan.with(ip.into());
        let is_free =
            !self.hosts.is_reserved_ip(bound) && self.hosts.address(bound).is_none_or(is_own);
        let in_pool = |pool: &&Pool| (pool.first..=pool.last).contains(&ip);
        is_free
            && match self.fixed {
                Some(fixed) => ip == fixed,
                None => self.pools.iter().any(in_pool) && !self.withheld.contains(&ip),
            }
    }

    /// In the order of RFC 2131 4.3.1.
    fn choose(&self, offered: Option<Ipv4Addr>, wanted: Ipv4Addr) -> Option<Ipv4Addr> {
        let home = self.hosts.station(self.mac).map_or(self.port, |station| &station.port);
        let held = self
            .hosts
            .ips_at(home, |ip, at| ip.vlan == self.mac.vlan && at.is_held_by(&self.identity));
        let held = held
            .into_iter()
            .filter_map(|ip| if let IpAddr::V4(ip) = *ip { Some(ip) } else { None });
        (self.fixed.into_iter().chain(held).chain(offered).chain([wanted]))
            .chain(self.pools.iter().flat_map(|pool| pool.first..=pool.last))
            .find(|&ip| self.has(ip))
    }
}

fn reply(
    config: &DhcpConfig,
    request: Message,
    kind: MessageType,
    ip: Ipv4Addr,
) -> Option<Vec<u8>> {
    let (none, relay, mac) = (Ipv4Addr::UNSPECIFIED, request.relay_ip, &request.client_mac.0);
    let client_ip = if kind == MessageType::Ack { request.client_ip } else { none };
    let mut reply = v4::Message::new_with_id(request.transaction, client_ip, ip, none, relay, mac);
    // A relay must broadcast a refusal (RFC 2131 4.3.2).
    if request.wants_broadcast || (kind == MessageType::Nak && !relay.is_unspecified()) {
        reply.set_flags(Flags::default().set_broadcast());
    }
    reply.set_opcode(Opcode::BootReply);

    let mut options =
        vec![DhcpOption::MessageType(kind), DhcpOption::ServerIdentifier(config.server)];
    // RFC 6842.
    let client_id = request.client_ids().concat();
    options.extend((!client_id.is_empty()).then_some(DhcpOption::ClientIdentifier(client_id)));
    let information = request.option(RELAY_INFORMATION);
    if (1..=255).contains(&information.len()) {
        options.push(DhcpOption::Unknown(v4::UnknownOption::new(
            RELAY_INFORMATION.into(),
            information,
        )));
    }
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
    options.into_iter().for_each(|option| _ = reply.opts_mut().insert(option));
    let mut payload = reply.to_vec().ok()?;
    payload.resize(payload.len().max(LEAST_MESSAGE), 0);
    Some(payload)
}

/// Addressed as RFC 2131 4.1 says.
fn frame(config: &DhcpConfig, client: &Client, reply: Message) -> Option<Vec<u8>> {
    let next_hop = client.via.unwrap_or(client.mac);
    let (dst, to) = match (reply.relay_ip, reply.client_ip, reply.your_ip) {
        (relay, ..) if !relay.is_unspecified() => (next_hop, (relay, 67)),
        (_, ip, _) if !ip.is_unspecified() => (next_hop, (ip, 68)),
        (.., ip) if !ip.is_unspecified() && !reply.wants_broadcast => (next_hop, (ip, 68)),
        _ => (MacAddr::BROADCAST, (Ipv4Addr::BROADCAST, 68)),
    };
    let header = Ethernet { dst, src: CONTROLLER_MAC, tags: client.tags.clone() };
    let src = SocketAddr::from((config.server, 67));
    Udp { header, src, dst: to.into(), payload: reply.bytes() }.emit()
}

//! The built-in DHCPv4 server (RFC 2131). Its leases are the hosts' bindings themselves.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::{Duration, SystemTime},
};

use dhcproto::{
    Encodable,
    v4::{DhcpOption, Message, MessageType, Opcode, OptionCode},
};

use super::{Dhcp, clients::Client, server_ports, snooping::requested};
use crate::{
    config::{DhcpConfig, Pool, PortId},
    control::{
        api::Severity,
        bindings::{Address, Bindings, Table},
        env::Env,
        net::Net,
    },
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

impl Dhcp {
    pub(super) fn answer(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        id: &PortId,
        mut client: Client,
        request: &Message,
    ) {
        let Some(config) = net.env.config.dhcp.clone() else { return };
        let chosen = match request.opts().get(OptionCode::ServerIdentifier) {
            Some(&DhcpOption::ServerIdentifier(server)) => Some(server),
            _ => None,
        };
        let (hosts, wanted) = (bindings.table(), requested(request));
        let stock = self.stock(net.env.now, &config, hosts, id, client.mac);
        let (kind, ip) = match request.opts().msg_type() {
            _ if chosen.is_some_and(|server| server != config.server) => {
                return self.clients.put(id, Client { offer: None, ..client });
            }
            Some(MessageType::Discover) => {
                client.offer = stock.choose(client.offer, wanted);
                self.clients.put(id, client.clone());
                let Some(offer) = client.offer else {
                    let message = format!("no free address for {}", client.mac);
                    return net.env.tell(Severity::Warning, "pool_exhausted", id, message);
                };
                (MessageType::Offer, offer)
            }
            Some(MessageType::Request) if stock.has(wanted) => (MessageType::Ack, wanted),
            // The lease may be another server's (RFC 2131 4.3.2).
            Some(MessageType::Request)
                if chosen.is_some()
                    || server_ports(net, hosts, id, MacAddr::BROADCAST).is_empty() =>
            {
                (MessageType::Nak, Ipv4Addr::UNSPECIFIED)
            }
            Some(MessageType::Inform) => (MessageType::Ack, Ipv4Addr::UNSPECIFIED),
            _ => return,
        };
        let reply = reply(&config, request, kind, ip);
        if let Some(frame) = frame(&config, &client, &reply) {
            self.conclude(net, bindings, (id, client), &reply, frame);
        }
    }

    fn stock<'a>(
        &self,
        now: SystemTime,
        config: &'a DhcpConfig,
        hosts: &'a Table,
        port: &'a PortId,
        mac: MacAddr,
    ) -> Stock<'a> {
        let others = self.clients.all(now).filter(|(_, client)| client.mac != mac);
        let declined = self.declined.iter().filter(|&(_, &until)| now < until);
        let withheld = (others.filter_map(|(_, client)| client.offer))
            .chain(config.fixed.values().copied())
            .chain(declined.map(|(&ip, _)| ip))
            .collect();
        Stock { config, hosts, port, mac, withheld }
    }

    /// Each declined address costs its port a client, or declining would drain the pool.
    pub(super) fn set_aside(&mut self, env: &Env, id: &PortId, client: Client, ip: Ipv4Addr) {
        let until = env.after(SET_ASIDE);
        self.declined.retain(|_, until| env.now < *until);
        self.declined.insert(ip, until);
        let placeholder = Client { mac: MacAddr::ZERO, id: ip.octets().to_vec(), ..client };
        self.clients.put(id, Client { until, offer: None, ..placeholder });
    }
}

/// The addresses that one client may have.
struct Stock<'a> {
    config: &'a DhcpConfig,
    hosts: &'a Table,
    port: &'a PortId,
    mac: MacAddr,
    /// Offered to others, kept for others, or declined.
    withheld: BTreeSet<Ipv4Addr>,
}

impl Stock<'_> {
    fn has(&self, ip: Ipv4Addr) -> bool {
        let is_own = |at: &Address| at.mac.map_or(at.port == *self.port, |mac| mac == self.mac);
        let is_free = !self.hosts.is_reserved_ip(ip.into())
            && self.hosts.address(ip.into()).is_none_or(is_own);
        let in_pool = |pool: &Pool| (pool.first..=pool.last).contains(&ip);
        is_free
            && match self.config.fixed.get(&self.mac) {
                Some(&fixed) => ip == fixed,
                None => pools(self.config, self.port).any(in_pool) && !self.withheld.contains(&ip),
            }
    }

    /// In the order of RFC 2131 4.3.1.
    fn choose(&self, offered: Option<Ipv4Addr>, wanted: Ipv4Addr) -> Option<Ipv4Addr> {
        if let Some(&fixed) = self.config.fixed.get(&self.mac) {
            return self.has(fixed).then_some(fixed);
        }
        let held = self.hosts.ips_of(self.mac).into_iter().filter_map(|ip| match ip {
            IpAddr::V4(ip) => Some(ip),
            IpAddr::V6(_) => None,
        });
        held.chain(offered)
            .chain([wanted])
            .chain(pools(self.config, self.port).flat_map(|pool| pool.first..=pool.last))
            .find(|&ip| self.has(ip))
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

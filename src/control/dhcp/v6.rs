//! DHCPv6 between clients and the servers on trusted ports (RFC 8415, RFC 7513).

use std::net::{IpAddr, Ipv6Addr};

use dhcproto::{
    Decodable,
    v6::{DhcpOption, Message, MessageType, OptionCode, Status},
};

use super::{
    Dhcp, Lease, Reply,
    clients::{Client, Version, Wish},
    end_lease, is_own, refuse, server_ports,
};
use crate::{
    config::{Mode, PortId},
    control::{
        bindings::{Bindings, Ending, Table},
        net::Net,
    },
    wire::{Ethernet, Udp, Vlan, nd::Neighbour},
};

/// Options nest, and the decoder recurses, so its input is kept short.
const LONGEST_MESSAGE: usize = 1500;
/// A confirmation states no lifetime, so it is given the default of RFC 7513 7.2, in seconds.
const CONFIRMED_LIFETIME: u32 = 2 * 3600;

fn parse(payload: &[u8]) -> Option<Message> {
    Message::from_bytes(Some(payload).filter(|payload| payload.len() <= LONGEST_MESSAGE)?).ok()
}

/// The addresses in a message, with their valid lifetimes.
fn addresses(message: &Message) -> Vec<(Ipv6Addr, u32)> {
    let associations = message.opts().iter().filter_map(|option| match option {
        DhcpOption::IANA(association) => Some(&association.opts),
        DhcpOption::IATA(association) => Some(&association.opts),
        _ => None,
    });
    let addresses =
        associations.flat_map(|options| options.iter()).filter_map(|option| match option {
            DhcpOption::IAAddr(address) => Some((address.addr, address.valid_life)),
            _ => None,
        });
    // A mapped address would stand for an IPv4 one in the switch.
    addresses.filter(|(ip, _)| ip.to_ipv4_mapped().is_none()).collect()
}

/// An unbound secure port admits no neighbour discovery, yet the server must find the client to
/// answer it. A solicitation in the client's name tells it (RFC 4861 7.2.3).
fn introduce(
    net: &mut Net,
    hosts: &Table,
    client: &Ethernet,
    link_local: Ipv6Addr,
    (server, vlan): (&PortId, Vlan),
) {
    let targets = hosts.addresses_at(server).filter_map(|(ip, address)| match *ip {
        IpAddr::V6(own) if own.is_unicast_link_local() && ip.vlan == vlan => {
            Some((own, address.mac?))
        }
        _ => None,
    });
    for (target, dst) in targets.take(4) {
        let header = Ethernet { dst, ..client.clone() };
        net.fabric.send_in(
            vlan,
            server,
            Neighbour::solicit((client.src, link_local), target).emit(&header),
        );
    }
}

impl Dhcp {
    pub(super) fn request_v6(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        (id, vlan): (&PortId, Vlan),
        udp: &Udp,
        frame: &[u8],
    ) {
        use MessageType::*;
        let (Some(message), IpAddr::V6(link_local)) = (parse(udp.payload), udp.src.ip()) else {
            return;
        };
        let named = || addresses(&message).into_iter().map(|(ip, _)| ip).collect();
        let (wish, ending) = match message.msg_type() {
            Solicit | Request | Renew | Rebind => (Wish::Lease, None),
            Confirm => (Wish::Confirmation(named()), None),
            Release => (Wish::Nothing, Some(Ending::Released)),
            Decline => (Wish::Nothing, Some(Ending::Withdrawn)),
            InformationRequest => (Wish::Nothing, None),
            // A relay's, from a port that is not trusted for that yet.
            _ if !net.env.edge.enforces(id) => (Wish::Nothing, None),
            _ => return,
        };
        let duid = match message.opts().get(OptionCode::ClientId) {
            Some(DhcpOption::ClientId(duid)) => duid.as_slice(),
            _ => &[],
        };
        let version = Version::V6 { link_local, wish };
        let client = Client::new(vlan, &udp.header, version, duid, message.xid_num());
        self.make_room(net, bindings, id, &client);
        let Some(client) = self.clients.admit(net, id, client) else { return };

        if let Some(how) = ending {
            let hosts = bindings.table();
            let given_up = addresses(&message).into_iter().map(|(ip, _)| IpAddr::from(ip));
            let bound: Vec<_> =
                given_up.filter(|&ip| hosts.address(vlan.with(ip)).is_some()).collect();
            if let Some(&ip) = bound.iter().find(|&&ip| !is_own(net, hosts, id, &client, ip)) {
                return refuse(net, id, client.mac, "gave up", ip);
            }
            bound.into_iter().for_each(|ip| end_lease(net, bindings, id, vlan.with(ip), how));
        }
        let hosts = bindings.table();
        for server in server_ports(net, hosts, id, vlan.with(udp.header.dst)) {
            if hosts.address(vlan.with(link_local.into())).is_none() {
                introduce(net, hosts, &udp.header, link_local, (&server, vlan));
            }
            net.fabric.send_in(vlan, &server, frame.to_vec());
        }
    }

    pub(super) fn reply_v6(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        reply: Reply,
        udp: &Udp,
    ) {
        let Some(message) = parse(udp.payload) else { return };
        let asked = |client: &Client| {
            !client.is_v4()
                && (client.mac, client.transaction) == (udp.header.dst, message.xid_num())
        };
        let Some((id, client)) = self.clients.find(net.env.now, reply.vlan, asked) else {
            // It answers no request that we have seen, and binds nothing.
            let station = bindings.table().station(reply.vlan.with(udp.header.dst));
            return station.into_iter().for_each(|it| reply.clone().deliver(net, &it.port));
        };
        let (MessageType::Reply, Version::V6 { link_local, wish }) =
            (message.msg_type(), client.version.clone())
        else {
            return reply.deliver(net, &id);
        };
        let has_failed = message.opts().iter().any(
            |option| matches!(option, DhcpOption::StatusCode(it) if it.status != Status::Success),
        );
        let lifetimes = match wish {
            Wish::Lease => addresses(&message),
            // Other ports learn the addresses by themselves, and a known lease keeps its own time.
            Wish::Confirmation(ips) if net.is_secure(&id) && !has_failed => {
                let unbound = ips
                    .into_iter()
                    .filter(|&ip| !is_own(net, bindings.table(), &id, &client, ip.into()));
                unbound.map(|ip| (ip, CONFIRMED_LIFETIME)).collect()
            }
            _ => Vec::new(),
        };

        let (ended, granted): (Vec<_>, Vec<_>) =
            lifetimes.into_iter().partition(|&(_, time)| time == 0);
        for (ip, _) in ended {
            if is_own(net, bindings.table(), &id, &client, ip.into()) {
                end_lease(net, bindings, &id, client.own(ip.into()), Ending::Withdrawn);
            }
        }
        let Some(longest) = granted.iter().map(|&(_, seconds)| seconds).max() else {
            return reply.deliver_once_written(net, &id);
        };
        let mut leases: Vec<_> = granted.iter().map(|&(ip, time)| Lease::new(ip, time)).collect();
        // A secure port could not learn it, and the host cannot do without.
        if net.mode(&id) == Mode::Secure && link_local.is_unicast_link_local() {
            leases.push(Lease::new(link_local, longest));
        }
        self.grant(net, bindings, (&id, client), &leases, None, reply);
    }
}

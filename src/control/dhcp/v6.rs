//! DHCPv6 between clients and the servers on trusted ports (RFC 8415, RFC 7513).

use std::net::{IpAddr, Ipv6Addr};

use dhcproto::{
    Decodable,
    v6::{DhcpOption, Message, MessageType, OptionCode},
};

use super::{
    Dhcp, Lease,
    clients::{Client, Version},
    deliver_unasked, end_lease, is_own, refuse_giving_up, server_ports,
};
use crate::{
    config::{Mode, PortId},
    control::{
        bindings::{Bindings, Ending, Table},
        fabric::Then,
        net::Net,
    },
    wire::{Ethernet, Udp, nd::Neighbour},
};

/// Options nest, and the decoder recurses, so its input is kept short.
const LONGEST_MESSAGE: usize = 1500;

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
    server: &PortId,
) {
    let targets = hosts.addresses_at(server).filter_map(|(ip, address)| match ip {
        IpAddr::V6(ip) if ip.is_unicast_link_local() => Some((ip, address.mac?)),
        _ => None,
    });
    for (target, dst) in targets.take(4) {
        let header = Ethernet { dst, ..client.clone() };
        net.fabric.send(server, Neighbour::solicit((client.src, link_local), target).emit(&header));
    }
}

impl Dhcp {
    pub(super) fn request_v6(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        id: &PortId,
        udp: &Udp,
        frame: &[u8],
    ) {
        use MessageType::*;
        let (Some(message), IpAddr::V6(link_local)) = (parse(udp.payload), udp.src.ip()) else {
            return;
        };
        let (wants_lease, ending) = match message.msg_type() {
            Solicit | Request | Renew | Rebind => (true, None),
            Confirm | InformationRequest => (false, None),
            Release => (false, Some(Ending::Released)),
            Decline => (false, Some(Ending::Withdrawn)),
            _ => return,
        };
        let duid = match message.opts().get(OptionCode::ClientId) {
            Some(DhcpOption::ClientId(duid)) => duid.as_slice(),
            _ => &[],
        };
        let version = Version::V6 { link_local, wants_lease };
        let client = Client::new(&udp.header, version, duid, message.xid_num());
        let Some(Client { mac, .. }) = self.clients.admit(net, id, client) else { return };

        if let Some(how) = ending {
            let hosts = bindings.table();
            let given_up = addresses(&message).into_iter().map(|(ip, _)| IpAddr::from(ip));
            let bound: Vec<_> = given_up.filter(|&ip| hosts.address(ip).is_some()).collect();
            if let Some(&ip) = bound.iter().find(|&&ip| !is_own(net, hosts, id, mac, ip)) {
                return refuse_giving_up(net, id, mac, ip);
            }
            bound.into_iter().for_each(|ip| end_lease(net, bindings, id, ip, how));
        }
        let hosts = bindings.table();
        for server in server_ports(net, hosts, id, udp.header.dst) {
            if hosts.address(link_local.into()).is_none() {
                introduce(net, hosts, &udp.header, link_local, &server);
            }
            net.fabric.send(&server, frame.to_vec());
        }
    }

    pub(super) fn reply_v6(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        udp: &Udp,
        frame: &[u8],
    ) {
        let Some(message) = parse(udp.payload) else { return };
        let asked = |client: &Client| {
            client.version != Version::V4
                && (client.mac, client.transaction) == (udp.header.dst, message.xid_num())
        };
        let Some((id, client)) = self.clients.find(net.env.now, asked) else {
            return deliver_unasked(net, bindings.table(), udp.header.dst, frame);
        };
        let (MessageType::Reply, Version::V6 { link_local, wants_lease: true }) =
            (message.msg_type(), client.version)
        else {
            return net.fabric.send(&id, frame.to_vec());
        };

        let (ended, granted): (Vec<_>, Vec<_>) =
            addresses(&message).into_iter().partition(|&(_, seconds)| seconds == 0);
        for (ip, _) in ended {
            if is_own(net, bindings.table(), &id, client.mac, ip.into()) {
                end_lease(net, bindings, &id, ip.into(), Ending::Withdrawn);
            }
        }
        let Some(longest) = granted.iter().map(|&(_, seconds)| seconds).max() else {
            let deliver = Then::Deliver(id.clone(), frame.to_vec());
            return net.fabric.once_written_to(&net.env, &id.switch, deliver);
        };
        let mut leases: Vec<_> = granted.iter().map(|&(ip, time)| Lease::new(ip, time)).collect();
        // A secure port could not learn it, and the host cannot do without.
        if net.mode(&id) == Mode::Secure && link_local.is_unicast_link_local() {
            leases.push(Lease::new(link_local, longest));
        }
        self.grant(net, bindings, (&id, client), &leases, frame.to_vec());
    }
}

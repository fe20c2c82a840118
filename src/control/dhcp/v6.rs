//! DHCPv6 between clients and the servers on trusted ports (RFC 8415, RFC 7513).

use std::net::{IpAddr, Ipv6Addr};

use dhcproto::{
    Decodable,
    v6::{DhcpOption, Message, MessageType, OptionCode},
};

use super::{
    Lease,
    clients::{Client, Version},
};
use crate::{
    config::{Mode, PortId},
    control::{Controller, api::Severity, barrier::Then},
    wire::{Ethernet, MacAddr, Udp, nd::Neighbour},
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

impl Controller {
    pub(super) fn request_v6(&mut self, id: &PortId, udp: &Udp, frame: &[u8]) {
        use MessageType::*;
        let (Some(message), IpAddr::V6(link_local)) = (parse(udp.payload), udp.src.ip()) else {
            return;
        };
        let wants_lease = match message.msg_type() {
            Solicit | Request | Renew | Rebind => true,
            Confirm | Release | Decline | InformationRequest => false,
            _ => return,
        };
        let duid = match message.opts().get(OptionCode::ClientId) {
            Some(DhcpOption::ClientId(duid)) => duid.as_slice(),
            _ => &[],
        };
        let version = Version::V6 { link_local, wants_lease };
        let client = Client::new(&udp.header, version, duid, message.xid_num());
        let Some(Client { mac, .. }) = self.admit_client(id, client) else { return };

        if matches!(message.msg_type(), Release | Decline) {
            let given_up: Vec<IpAddr> =
                addresses(&message).iter().map(|(ip, _)| (*ip).into()).collect();
            let foreign = |ip: &&IpAddr| {
                self.hosts.address(**ip).is_some() && !self.is_lease_of(id, mac, **ip)
            };
            if let Some(ip) = given_up.iter().find(foreign) {
                let message = format!("{mac} gave up {ip}, which is not its own");
                return self.tell_once(Severity::Alert, "dhcp_refused", id, message);
            }
            given_up.into_iter().for_each(|ip| self.end_lease(ip));
            if message.msg_type() == Release {
                self.hosts.lapse(mac);
            }
        }
        for server in self.server_ports(id, udp.header.dst) {
            if self.hosts.address(link_local.into()).is_none() {
                self.introduce(&udp.header, link_local, &server);
            }
            self.send(&server, frame.to_vec());
        }
    }

    /// An unbound secure port admits no neighbour discovery, yet the server must find the client
    /// to answer it. A solicitation in the client's name tells it (RFC 4861 7.2.3).
    fn introduce(&mut self, client: &Ethernet, link_local: Ipv6Addr, server: &PortId) {
        let targets: Vec<(Ipv6Addr, MacAddr)> = (self.hosts.addresses_at(server))
            .filter_map(|(ip, address)| match ip {
                IpAddr::V6(ip) if ip.is_unicast_link_local() => Some((ip, address.mac?)),
                _ => None,
            })
            .take(4)
            .collect();
        for (target, dst) in targets {
            let header = Ethernet { dst, ..client.clone() };
            self.send(server, Neighbour::solicit((client.src, link_local), target).emit(&header));
        }
    }

    pub(super) fn reply_v6(&mut self, udp: &Udp, frame: &[u8]) {
        let Some(message) = parse(udp.payload) else { return };
        let asked = |client: &Client| {
            client.version != Version::V4
                && (client.mac, client.transaction) == (udp.header.dst, message.xid_num())
        };
        let Some((id, client)) = self.client_of(asked) else {
            return self.deliver_unasked(udp.header.dst, frame);
        };
        let (MessageType::Reply, Version::V6 { link_local, wants_lease: true }) =
            (message.msg_type(), client.version)
        else {
            return self.send(&id, frame.to_vec());
        };

        let (ended, granted): (Vec<_>, Vec<_>) =
            addresses(&message).into_iter().partition(|&(_, seconds)| seconds == 0);
        for (ip, _) in ended {
            if self.is_lease_of(&id, client.mac, ip.into()) {
                self.end_lease(ip.into());
            }
        }
        if let Some(longest) = granted.iter().map(|&(_, seconds)| seconds).max() {
            let mut leases: Vec<_> =
                granted.iter().map(|&(ip, seconds)| Lease::new(ip, seconds)).collect();
            // A secure port could not learn it, and the host cannot do without.
            if self.mode(&id) == Mode::Secure && link_local.is_unicast_link_local() {
                leases.push(Lease::new(link_local, longest));
            }
            if !self.grant(&id, &client, &leases) {
                return;
            }
            self.keep_client(&id, client, Lease::new(link_local, longest).time);
        }
        self.once_written_to(&id.switch, Then::Deliver(id.clone(), frame.to_vec()));
    }
}

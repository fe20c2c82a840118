//! DHCPv4 between clients and the servers on trusted ports (RFC 2131, RFC 7513).

use dhcproto::v4::MessageType;

use super::{
    Dhcp, Lease, Reply,
    clients::{Client, ETHERNET_ID, Server, Version},
    end_lease, is_own, refuse, server_ports,
};
use crate::{
    config::{PortId, Trust},
    control::{
        api::Severity,
        bindings::{Bindings, Ending, Table},
        net::Net,
    },
    pipeline::{CONTROLLER_MAC, Reason},
    wire::{
        MacAddr, Udp, Vlan,
        dhcp::{HOST_NAME, LEASE_TIME, MESSAGE_TYPE, Message, SERVER_ID},
    },
};

/// `None` for BOOTP.
pub fn kind(message: Message) -> Option<MessageType> {
    message.option(MESSAGE_TYPE).first().map(|&number| number.into())
}

/// A server could read a message with two types as the other one.
fn parse(payload: &[u8], is_reply: bool) -> Option<Message<'_>> {
    Message::parse(payload)
        .filter(|it| it.is_reply == is_reply && it.option(MESSAGE_TYPE).len() < 2)
}

/// What a request names that belongs to another port, if anything. The switch has checked only the
/// frame's source where a port has several hosts, since one may ask for another, as for a macvlan.
fn foreign_address(
    net: &Net,
    hosts: &Table,
    (id, vlan): (&PortId, Vlan),
    message: Message,
) -> Option<String> {
    let is_foreign = |port: &PortId| port != id && !net.env.edge.are_siblings(port, id);
    let (mac, ip) = (vlan.with(message.client_mac), vlan.with(message.client_ip.into()));
    if !mac.is_station()
        || hosts.station(mac).map_or(hosts.is_reserved_mac(mac), |it| is_foreign(&it.port))
    {
        return Some(mac.to_string());
    }
    hosts.address(ip).is_some_and(|it| is_foreign(&it.port)).then(|| ip.to_string())
}

impl Dhcp {
    /// Why a server must not see this client's ID, if it must not.
    fn id_objection(
        &self,
        net: &Net,
        id: &PortId,
        client: &Client,
        ids: &[&[u8]],
    ) -> Option<String> {
        let is_rival = |it: &Client| it.is_v4() && it.id == client.id && it.mac != client.mac;
        match *ids {
            _ if !net.enforces(id, Reason::DhcpClient) => None,
            [] | [[]] => None,
            [&[ETHERNET_ID, a, b, c, d, e, f]] => {
                let named = MacAddr([a, b, c, d, e, f]);
                (named != client.mac).then(|| format!("it names {named}"))
            }
            [_] if self.clients.lacks_place(net, id, client) => {
                Some("its port has too many clients".into())
            }
            [_] => {
                let (port, rival) = self.clients.find(net.env.now, client.vlan, is_rival)?;
                Some(format!("{} uses it at {port}", rival.mac))
            }
            _ => Some("there are several".into()),
        }
    }

    /// The port that a request's client counts against, and the router that it is behind if it is
    /// not on this network. `None` to ignore the request.
    fn locate(
        &self,
        net: &mut Net,
        hosts: &Table,
        (id, vlan): (&PortId, Vlan),
        udp: &Udp,
        message: Message,
    ) -> Option<(PortId, Option<MacAddr>)> {
        let mac = message.client_mac;
        let is_routed = udp.header.dst == CONTROLLER_MAC && mac != udp.header.src;
        if is_routed && net.trusts(id, vlan, Trust::Dhcp) {
            let direct =
                || self.clients.find(net.env.now, vlan, |it| it.mac == mac && it.via.is_none());
            let home = hosts
                .station(vlan.with(mac))
                .map(|it| it.port.clone())
                .or_else(|| Some(direct()?.0));
            return match home {
                None => Some((id.clone(), Some(udp.header.src))),
                // We have had the broadcast itself.
                Some(_) if !message.relay_ip.is_unspecified() => None,
                Some(home) => Some((home, None)),
            };
        }
        let foreign = foreign_address(net, hosts, (id, vlan), message);
        match foreign.filter(|_| net.enforces(id, Reason::DhcpClient)) {
            Some(address) => refuse(net, id, udp.header.src, "asked in the name of", address),
            None => return Some((id.clone(), None)),
        }
        None
    }

    pub(super) fn request_v4(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        (id, vlan): (&PortId, Vlan),
        udp: &Udp,
        frame: &[u8],
    ) {
        let Some(message) = parse(udp.payload, false) else { return };
        let Some((id, via)) = &self.locate(net, bindings.table(), (id, vlan), udp, message) else {
            return;
        };
        let (mac, ids, name) =
            (message.client_mac, message.client_ids(), message.option(HOST_NAME));
        let mut client = Client {
            mac,
            via: *via,
            name: (!name.is_empty())
                .then(|| String::from_utf8_lossy(&name).chars().take(64).collect()),
            chosen: message.word(SERVER_ID),
            ..Client::new(vlan, &udp.header, Version::V4, &ids.concat(), message.transaction)
        };
        self.make_room(net, bindings, id, &client);
        // Refusing the request would let whoever uses an ID first lock its owner out. Without the
        // ID, servers know this client by its MAC, which has been checked.
        let mut frame = frame.to_vec();
        if let Some(objection) = self.id_objection(net, id, &client, &ids) {
            let warning = format!("removed the client ID of {mac}: {objection}");
            net.env.tell(Severity::Warning, "dhcp_client_id", id, warning);
            let payload = &message.without_client_id();
            let Some(stripped) = (Udp { payload, ..udp.clone() }).emit() else { return };
            (client.id, frame) = (Vec::new(), stripped);
        }
        let Some(client) = self.clients.admit(net, id, client) else { return };

        // A server goes by the field that the message type names, so we must too.
        let given_up = match kind(message) {
            Some(MessageType::Release) => Some((message.client_ip, Ending::Released)),
            Some(MessageType::Decline) => Some((message.requested(), Ending::Withdrawn)),
            _ => None,
        };
        if let Some((ip, how)) = given_up {
            if !is_own(net, bindings.table(), id, &client, ip.into()) {
                return refuse(net, id, mac, "gave up", ip);
            }
            net.env.tell(Severity::Info, "lease_released", id, format!("{mac} gave up {ip}"));
            end_lease(net, bindings, id, vlan.with(ip.into()), how);
            self.clients.take(id, |known| known.is(&client));
            if how == Ending::Withdrawn {
                self.set_aside(&net.env, id, client, ip);
            }
        } else {
            self.answer(net, bindings, id, client, message);
        }
        for server in server_ports(net, bindings.table(), id, vlan.with(udp.header.dst)) {
            net.fabric.send_in(vlan, &server, frame.clone());
        }
    }

    pub(super) fn reply_v4(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        reply: Reply,
        udp: &Udp,
    ) {
        let Some(message) = parse(udp.payload, true) else { return };
        let (mac, vlan, hosts) = (message.client_mac, reply.vlan, bindings.table());
        let asked =
            |it: &Client| it.is_v4() && (it.mac, it.transaction) == (mac, message.transaction);
        let client = self.clients.find(net.env.now, vlan, asked);
        let home =
            client.as_ref().map(|(id, _)| id).or(hosts.station(vlan.with(mac)).map(|it| &it.port));
        // One for a router is on its way to the client, and is seen again if that is one of ours.
        let router = hosts
            .station(vlan.with(udp.header.dst))
            .map(|it| &it.port)
            .filter(|&at| Some(at) != home);
        match (router, client.clone()) {
            (None, Some((id, client))) => {
                let sender =
                    if let std::net::IpAddr::V4(ip) = udp.src.ip() { Some(ip) } else { None };
                let way = reply.from.clone().map(|port| (port, udp.header.src));
                let server = message.word(SERVER_ID).or(sender).map(|id| Server { id, way });
                self.conclude(net, bindings, (&id, client), message, server, reply);
            }
            _ => router.or(home).into_iter().for_each(|to| reply.clone().deliver(net, to)),
        }
    }

    /// Brings the bindings into line with a server's message, then delivers it.
    pub(super) fn conclude(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        (id, client): (&PortId, Client),
        message: Message,
        server: Option<Server>,
        reply: Reply,
    ) {
        match kind(message) {
            // A reply with no type is BOOTP's. An ACK with no address answers an INFORM.
            Some(MessageType::Ack) | None if !message.your_ip.is_unspecified() => {
                let lease =
                    Lease::new(message.your_ip, message.word(LEASE_TIME).unwrap_or(u32::MAX));
                return self.grant(net, bindings, (id, client), &[lease], server, reply);
            }
            Some(MessageType::Nak) => {
                // Only the server that the client has chosen, or that gave the lease, can refuse it.
                let giver = client.lease.as_ref().and_then(|it| Some(it.server.as_ref()?.id));
                if client.chosen.or(giver).is_some_and(|own| server.is_none_or(|it| it.id != own)) {
                    return;
                }
                let identity = client.identity();
                for ip in bindings.table().ips_at(id, |ip, at| {
                    ip.is_ipv4() && ip.vlan == client.vlan && at.is_held_by(&identity)
                }) {
                    end_lease(net, bindings, id, ip, Ending::Withdrawn);
                }
            }
            _ => {}
        }
        reply.deliver(net, id);
    }
}

//! DHCPv4 between clients and the servers on trusted ports (RFC 2131, RFC 7513).

use std::net::Ipv4Addr;

use dhcproto::{
    Decodable,
    v4::{DhcpOption, Message, MessageType, Opcode, OptionCode},
};

use super::{
    Dhcp, Lease,
    clients::{Client, Version},
    deliver_unasked, end_lease, is_own, refuse_giving_up, server_ports,
};
use crate::{
    config::PortId,
    control::{
        api::Severity,
        bindings::{Bindings, Ending},
        net::Net,
    },
    pipeline::Reason,
    wire::{MacAddr, Udp, dhcp},
};

/// The first byte of a client ID that is a MAC address.
const ETHERNET: u8 = 1;

/// A message between an Ethernet client and a server, with the client's address.
fn parse(payload: &[u8], opcode: Opcode) -> Option<(Message, MacAddr)> {
    let message = Message::from_bytes(payload).ok()?;
    let mac = (message.opcode() == opcode && message.hlen() == 6).then(|| message.chaddr())?;
    let mac = MacAddr(mac.try_into().ok()?);
    Some((message, mac))
}

/// The address that a request is about.
pub fn requested(message: &Message) -> Ipv4Addr {
    match message.opts().get(OptionCode::RequestedIpAddress) {
        Some(&DhcpOption::RequestedIpAddress(ip)) => ip,
        _ => message.ciaddr(),
    }
}

impl Dhcp {
    /// Why a server could take this client for another, if it could.
    fn id_objection(&self, net: &Net, mac: MacAddr, ids: &[&[u8]]) -> Option<String> {
        match *ids {
            _ if !net.env.defences.enforced.has(Reason::DhcpClient) => None,
            [] | [[]] => None,
            [&[ETHERNET, a, b, c, d, e, f]] => {
                let named = MacAddr([a, b, c, d, e, f]);
                (named != mac).then(|| format!("it names {named}"))
            }
            [id] => {
                let is_rival =
                    |it: &Client| it.version == Version::V4 && it.id == id && it.mac != mac;
                let (port, rival) = self.clients.find(net.env.now, is_rival)?;
                Some(format!("{} uses it at {port}", rival.mac))
            }
            _ => Some("there are several".into()),
        }
    }

    pub(super) fn request_v4(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        id: &PortId,
        udp: &Udp,
        frame: &[u8],
    ) {
        let Some((message, mac)) = parse(udp.payload, Opcode::BootRequest) else { return };
        let (mut ids, mut frame) = (dhcp::client_ids(udp.payload), frame.to_vec());
        // Refusing the request would let whoever uses an ID first lock its owner out. Without the
        // ID, servers know this client by its MAC, which the switch has checked.
        if let Some(objection) = self.id_objection(net, mac, &ids) {
            let message = format!("removed the client ID of {mac}: {objection}");
            net.env.tell(Severity::Warning, "dhcp_client_id", id, message);
            let payload = &dhcp::without_client_id(udp.payload);
            let Some(stripped) = (Udp { payload, ..udp.clone() }).emit() else { return };
            (ids, frame) = (Vec::new(), stripped);
        }
        let client = Client::new(&udp.header, Version::V4, &ids.concat(), message.xid());
        let name = match message.opts().get(OptionCode::Hostname) {
            Some(DhcpOption::Hostname(name)) => Some(name.chars().take(64).collect()),
            _ => None,
        };
        let Some(client) = self.clients.admit(net, id, Client { mac, name, ..client }) else {
            return;
        };

        // A server goes by the field that the message type names, so we must too.
        let given_up = match message.opts().msg_type() {
            Some(MessageType::Release) => Some((message.ciaddr(), Ending::Released)),
            Some(MessageType::Decline) => Some((requested(&message), Ending::Withdrawn)),
            _ => None,
        };
        if let Some((ip, how)) = given_up {
            if !is_own(net, bindings.table(), id, mac, ip.into()) {
                return refuse_giving_up(net, id, mac, ip.into());
            }
            net.env.tell(Severity::Info, "lease_released", id, format!("{mac} gave up {ip}"));
            end_lease(net, bindings, id, ip.into(), how);
            self.clients.forget(id, &client);
            if how == Ending::Withdrawn {
                self.set_aside(&net.env, id, client, ip);
            }
        } else {
            self.answer(net, bindings, id, client, &message);
        }
        for server in server_ports(net, bindings.table(), id, udp.header.dst) {
            net.fabric.send(&server, frame.clone());
        }
    }

    pub(super) fn reply_v4(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        udp: &Udp,
        frame: &[u8],
    ) {
        let Some((message, mac)) = parse(udp.payload, Opcode::BootReply) else { return };
        let asked = |client: &Client| {
            (client.mac, client.version, client.transaction) == (mac, Version::V4, message.xid())
        };
        match self.clients.find(net.env.now, asked) {
            Some((id, client)) => {
                self.conclude(net, bindings, (&id, client), &message, frame.into())
            }
            None => deliver_unasked(net, bindings.table(), mac, frame),
        }
    }

    /// Brings the bindings into line with a server's message, then delivers it.
    pub(super) fn conclude(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        (id, client): (&PortId, Client),
        message: &Message,
        frame: Vec<u8>,
    ) {
        match message.opts().msg_type() {
            // A reply with no type is BOOTP's. An ACK with no address answers an INFORM.
            Some(MessageType::Ack) | None if !message.yiaddr().is_unspecified() => {
                let seconds = match message.opts().get(OptionCode::AddressLeaseTime) {
                    Some(&DhcpOption::AddressLeaseTime(seconds)) => seconds,
                    _ => u32::MAX,
                };
                let lease = Lease::new(message.yiaddr(), seconds);
                return self.grant(net, bindings, (id, client), &[lease], frame);
            }
            Some(MessageType::Nak) => {
                let hosts = bindings.table();
                for ip in hosts.ips_at(id, |ip, at| ip.is_ipv4() && at.mac == Some(client.mac)) {
                    end_lease(net, bindings, id, ip, Ending::Withdrawn);
                }
            }
            _ => {}
        }
        net.fabric.send(id, frame);
    }
}

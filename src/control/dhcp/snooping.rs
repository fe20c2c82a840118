//! DHCPv4 between clients and the servers on trusted ports (RFC 2131, RFC 7513).

use std::net::Ipv4Addr;

use dhcproto::{
    Decodable,
    v4::{DhcpOption, Message, MessageType, Opcode, OptionCode},
};

use super::{
    Lease,
    clients::{Client, Version},
};
use crate::{
    config::PortId,
    control::{Controller, api::Severity, barrier::Then},
    wire::{MacAddr, Udp},
};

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

impl Controller {
    pub(super) fn request_v4(&mut self, id: &PortId, udp: &Udp, frame: &[u8]) {
        let Some((message, mac)) = parse(udp.payload, Opcode::BootRequest) else { return };
        let client_id = match message.opts().get(OptionCode::ClientIdentifier) {
            Some(DhcpOption::ClientIdentifier(id)) => id.as_slice(),
            _ => &[],
        };
        let mut client =
            Client { mac, ..Client::new(&udp.header, Version::V4, client_id, message.xid()) };
        if let Some(DhcpOption::Hostname(name)) = message.opts().get(OptionCode::Hostname) {
            client.name = Some(name.chars().take(64).collect());
        }
        let Some(client) = self.admit_client(id, client) else { return };

        match message.opts().msg_type() {
            Some(kind @ (MessageType::Release | MessageType::Decline)) => {
                // A server goes by the field that the message type names, so we must too.
                let ip = if kind == MessageType::Release {
                    message.ciaddr()
                } else {
                    requested(&message)
                };
                if !self.is_lease_of(id, mac, ip.into()) {
                    let message = format!("{mac} gave up {ip}, which is not its own");
                    return self.tell_once(Severity::Alert, "dhcp_refused", id, message);
                }
                self.tell_once(Severity::Info, "lease_released", id, format!("{mac} gave up {ip}"));
                self.end_lease(ip.into());
                if kind == MessageType::Decline {
                    self.set_aside(id, client, ip);
                } else {
                    self.hosts.lapse(mac);
                    self.dhcp.clients.forget(id, &client);
                }
            }
            _ => self.answer(id, client, &message),
        }
        for server in self.server_ports(id, udp.header.dst) {
            self.send(&server, frame.to_vec());
        }
    }

    pub(super) fn reply_v4(&mut self, udp: &Udp, frame: &[u8]) {
        let Some((message, mac)) = parse(udp.payload, Opcode::BootReply) else { return };
        let asked = |client: &Client| {
            (client.mac, client.version, client.transaction) == (mac, Version::V4, message.xid())
        };
        let Some((id, client)) = self.client_of(asked) else {
            return self.deliver_unasked(mac, frame);
        };
        self.conclude(&id, client, &message, frame.to_vec());
    }

    /// Brings the bindings into line with a server's message, then delivers it.
    pub(super) fn conclude(
        &mut self,
        id: &PortId,
        client: Client,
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
                let time = lease.time;
                if self.grant(id, &client, &[lease]) {
                    self.keep_client(id, client, time);
                    self.once_written_to(&id.switch, Then::Deliver(id.clone(), frame));
                }
                return;
            }
            Some(MessageType::Nak) => {
                let own =
                    self.hosts.ips_at(id, |ip, at| ip.is_ipv4() && at.mac == Some(client.mac));
                own.into_iter().for_each(|ip| self.end_lease(ip));
            }
            _ => {}
        }
        self.send(id, frame);
    }
}

//! Frames that scenarios and tests send.

use std::net::{IpAddr, Ipv4Addr};

use dhcproto::{
    Decodable, Encodable,
    v4::{DhcpOption, Message, MessageType, Opcode},
};

use crate::wire::{Arp, Ethernet, MacAddr, Udp};

/// The discard service: nothing answers it.
const DISCARD: u16 = 9;
const IPV6_HEADER: usize = 14 + 40;

/// A host's MAC, and an IP address that goes with it.
pub type Endpoint<A = IpAddr> = (MacAddr, A);

/// A datagram between two ports. The addresses must be of one family.
pub fn udp(from: Endpoint, to: Endpoint, ports: (u16, u16), payload: &[u8]) -> Vec<u8> {
    let (src, dst) = ((from.1, ports.0).into(), (to.1, ports.1).into());
    Udp { header: Ethernet::new(from.0, to.0), src, dst, payload }.emit().unwrap_or_default()
}

pub fn datagram(from: Endpoint, to: Endpoint) -> Vec<u8> {
    udp(from, to, (DISCARD, DISCARD), b"a datagram of a SECAP test")
}

/// A gratuitous ARP reply, which replaces whatever a cache holds for the address.
pub fn announcement(from: Endpoint<Ipv4Addr>, to: MacAddr) -> Vec<u8> {
    Arp::reply(from, from).emit(&Ethernet::new(from.0, to))
}

/// The frame under more VLAN tags, each a tag protocol and a VLAN, the outermost first.
pub fn tagged(frame: &[u8], tags: &[(u16, u16)]) -> Vec<u8> {
    let tags = tags.iter().flat_map(|(kind, vlan)| [kind.to_be_bytes(), vlan.to_be_bytes()]);
    [&frame[..12], &tags.flatten().collect::<Vec<_>>(), &frame[12..]].concat()
}

/// The frame's payload in LLC/SNAP (RFC 1042).
pub fn in_snap(frame: &[u8]) -> Vec<u8> {
    let length = (frame.len() as u16 - 6).to_be_bytes();
    [&frame[..12], &length, &[0xaa, 0xaa, 3, 0, 0, 0], &frame[12..]].concat()
}

/// An untagged IPv6 frame with one more 8-byte extension header, of this type, in front.
pub fn behind_extension(frame: &[u8], kind: u8) -> Vec<u8> {
    let (mut head, payload) = (frame[..IPV6_HEADER].to_vec(), &frame[IPV6_HEADER..]);
    let length = u16::from_be_bytes([head[18], head[19]]) + 8;
    head[18..20].copy_from_slice(&length.to_be_bytes());
    // As options it is all padding; as a fragment header it is the first and only fragment.
    let extension = [std::mem::replace(&mut head[20], kind), 0, 0, 0, 0, 0, 0, 0];
    [&head, extension.as_slice(), payload].concat()
}

/// A DHCPv4 message for `client`, from a client or from a server as `kind` implies.
pub fn dhcp(kind: MessageType, client: MacAddr, options: Vec<DhcpOption>) -> Message {
    let none = Ipv4Addr::UNSPECIFIED;
    let mut message =
        Message::new_with_id(client.to_bits() as u32, none, none, none, none, &client.0);
    if matches!(kind, MessageType::Offer | MessageType::Ack | MessageType::Nak) {
        message.set_opcode(Opcode::BootReply);
    }
    for option in options.into_iter().chain([DhcpOption::MessageType(kind)]) {
        message.opts_mut().insert(option);
    }
    message
}

/// The message, broadcast.
pub fn dhcp_frame(from: Endpoint<Ipv4Addr>, message: &Message) -> Vec<u8> {
    let ports = if message.opcode() == Opcode::BootReply { (67, 68) } else { (68, 67) };
    let everyone = (MacAddr::BROADCAST, Ipv4Addr::BROADCAST.into());
    udp((from.0, from.1.into()), everyone, ports, &message.to_vec().unwrap_or_default())
}

/// The server's message of this kind in a frame, if it is one.
pub fn dhcp_reply(frame: &[u8], kind: MessageType) -> Option<Message> {
    let udp = Udp::parse(frame).filter(|udp| udp.dst.port() == 68)?;
    Message::from_bytes(udp.payload).ok().filter(|message| message.opts().has_msg_type(kind))
}

//! UDP over either IP version.

use std::net::{IpAddr, SocketAddr};

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};

use super::{Ethernet, ethernet};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Udp<'a> {
    pub header: Ethernet,
    pub src: SocketAddr,
    pub dst: SocketAddr,
    pub payload: &'a [u8],
}

impl<'a> Udp<'a> {
    /// `None` for anything but a whole datagram.
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let (header, ethernet::IPV4 | ethernet::IPV6, packet) = Ethernet::parse(frame)? else {
            return None;
        };
        let packet = SlicedPacket::from_ip(packet).ok()?;
        let (src, dst): (IpAddr, IpAddr) = match packet.net? {
            NetSlice::Ipv4(ip) => (ip.header().source().into(), ip.header().destination().into()),
            NetSlice::Ipv6(ip) => (ip.header().source().into(), ip.header().destination().into()),
            _ => return None,
        };
        let TransportSlice::Udp(udp) = packet.transport? else { return None };
        let (src, dst) = ((src, udp.source_port()).into(), (dst, udp.destination_port()).into());
        Some(Self { header, src, dst, payload: udp.payload() })
    }

    /// `None` if the addresses are of two families, or the payload is too long.
    pub fn emit(&self) -> Option<Vec<u8>> {
        let (kind, builder) = match (self.src.ip(), self.dst.ip()) {
            (IpAddr::V4(src), IpAddr::V4(dst)) => {
                (ethernet::IPV4, PacketBuilder::ipv4(src.octets(), dst.octets(), 64))
            }
            (IpAddr::V6(src), IpAddr::V6(dst)) => {
                (ethernet::IPV6, PacketBuilder::ipv6(src.octets(), dst.octets(), 64))
            }
            _ => return None,
        };
        let mut packet = Vec::new();
        builder.udp(self.src.port(), self.dst.port()).write(&mut packet, self.payload).ok()?;
        Some(self.header.emit(kind, &packet))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::MacAddr;

    #[test]
    fn datagrams_read_back_without_their_padding() {
        for (src, dst) in [("10.0.0.1:68", "10.0.0.2:67"), ("[fe80::1]:546", "[ff02::1:2]:547")] {
            let header = Ethernet::new(MacAddr::from_bits(2), MacAddr::BROADCAST);
            let udp =
                Udp { header, src: src.parse().unwrap(), dst: dst.parse().unwrap(), payload: b"x" };
            assert_eq!(Udp::parse(&udp.emit().unwrap()), Some(udp));
        }
    }
}

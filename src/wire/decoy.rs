//! Frames that pass for a host's: the protocol and size of a real one, with other addresses.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use etherparse::{LaxNetSlice, LaxSlicedPacket, PacketBuilder, TransportSlice};

use super::{Arp, Ethernet, MacAddr, ethernet};

const ETHERNET: usize = 14;
const SHORTEST_ARP: usize = ETHERNET + 28;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Arp,
    Udp,
    Tcp,
    /// Stands in for the rest of IP.
    Echo,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decoy {
    pub protocol: Protocol,
    /// Of the whole frame, which is longer only if its headers need more.
    pub length: usize,
    /// The source, then the destination.
    pub macs: [MacAddr; 2],
    /// Likewise, and of one family.
    pub ends: [SocketAddr; 2],
}

impl Decoy {
    /// The shape of a host's frame, of which the headers are enough. Where that went to a group,
    /// its source stands at both ends.
    pub fn like(frame: &[u8]) -> Option<Self> {
        let (header, kind, payload) = Ethernet::parse(frame)?;
        let (protocol, [src, dst], stated) = match kind {
            ethernet::ARP => {
                let (_, arp) = Arp::parse(frame)?;
                (Protocol::Arp, [arp.sender.1, arp.target.1].map(|ip| (ip, 0).into()), 0)
            }
            ethernet::IPV4 | ethernet::IPV6 => ip_ends(payload)?,
            _ => return None,
        };
        let is_unicast = |ip: IpAddr| {
            !ip.is_unspecified() && !ip.is_multicast() && ip != IpAddr::V4(Ipv4Addr::BROADCAST)
        };
        (header.src.is_station() && is_unicast(src.ip())).then(|| Self {
            protocol,
            length: (frame.len() - header.tags.len()).max(ETHERNET + stated),
            macs: [header.src, if header.dst.is_station() { header.dst } else { header.src }],
            ends: [src, if is_unicast(dst.ip()) { dst } else { src }],
        })
    }

    /// The frame, with right checksums. `fill` makes up every byte that is free to differ.
    pub fn emit(&self, mut fill: impl FnMut(&mut [u8])) -> Option<Vec<u8>> {
        let ([src, dst], header) = (self.ends, Ethernet::new(self.macs[0], self.macs[1]));
        let (kind, ip) = match (src.ip(), dst.ip()) {
            (IpAddr::V4(src), IpAddr::V4(dst)) if self.protocol == Protocol::Arp => {
                let mut frame = Arp::reply((header.src, src), (header.dst, dst)).emit(&header);
                frame.resize(self.length.max(SHORTEST_ARP), 0);
                return Some(frame);
            }
            (IpAddr::V4(src), IpAddr::V4(dst)) => {
                (ethernet::IPV4, PacketBuilder::ipv4(src.octets(), dst.octets(), 64))
            }
            (IpAddr::V6(src), IpAddr::V6(dst)) => {
                (ethernet::IPV6, PacketBuilder::ipv6(src.octets(), dst.octets(), 64))
            }
            _ => return None,
        };
        let mut numbers = [[0; 4]; 2];
        fill(numbers.as_flattened_mut());
        let [sequence, acknowledged] = numbers.map(u32::from_be_bytes);
        let mut payload = |headers: usize| {
            let mut bytes = vec![0; self.length.saturating_sub(ETHERNET + headers)];
            fill(&mut bytes);
            bytes
        };
        let mut packet = Vec::new();
        // Each protocol's builder is a type of its own.
        macro_rules! write_with {
            ($builder:expr) => {{
                let builder = $builder;
                let payload = payload(builder.size(0));
                builder.write(&mut packet, &payload).ok()?
            }};
        }
        match self.protocol {
            Protocol::Udp => write_with!(ip.udp(src.port(), dst.port())),
            Protocol::Tcp => {
                write_with!(ip.tcp(src.port(), dst.port(), sequence, 502).ack(acknowledged))
            }
            _ if src.is_ipv4() => write_with!(ip.icmpv4_echo_request(src.port(), 1)),
            _ => write_with!(ip.icmpv6_echo_request(src.port(), 1)),
        }
        let mut frame = header.emit(kind, &packet);
        frame.truncate(ETHERNET + packet.len());
        Some(frame)
    }
}

/// With the length that the IP header states.
fn ip_ends(packet: &[u8]) -> Option<(Protocol, [SocketAddr; 2], usize)> {
    let packet = LaxSlicedPacket::from_ip(packet).ok()?;
    let ([src, dst], length): ([IpAddr; 2], usize) = match packet.net? {
        LaxNetSlice::Ipv4(ip) => {
            let ip = ip.header();
            ([ip.source(), ip.destination()].map(Into::into), ip.total_len().into())
        }
        LaxNetSlice::Ipv6(ip) => {
            let ip = ip.header();
            let length = ip.header_len() + usize::from(ip.payload_length());
            ([ip.source(), ip.destination()].map(Into::into), length)
        }
        _ => return None,
    };
    let (protocol, from, to) = match packet.transport {
        Some(TransportSlice::Udp(udp)) => {
            (Protocol::Udp, udp.source_port(), udp.destination_port())
        }
        Some(TransportSlice::Tcp(tcp)) => {
            (Protocol::Tcp, tcp.source_port(), tcp.destination_port())
        }
        _ => (Protocol::Echo, 0, 0),
    };
    Some((protocol, [(src, from).into(), (dst, to).into()], length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decoy_has_the_shape_that_it_was_given() {
        for (protocol, length, ends) in [
            (Protocol::Arp, 42, ["10.0.0.1:0", "10.0.0.2:0"]),
            (Protocol::Arp, 60, ["10.0.0.1:0", "10.0.0.2:0"]),
            (Protocol::Tcp, 54, ["10.0.0.1:4000", "10.0.0.2:443"]),
            (Protocol::Udp, 200, ["[fe80::1]:4000", "[fe80::2]:53"]),
            (Protocol::Echo, 1514, ["10.0.0.1:0", "10.0.0.2:0"]),
            (Protocol::Echo, 86, ["[fe80::1]:0", "[fe80::2]:0"]),
        ] {
            let (macs, ends) = ([2, 4].map(MacAddr::from_bits), ends.map(|it| it.parse().unwrap()));
            let decoy = Decoy { protocol, length, macs, ends };
            let frame = decoy.emit(|bytes| bytes.fill(7)).unwrap();
            assert_eq!(Decoy::like(&frame), Some(decoy));
            assert_eq!(Decoy::like(&frame[..length.min(128)]), Some(decoy));
        }
    }
}

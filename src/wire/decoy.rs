//! Frames that pass for a host's: the protocol and size of a real one, with other addresses.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use etherparse::{
    IpHeaders, Ipv4Header, Ipv6FlowLabel, Ipv6Header, LaxNetSlice, LaxSlicedPacket, PacketBuilder,
    TcpHeader, TcpOptionElement, TransportSlice,
};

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

/// What a host's frames have in common, and what differs from one host or flow to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Habits {
    hop_limit: u8,
    traffic_class: u8,
    may_fragment: bool,
    labels_flows: bool,
    window: u16,
    has_timestamps: bool,
    opens_connection: bool,
    asks: bool,
}

impl Habits {
    pub fn of(frame: &[u8]) -> Self {
        let mut habits = Self::guessed(0);
        habits.asks = Arp::parse(frame).is_some_and(|(_, arp)| !arp.is_reply);
        let payload = Ethernet::parse(frame).map(|(_, _, payload)| payload).unwrap_or_default();
        let Ok(packet) = LaxSlicedPacket::from_ip(payload) else { return habits };
        match packet.net {
            Some(LaxNetSlice::Ipv4(ip)) => {
                let ip = ip.header();
                (habits.hop_limit, habits.traffic_class) = (ip.ttl(), ip.slice()[1]);
                habits.may_fragment = !ip.dont_fragment();
            }
            Some(LaxNetSlice::Ipv6(ip)) => {
                let ip = ip.header();
                (habits.hop_limit, habits.traffic_class) = (ip.hop_limit(), ip.traffic_class());
                habits.labels_flows = ip.flow_label().value() != 0;
            }
            _ => {}
        }
        if let Some(TransportSlice::Tcp(tcp)) = packet.transport {
            let is_timestamp = |option| matches!(option, Ok(TcpOptionElement::Timestamp(..)));
            (habits.window, habits.opens_connection) = (tcp.window_size(), tcp.syn());
            habits.has_timestamps = tcp.options_iterator().any(is_timestamp);
        }
        habits
    }

    /// Those of one of the common systems.
    fn guessed(choice: u8) -> Self {
        let (hop_limit, window) = [(64, 502), (128, 8192), (255, 4128)][usize::from(choice) % 3];
        Self {
            hop_limit,
            traffic_class: 0,
            may_fragment: hop_limit != 64,
            labels_flows: hop_limit == 64,
            window,
            has_timestamps: false,
            opens_connection: false,
            asks: false,
        }
    }

    /// `number` is the packet's ID, or its flow label.
    fn ip_header(&self, src: IpAddr, dst: IpAddr, number: u32) -> Option<(u16, IpHeaders)> {
        match (src, dst) {
            (IpAddr::V4(src), IpAddr::V4(dst)) => {
                let header = Ipv4Header {
                    dscp: (self.traffic_class >> 2).try_into().ok()?,
                    ecn: (self.traffic_class & 3).try_into().ok()?,
                    identification: number as u16,
                    dont_fragment: !self.may_fragment,
                    time_to_live: self.hop_limit,
                    source: src.octets(),
                    destination: dst.octets(),
                    ..Ipv4Header::default()
                };
                Some((ethernet::IPV4, IpHeaders::Ipv4(header, Default::default())))
            }
            (IpAddr::V6(src), IpAddr::V6(dst)) => {
                let label = if self.labels_flows { number & Ipv6FlowLabel::MAX_U32 } else { 0 };
                let header = Ipv6Header {
                    traffic_class: self.traffic_class,
                    flow_label: label.try_into().ok()?,
                    hop_limit: self.hop_limit,
                    source: src.octets(),
                    destination: dst.octets(),
                    ..Ipv6Header::default()
                };
                Some((ethernet::IPV6, IpHeaders::Ipv6(header, Default::default())))
            }
            _ => None,
        }
    }

    /// A segment of `room` bytes in all. A window moves, so this one is near the host's.
    fn tcp_header(&self, ports: [u16; 2], room: usize, numbers: [u32; 5]) -> Option<TcpHeader> {
        let [sequence, acknowledged, sent_at, echoed, other] = numbers;
        let spread = self.window / 4;
        let window = self.window - (other % (u32::from(spread) + 1)) as u16;
        let mut header = TcpHeader::new(ports[0], ports[1], sequence, window);
        if self.has_timestamps {
            let (pad, stamp) =
                (TcpOptionElement::Noop, TcpOptionElement::Timestamp(sent_at, echoed));
            header.set_options(&[pad.clone(), pad, stamp]).ok()?;
        }
        if self.opens_connection && other >> 31 == 1 {
            (header.syn, header.window_size) = (true, self.window);
        } else {
            (header.ack, header.acknowledgment_number) = (true, acknowledged);
            header.psh = room > header.header_len() && other >> 30 & 1 == 1;
        }
        Some(header)
    }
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
    pub fn emit(&self, fill: impl FnMut(&mut [u8])) -> Option<Vec<u8>> {
        self.emit_with(None, fill)
    }

    /// As [`emit`](Self::emit), with a host's habits if they are known.
    pub(crate) fn emit_with(
        &self,
        habits: Option<Habits>,
        mut fill: impl FnMut(&mut [u8]),
    ) -> Option<Vec<u8>> {
        let ([src, dst], header) = (self.ends, Ethernet::new(self.macs[0], self.macs[1]));
        let mut numbers = [[0; 4]; 7];
        fill(numbers.as_flattened_mut());
        let [choice, id, for_tcp @ ..] = numbers.map(u32::from_be_bytes);
        let habits = habits.unwrap_or(Habits::guessed(choice as u8));
        if let (Protocol::Arp, IpAddr::V4(src), IpAddr::V4(dst)) =
            (self.protocol, src.ip(), dst.ip())
        {
            let arp = match habits.asks && choice >> 31 == 1 {
                true => Arp::request((header.src, src), dst),
                false => Arp::reply((header.src, src), (header.dst, dst)),
            };
            let mut frame = arp.emit(&header);
            frame.resize(self.length.max(SHORTEST_ARP), 0);
            return Some(frame);
        }
        let (kind, ip) = habits.ip_header(src.ip(), dst.ip(), id)?;
        let room = self.length.saturating_sub(ETHERNET + ip.header_len());
        let (ip, echo_number) = (PacketBuilder::ip(ip), (choice >> 8) as u8 as u16 + 1);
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
                write_with!(ip.tcp_header(habits.tcp_header(
                    [src.port(), dst.port()],
                    room,
                    for_tcp
                )?))
            }
            _ if src.is_ipv4() => write_with!(ip.icmpv4_echo_request(src.port(), echo_number)),
            _ => write_with!(ip.icmpv6_echo_request(src.port(), echo_number)),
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
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn decoys_keep_a_hosts_habits_and_vary_what_its_frames_vary() {
        let mut model = Vec::new();
        let macs = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
        let tcp = macs.ipv4([10, 0, 0, 1], [10, 0, 0, 2], 117).tcp(4000, 443, 1, 30_000).ack(1);
        tcp.write(&mut model, &[0; 40]).unwrap();
        let (decoy, mut rng) = (Decoy::like(&model).unwrap(), StdRng::seed_from_u64(1));
        let mut values = |habits, at: std::ops::Range<usize>| -> BTreeSet<Vec<u8>> {
            let mut emit = || decoy.emit_with(habits, |bytes| rng.fill(bytes)).unwrap();
            (0..40).map(|_| emit()[at.clone()].to_vec()).collect()
        };
        let (id, ttl, flags, window) = (18..20, 22..23, 47..48, 48..50);
        let habits = Some(Habits::of(&model));
        assert_eq!(values(habits, ttl.clone()), [vec![117]].into());
        assert_eq!(values(None, ttl).len(), 3);
        assert_eq!(values(habits, flags).len(), 2);
        assert!(values(habits, id).len() > 30 && values(habits, window).len() > 30);
    }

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

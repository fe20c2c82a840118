//! IPv6 neighbour discovery (RFC 4861).

use std::net::Ipv6Addr;

use etherparse::{Icmpv6Type, IpNumber, Ipv6Header};

use super::{Ethernet, MacAddr, ethernet};

const ROUTER_ADVERTISEMENT: u8 = 134;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;

pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// The link-local address that a MAC gives (RFC 4291, appendix A).
pub const fn link_local(mac: MacAddr) -> Ipv6Addr {
    let [a, b, c, d, e, f] = mac.0;
    Ipv6Addr::from_octets([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}

/// A neighbour solicitation or advertisement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Neighbour {
    pub is_advertisement: bool,
    pub src: Ipv6Addr,
    pub dst: Ipv6Addr,
    pub target: Ipv6Addr,
    /// The source's address in a solicitation, and the target's in an advertisement.
    pub link_layer: Option<MacAddr>,
}

impl Neighbour {
    /// Asks who has `target`.
    pub fn solicit(src: (MacAddr, Ipv6Addr), target: Ipv6Addr) -> Self {
        let link_layer = (!src.1.is_unspecified()).then_some(src.0);
        Self { is_advertisement: false, src: src.1, dst: target, target, link_layer }
    }

    /// Tells every node that `target` is at `mac`, whatever they held before.
    pub fn advertise(target: Ipv6Addr, mac: MacAddr) -> Self {
        Self { is_advertisement: true, src: target, dst: ALL_NODES, target, link_layer: Some(mac) }
    }

    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (_, ethernet::IPV6, payload) = Ethernet::parse(frame)? else { return None };
        let (ip, icmp) = Ipv6Header::from_slice(payload).ok()?;
        let kind = *icmp.first().filter(|_| ip.next_header == IpNumber::IPV6_ICMP)?;
        let target = Ipv6Addr::from_octets(*icmp.get(8..)?.first_chunk()?);
        let options = icmp.get(24..usize::from(ip.payload_length))?.as_chunks::<8>().0;
        let link_layer = options.iter().find_map(|option| match *option {
            [1 | 2, 1, mac @ ..] => Some(MacAddr(mac)),
            _ => None,
        });
        matches!(kind, SOLICITATION | ADVERTISEMENT).then_some(Self {
            is_advertisement: kind == ADVERTISEMENT,
            src: ip.source.into(),
            dst: ip.destination.into(),
            target,
            link_layer,
        })
    }

    pub fn emit(&self, header: &Ethernet) -> Vec<u8> {
        let (kind, flags, option) =
            if self.is_advertisement { (ADVERTISEMENT, 0x20, 2) } else { (SOLICITATION, 0, 1) };
        let mut body = self.target.octets().to_vec();
        body.extend(
            self.link_layer.iter().flat_map(|mac| [[option, 1].as_slice(), &mac.0].concat()),
        );
        icmp(header, self.src, self.dst, kind, [flags, 0, 0, 0], &body)
    }
}

/// Offers `src` to every node as a default router for `lifetime` seconds.
pub fn router_advertisement(header: &Ethernet, src: Ipv6Addr, lifetime: u16) -> Vec<u8> {
    let [high, low] = lifetime.to_be_bytes();
    let body = [[0; 8].as_slice(), &[1, 1], &header.src.0].concat();
    icmp(header, src, ALL_NODES, ROUTER_ADVERTISEMENT, [64, 0, high, low], &body)
}

fn icmp(
    header: &Ethernet,
    src: Ipv6Addr,
    dst: Ipv6Addr,
    kind: u8,
    rest: [u8; 4],
    body: &[u8],
) -> Vec<u8> {
    let message = Icmpv6Type::Unknown { type_u8: kind, code_u8: 0, bytes5to8: rest };
    let builder = etherparse::PacketBuilder::ipv6(src.octets(), dst.octets(), 255).icmpv6(message);
    let mut packet = Vec::new();
    builder.write(&mut packet, body).expect("a few dozen bytes fit in an IPv6 packet");
    header.emit(ethernet::IPV6, &packet)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_read_back() {
        let mac = MacAddr::from_bits(0x0200_0000_0001);
        assert_eq!(link_local(mac).to_string(), "fe80::ff:fe00:1");
        let target = "2001:db8::1".parse().unwrap();
        let probe = Neighbour::solicit((mac, Ipv6Addr::UNSPECIFIED), target);
        for message in [probe, Neighbour::advertise(target, mac)] {
            let frame = message.emit(&Ethernet::new(mac, MacAddr::BROADCAST));
            assert_eq!(Neighbour::parse(&frame), Some(message));
            assert_eq!(Neighbour::parse(&frame[..70]), None);
        }
    }
}

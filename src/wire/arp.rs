//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use etherparse::{ArpEthIpv4Packet, ArpOperation, ArpPacket};

use super::{Ethernet, MacAddr, ethernet};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Arp {
    pub is_reply: bool,
    pub sender: (MacAddr, Ipv4Addr),
    pub target: (MacAddr, Ipv4Addr),
}

impl Arp {
    pub fn request(sender: (MacAddr, Ipv4Addr), target: Ipv4Addr) -> Self {
        Self { is_reply: false, sender, target: (MacAddr::ZERO, target) }
    }

    pub fn reply(sender: (MacAddr, Ipv4Addr), target: (MacAddr, Ipv4Addr)) -> Self {
        Self { is_reply: true, sender, target }
    }

    pub fn parse(frame: &[u8]) -> Option<(Ethernet, Self)> {
        let (header, ethernet::ARP, payload) = Ethernet::parse(frame)? else { return None };
        let arp = ArpPacket::from_slice(payload).ok()?.try_eth_ipv4().ok()?;
        let arp = Self {
            is_reply: arp.operation == ArpOperation::REPLY,
            sender: (MacAddr(arp.sender_mac), arp.sender_ipv4.into()),
            target: (MacAddr(arp.target_mac), arp.target_ipv4.into()),
        };
        Some((header, arp))
    }

    pub fn emit(&self, header: &Ethernet) -> Vec<u8> {
        let arp = ArpEthIpv4Packet {
            operation: if self.is_reply { ArpOperation::REPLY } else { ArpOperation::REQUEST },
            sender_mac: self.sender.0.0,
            sender_ipv4: self.sender.1.octets(),
            target_mac: self.target.0.0,
            target_ipv4: self.target.1.octets(),
        };
        header.emit(ethernet::ARP, &arp.to_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_laid_out_as_the_rfc_says() {
        let mac = MacAddr::from_bits(0x0200_0000_0001);
        let arp = Arp::request((mac, [10, 0, 0, 1].into()), [10, 0, 0, 2].into());
        let frame = arp.emit(&Ethernet::new(mac, MacAddr::BROADCAST));
        let expected = "080600010800060400010200000000010a0000010000000000000a000002";
        assert_eq!(hex::encode(&frame[12..42]), expected);
        assert_eq!(Arp::parse(&frame).unwrap().1, arp);
    }
}

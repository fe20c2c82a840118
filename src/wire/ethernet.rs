//! Ethernet headers, with their VLAN tags.

use super::MacAddr;

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const LLDP: u16 = 0x88cc;
pub const SLDP: u16 = 0xabcd;
const TAGS: [u16; 5] = [0x8100, 0x88a8, 0x9100, 0x9200, 0x9300];

/// The source address of a frame, however little of the rest is there.
pub fn source(frame: &[u8]) -> Option<MacAddr> {
    frame.get(6..)?.first_chunk().copied().map(MacAddr)
}

/// Who a frame is from and for, and in which VLAN.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ethernet {
    pub dst: MacAddr,
    pub src: MacAddr,
    /// The VLAN tags as they are on the wire, four bytes each.
    pub tags: Vec<u8>,
}

impl Ethernet {
    pub fn new(src: MacAddr, dst: MacAddr) -> Self {
        Self { dst, src, tags: Vec::new() }
    }

    /// The header, the EtherType behind any tags, and the payload.
    pub fn parse(frame: &[u8]) -> Option<(Self, u16, &[u8])> {
        let (dst, rest) = frame.split_first_chunk()?;
        let (src, mut rest) = rest.split_first_chunk()?;
        let mut header = Self::new(MacAddr(*src), MacAddr(*dst));
        loop {
            let (kind, payload) = rest.split_first_chunk()?;
            let kind = u16::from_be_bytes(*kind);
            if !TAGS.contains(&kind) {
                return Some((header, kind, payload));
            }
            let tag: &[u8; 4];
            (tag, rest) = rest.split_first_chunk()?;
            header.tags.extend(tag);
        }
    }

    /// A frame, padded to Ethernet's minimum.
    pub fn emit(&self, kind: u16, payload: &[u8]) -> Vec<u8> {
        let mut frame =
            [&self.dst.0, &self.src.0, self.tags.as_slice(), &kind.to_be_bytes(), payload].concat();
        frame.resize(frame.len().max(60), 0);
        frame
    }

    /// The header of an answer from `src`, in the same VLAN.
    pub fn answer(&self, src: MacAddr) -> Self {
        Self { dst: self.src, src, tags: self.tags.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_are_kept_and_looked_through() {
        let mut header = Ethernet::new(MacAddr::from_bits(2), MacAddr::BROADCAST);
        header.tags = vec![0x88, 0xa8, 0, 5, 0x81, 0, 0, 7];
        let frame = header.emit(ARP, &[9; 40]);
        assert_eq!(Ethernet::parse(&frame), Some((header, ARP, [9; 40].as_slice())));
        assert_eq!(Ethernet::parse(&frame[..21]), None);
    }
}

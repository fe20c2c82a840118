//! SLDP: a broadcast of 26 bytes, whose source address is a token that the switches check.

use super::{Ethernet, MacAddr, ethernet};

/// The whole frame. An interface pads it where the medium needs that.
pub const LENGTH: usize = 26;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sldp {
    pub token: MacAddr,
    /// The sending switch's chassis MAC; or, where frames are authenticated, a single-use secret.
    pub datapath: u64,
    pub port: u32,
}

impl Sldp {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (header, ethernet::SLDP, payload) = Ethernet::parse(frame)? else { return None };
        let (datapath, rest) = payload.split_first_chunk()?;
        Some(Self {
            token: header.src,
            datapath: u64::from_be_bytes(*datapath),
            port: u32::from_be_bytes(*rest.first_chunk()?),
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let payload = [&self.datapath.to_be_bytes()[..], &self.port.to_be_bytes()].concat();
        let header = Ethernet::new(self.token, MacAddr::BROADCAST);
        let mut frame = header.emit(ethernet::SLDP, &payload);
        frame.truncate(LENGTH);
        frame
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_has_26_bytes_and_may_be_padded() {
        let sldp = Sldp { token: MacAddr::from_bits(0x9666_e827_9f94), datapath: 1, port: 2 };
        let frame = sldp.emit();
        assert_eq!(hex::encode(&frame), "ffffffffffff9666e8279f94abcd000000000000000100000002");
        assert_eq!(Sldp::parse(&[&frame[..], &[0; 34]].concat()), Some(sldp));
        assert!((0..LENGTH).all(|length| Sldp::parse(&frame[..length]).is_none()));
    }
}

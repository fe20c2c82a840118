//! LLDP (IEEE 802.1AB). Our own frames have a fixed layout, so that the switch can read them.

use super::{Ethernet, MacAddr, ethernet};

/// The nearest-bridge group address, which no bridge forwards.
pub const NEAREST_BRIDGE: MacAddr = MacAddr([0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e]);
/// A locally administered company ID, which marks our TLV.
pub const OUI: [u8; 3] = [0x0a, 0x53, 0x45];

const CHASSIS_ID: u8 = 1;
const PORT_ID: u8 = 2;
const TIME_TO_LIVE: u8 = 3;
const SYSTEM_NAME: u8 = 5;
const ORGANISATION: u8 = 127;
const CHASSIS_IS_MAC: u8 = 4;
const PORT_IS_LOCAL: u8 = 7;

/// One of our discovery frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lldp {
    pub chassis: MacAddr,
    pub port: u16,
    /// In seconds.
    pub time_to_live: u16,
    /// The subtype of our TLV.
    pub message: u8,
    pub sequence: u32,
    pub nonce: u64,
    /// An HMAC-SHA256; or, in its first eight bytes, the answer to a challenge.
    pub proof: [u8; 32],
}

impl Lldp {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let mut tlvs = tlvs(frame)?;
        let (CHASSIS_ID, [CHASSIS_IS_MAC, chassis @ ..]) = tlvs.next()? else { return None };
        let (PORT_ID, [PORT_IS_LOCAL, port @ ..]) = tlvs.next()? else { return None };
        let (TIME_TO_LIVE, time_to_live) = tlvs.next()? else { return None };
        let (ORGANISATION, ours) = tlvs.next()? else { return None };
        let (&message, rest) = ours.strip_prefix(&OUI)?.split_first()?;
        let (sequence, rest) = rest.split_first_chunk()?;
        let (nonce, proof) = rest.split_first_chunk()?;
        Some(Self {
            chassis: MacAddr(chassis.try_into().ok()?),
            port: str::from_utf8(port).ok()?.parse().ok()?,
            time_to_live: u16::from_be_bytes(time_to_live.try_into().ok()?),
            message,
            sequence: u32::from_be_bytes(*sequence),
            nonce: u64::from_be_bytes(*nonce),
            proof: proof.try_into().ok()?,
        })
    }

    /// The frame, sent from the chassis address. `name` has at most 255 bytes.
    pub fn emit(&self, name: &str) -> Vec<u8> {
        let port = format!("{:03}", self.port);
        let (sequence, nonce) = (self.sequence.to_be_bytes(), self.nonce.to_be_bytes());
        let payload = [
            tlv(CHASSIS_ID, &[&[CHASSIS_IS_MAC], &self.chassis.0]),
            tlv(PORT_ID, &[&[PORT_IS_LOCAL], port.as_bytes()]),
            tlv(TIME_TO_LIVE, &[&self.time_to_live.to_be_bytes()]),
            tlv(ORGANISATION, &[&OUI, &[self.message], &sequence, &nonce, &self.proof]),
            tlv(SYSTEM_NAME, &[name.as_bytes()]),
            tlv(0, &[]),
        ];
        Ethernet::new(self.chassis, NEAREST_BRIDGE).emit(ethernet::LLDP, &payload.concat())
    }
}

/// The system name in anyone's LLDP.
pub fn system_name(frame: &[u8]) -> Option<String> {
    let (_, name) = tlvs(frame)?.find(|&(kind, _)| kind == SYSTEM_NAME)?;
    Some(String::from_utf8_lossy(name).into_owned())
}

fn tlv(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    let head = u16::from(kind) << 9 | value.len() as u16;
    [&head.to_be_bytes(), value.as_slice()].concat()
}

fn tlvs(frame: &[u8]) -> Option<impl Iterator<Item = (u8, &[u8])>> {
    let (_, ethernet::LLDP, mut rest) = Ethernet::parse(frame)? else { return None };
    Some(std::iter::from_fn(move || {
        let (head, tail) = rest.split_first_chunk()?;
        let value;
        (value, rest) = tail.split_at_checked(usize::from(u16::from_be_bytes(*head) & 0x1ff))?;
        Some((head[0] >> 1, value)).filter(|&(kind, _)| kind != 0)
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_frame_has_its_fixed_layout() {
        let lldp = Lldp {
            chassis: MacAddr::from_bits(0x0e00_0000_0001),
            port: 2,
            time_to_live: 6,
            message: 1,
            sequence: 3,
            nonce: 4,
            proof: [5; 32],
        };
        let frame = lldp.emit("s1");
        let start =
            "88cc0207040e000000000104040730303206020006fe300a534501000000030000000000000004";
        assert_eq!(hex::encode(&frame[12..51]), start);
        assert_eq!(Lldp::parse(&frame), Some(lldp));
        assert_eq!(system_name(&frame).as_deref(), Some("s1"));
        assert!((0..83).all(|length| Lldp::parse(&frame[..length]).is_none()));
    }
}

//! EAP over LAN (IEEE 802.1X), and the header of the EAP packets in it (RFC 3748).

use super::{Ethernet, MacAddr};

pub const TYPE: u16 = 0x888e;
/// The address of whatever supplicant or authenticator is on the cable.
pub const GROUP: MacAddr = MacAddr([0x01, 0x80, 0xc2, 0, 0, 0x03]);
/// The EAP type by which a supplicant is asked for its name, and gives it.
pub const IDENTITY: u8 = 1;
const VERSION: u8 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(&'static str);

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Eapol {
    Eap(Eap),
    Start,
    Logoff,
    /// Keys, alerts and announcements, which are of no use on a wired port without MACsec.
    Other(u8),
}

impl Eapol {
    /// Reads what follows the EtherType. A later version is read as ours is.
    pub fn parse(payload: &[u8]) -> Result<Self, Malformed> {
        let ([_, kind, high, low], rest) =
            payload.split_first_chunk().ok_or(Malformed("its header is cut short"))?;
        let body = rest.get(..usize::from(u16::from_be_bytes([*high, *low])));
        let body = body.ok_or(Malformed("its length runs past the end of the frame"))?;
        Ok(match kind {
            0 => Self::Eap(Eap::parse(body)?),
            1 => Self::Start,
            2 => Self::Logoff,
            other => Self::Other(*other),
        })
    }

    pub fn emit(&self, header: &Ethernet) -> Vec<u8> {
        let (kind, body) = match self {
            Self::Eap(eap) => (0, eap.emit()),
            Self::Start => (1, Vec::new()),
            Self::Logoff => (2, Vec::new()),
            Self::Other(kind) => (*kind, Vec::new()),
        };
        let length = (body.len() as u16).to_be_bytes();
        header.emit(TYPE, &[&[VERSION, kind], &length, &body[..]].concat())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Code {
    Request = 1,
    Response = 2,
    Success = 3,
    Failure = 4,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Eap {
    pub code: Code,
    pub id: u8,
    /// The type, then whatever the method has to say. Empty in a success or a failure.
    pub data: Vec<u8>,
}

impl Eap {
    pub fn new(code: Code, id: u8, data: &[u8]) -> Self {
        Self { code, id, data: data.to_vec() }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let &[code, id, high, low] =
            bytes.first_chunk().ok_or(Malformed("its EAP header is cut short"))?;
        let data = bytes.get(4..usize::from(u16::from_be_bytes([high, low])));
        let data = data.ok_or(Malformed("its EAP length does not fit the packet"))?;
        let code = match code {
            1 | 2 if data.is_empty() => return Err(Malformed("its EAP packet has no type")),
            1 => Code::Request,
            2 => Code::Response,
            3 => Code::Success,
            4 => Code::Failure,
            _ => return Err(Malformed("its EAP code is unknown")),
        };
        Ok(Self::new(code, id, data))
    }

    pub fn emit(&self) -> Vec<u8> {
        let length = (self.data.len() as u16).saturating_add(4).to_be_bytes();
        [&[self.code as u8, self.id], &length, &self.data[..]].concat()
    }

    /// The name in an identity response.
    pub fn identity(&self) -> Option<&[u8]> {
        self.data.strip_prefix(&[IDENTITY]).filter(|_| self.code == Code::Response)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALICE: [u8; 14] = [1, 0, 0, 10, 2, 7, 0, 10, 1, b'a', b'l', b'i', b'c', b'e'];

    #[test]
    fn padding_is_ignored_and_a_packet_reads_back() {
        let Ok(Eapol::Eap(eap)) = Eapol::parse(&[&ALICE[..], &[0; 32]].concat()) else { panic!() };
        assert_eq!((eap.id, eap.identity()), (7, Some(&b"alice"[..])));
        let frame = Eapol::Eap(eap.clone()).emit(&Ethernet::new(MacAddr::from_bits(2), GROUP));
        assert_eq!(Eapol::parse(&frame[14..]), Ok(Eapol::Eap(eap)));
    }

    #[test]
    fn lengths_that_lie_are_refused() {
        assert!((0..ALICE.len()).all(|length| Eapol::parse(&ALICE[..length]).is_err()));
        for length in [0, 3, 4, 11] {
            let mut lying = ALICE;
            lying[7] = length;
            assert!(Eapol::parse(&lying).is_err(), "{length}");
        }
    }
}

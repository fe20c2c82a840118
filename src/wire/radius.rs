//! RADIUS packets (RFC 2865), always signed with a Message-Authenticator (RFC 3579).

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

pub const ACCESS_REQUEST: u8 = 1;
pub const ACCESS_ACCEPT: u8 = 2;
pub const ACCESS_REJECT: u8 = 3;
pub const ACCESS_CHALLENGE: u8 = 11;

pub const USER_NAME: u8 = 1;
pub const USER_PASSWORD: u8 = 2;
pub const NAS_PORT: u8 = 5;
pub const SERVICE_TYPE: u8 = 6;
pub const FRAMED_IP_ADDRESS: u8 = 8;
pub const FRAMED_MTU: u8 = 12;
pub const REPLY_MESSAGE: u8 = 18;
pub const STATE: u8 = 24;
pub const SESSION_TIMEOUT: u8 = 27;
pub const TERMINATION_ACTION: u8 = 29;
pub const CALLED_STATION_ID: u8 = 30;
pub const CALLING_STATION_ID: u8 = 31;
pub const NAS_IDENTIFIER: u8 = 32;
pub const NAS_PORT_TYPE: u8 = 61;
pub const EAP_MESSAGE: u8 = 79;
pub const MESSAGE_AUTHENTICATOR: u8 = 80;
pub const TUNNEL_PRIVATE_GROUP_ID: u8 = 81;
pub const NAS_PORT_ID: u8 = 87;
pub const FRAMED_IPV6_ADDRESS: u8 = 168;

pub const LONGEST: usize = 4096;
/// The most that one attribute holds.
pub const LONGEST_VALUE: usize = 253;
const HEADER: usize = 20;
const AUTHENTICATOR: std::ops::Range<usize> = 4..HEADER;

pub type Authenticator = [u8; 16];
pub type Attributes = Vec<(u8, Vec<u8>)>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Flaw {
    #[error("its length does not fit the datagram")]
    Length,
    #[error("an attribute's length does not fit the packet")]
    Attribute,
    #[error("it does not have exactly one Message-Authenticator")]
    Unsigned,
    #[error("its signature is wrong, so it was forged or the server has another secret")]
    Signature,
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packet {
    pub code: u8,
    pub id: u8,
    /// The request's, in a reply too. A reply's own is worked out and checked on the wire.
    pub authenticator: Authenticator,
    /// All but the Message-Authenticator. A value that is too long for one is sent as several.
    pub attributes: Attributes,
}

fn signer(secret: &[u8], packet: &[u8]) -> Hmac<Md5> {
    Hmac::<Md5>::new_from_slice(secret)
        .expect("HMAC takes a key of any length")
        .chain_update(packet)
}

fn digest(first: &[u8], second: &[u8]) -> Authenticator {
    Md5::new().chain_update(first).chain_update(second).finalize().into()
}

impl Packet {
    pub fn new(code: u8, id: u8, authenticator: Authenticator, attributes: Attributes) -> Self {
        Self { code, id, authenticator, attributes }
    }

    /// Reads and verifies a packet: a reply, given the authenticator of its `request`.
    pub fn parse(
        datagram: &[u8],
        secret: &[u8],
        request: Option<&Authenticator>,
    ) -> Result<Self, Flaw> {
        let &[code, id, high, low, ref sent @ ..] =
            datagram.first_chunk::<HEADER>().ok_or(Flaw::Length)?;
        let length = usize::from(u16::from_be_bytes([high, low]));
        let whole = datagram.get(..length).filter(|_| (HEADER..=LONGEST).contains(&length));
        let mut bytes = whole.ok_or(Flaw::Length)?.to_vec();
        let authenticator = *request.unwrap_or(sent);
        bytes[AUTHENTICATOR].copy_from_slice(&authenticator);

        let (mut attributes, mut signatures, mut at) = (Vec::new(), Vec::new(), HEADER);
        while at < length {
            let place = at + 2..at + usize::from(*bytes.get(at + 1).ok_or(Flaw::Attribute)?);
            let value = bytes.get(place.clone()).ok_or(Flaw::Attribute)?;
            match bytes[at] {
                MESSAGE_AUTHENTICATOR => signatures.push(place.clone()),
                kind => attributes.push((kind, value.to_vec())),
            }
            at = place.end;
        }
        let [place] = &signatures[..] else { return Err(Flaw::Unsigned) };
        let is_servers = request.is_none() || digest(&bytes, secret) == *sent;
        let signature = bytes[place.clone()].to_vec();
        bytes[place.clone()].fill(0);
        if signer(secret, &bytes).verify_slice(&signature).is_err() || !is_servers {
            return Err(Flaw::Signature);
        }
        Ok(Self { code, id, authenticator, attributes })
    }

    /// `None` if it is longer than RADIUS allows.
    pub fn emit(&self, secret: &[u8], is_reply: bool) -> Option<Vec<u8>> {
        let mut bytes = [&[self.code, self.id, 0, 0], &self.authenticator[..]].concat();
        // First, so that nothing which a host chooses comes before it (CVE-2024-3596).
        bytes.extend([MESSAGE_AUTHENTICATOR, 18].into_iter().chain([0; 16]));
        let signature = HEADER + 2..bytes.len();
        for (kind, value) in &self.attributes {
            for part in value.chunks(LONGEST_VALUE) {
                bytes.extend([*kind, part.len() as u8 + 2].iter().chain(part));
            }
        }
        let length = u16::try_from(bytes.len()).ok().filter(|_| bytes.len() <= LONGEST)?;
        bytes[2..4].copy_from_slice(&length.to_be_bytes());
        let signed = signer(secret, &bytes).finalize().into_bytes();
        bytes[signature].copy_from_slice(&signed);
        if is_reply {
            let own = digest(&bytes, secret);
            bytes[AUTHENTICATOR].copy_from_slice(&own);
        }
        Some(bytes)
    }

    pub fn values(&self, kind: u8) -> impl Iterator<Item = &[u8]> {
        self.attributes.iter().filter(move |(it, _)| *it == kind).map(|(_, value)| &value[..])
    }

    pub fn value(&self, kind: u8) -> Option<&[u8]> {
        self.values(kind).next()
    }

    /// Every attribute of a kind as one value, as an EAP packet is sent.
    pub fn joined(&self, kind: u8) -> Vec<u8> {
        self.values(kind).flatten().copied().collect()
    }
}

/// A password of up to 16 bytes, as User-Password carries it (RFC 2865 5.2).
pub fn hide_password(password: &[u8], secret: &[u8], authenticator: &Authenticator) -> Vec<u8> {
    let padded = password.iter().copied().chain(std::iter::repeat(0));
    digest(secret, authenticator).into_iter().zip(padded).map(|(key, byte)| key ^ byte).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &[u8] = b"xyzzy5461";

    /// The examples of RFC 5997 6.1 and RFC 2865 7.1.
    #[test]
    fn signatures_and_passwords_are_those_of_the_rfcs() {
        let bytes = "0cda00268a54f4686fb394c52866e302185d062350125a665e2e1e8411f3e243822097c84fa3";
        let bytes = hex::decode(bytes).unwrap();
        assert_eq!(Packet::parse(&bytes, SECRET, None).unwrap().emit(SECRET, false), Some(bytes));
        let request = 0x0f403f9473978057bd83d5cb98f4227a_u128.to_be_bytes();
        let hidden = hide_password(b"arctangent", SECRET, &request);
        assert_eq!(hex::encode(hidden), "0dbe708d93d413ce3196e43f782a0aee");
    }

    #[test]
    fn a_reply_is_refused_if_any_byte_its_secret_or_its_request_differs() {
        let reply = Packet::new(ACCESS_ACCEPT, 3, [7; 16], vec![(EAP_MESSAGE, vec![9; 600])]);
        let bytes = reply.emit(SECRET, true).unwrap();
        let parse = |bytes: &[u8]| Packet::parse(bytes, SECRET, Some(&[7; 16]));
        assert_eq!(parse(&bytes).unwrap().joined(EAP_MESSAGE), [9; 600]);
        assert_eq!(Packet::parse(&bytes, b"other", Some(&[7; 16])), Err(Flaw::Signature));
        assert_eq!(Packet::parse(&bytes, SECRET, Some(&[8; 16])), Err(Flaw::Signature));
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(parse(&changed).is_err() && parse(&bytes[..at]).is_err(), "{at}");
        }
    }

    #[test]
    fn a_reply_with_only_the_old_authenticator_is_refused() {
        let mut bytes = [&[ACCESS_ACCEPT, 3, 0, 20], &[7; 16][..]].concat();
        let own = digest(&bytes, SECRET);
        bytes[AUTHENTICATOR].copy_from_slice(&own);
        assert_eq!(Packet::parse(&bytes, SECRET, Some(&[7; 16])), Err(Flaw::Unsigned));
    }
}

//! Reading DHCPv4 messages (RFC 2131). Each option is read by itself, so one that is malformed
//! hides no other.

use std::{net::Ipv4Addr, ops::Range};

use super::MacAddr;

pub const HOST_NAME: u8 = 12;
pub const REQUESTED_ADDRESS: u8 = 50;
pub const LEASE_TIME: u8 = 51;
pub const MESSAGE_TYPE: u8 = 53;
pub const SERVER_ID: u8 = 54;
const PAD: u8 = 0;
const OVERLOAD: u8 = 52;
const CLIENT_ID: u8 = 61;
const END: u8 = 255;

/// The length of BOOTP's fields. DHCP's magic cookie and options follow them.
const FIXED: usize = 236;
const COOKIE: [u8; 4] = [99, 130, 83, 99];
/// The `file` and `sname` fields, which hold options too if the overload option says so.
const OVERLOADED: [Range<usize>; 2] = [108..236, 44..108];

#[derive(Clone, Copy)]
pub struct Message<'a> {
    bytes: &'a [u8],
    pub is_reply: bool,
    pub transaction: u32,
    pub wants_broadcast: bool,
    /// `ciaddr`, `yiaddr` and `giaddr`. Each may be unspecified.
    pub client_ip: Ipv4Addr,
    pub your_ip: Ipv4Addr,
    pub relay_ip: Ipv4Addr,
    pub client_mac: MacAddr,
}

impl<'a> Message<'a> {
    /// `None` unless its client is on Ethernet.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let fixed: &[u8; FIXED] = bytes.first_chunk()?;
        let [operation @ (1 | 2), _, 6, ..] = *fixed else { return None };
        let word = |index: usize| fixed.as_chunks::<4>().0[index];
        Some(Self {
            bytes,
            is_reply: operation == 2,
            transaction: u32::from_be_bytes(word(1)),
            wants_broadcast: fixed[10] & 0x80 != 0,
            client_ip: word(3).into(),
            your_ip: word(4).into(),
            relay_ip: word(6).into(),
            client_mac: MacAddr(*fixed[28..].first_chunk()?),
        })
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The code and the place of each option in one field. The last may be cut short.
    fn options_in(self, field: Range<usize>) -> impl Iterator<Item = (u8, Range<usize>)> {
        let (bytes, mut at, end) = (self.bytes, field.start, field.end);
        std::iter::from_fn(move || {
            let start = (at..end).find(|&index| bytes[index] != PAD)?;
            let length = bytes[..end].get(start + 1).map_or(0, |&length| usize::from(length));
            at = end.min(start + 2 + length);
            (bytes[start] != END).then_some((bytes[start], start..at))
        })
    }

    fn places(self, code: u8) -> Vec<Range<usize>> {
        if !self.bytes[FIXED..].starts_with(&COOKIE) {
            return Vec::new();
        }
        let mut all: Vec<_> = self.options_in(FIXED + COOKIE.len()..self.bytes.len()).collect();
        let overloads = all.iter().filter(|(code, _)| *code == OVERLOAD);
        let used = overloads.flat_map(|(_, place)| self.value(place)).fold(0, |all, one| all | one);
        for (bit, field) in [1, 2].into_iter().zip(OVERLOADED) {
            all.extend(self.options_in(field).filter(|_| used & bit != 0));
        }
        all.into_iter().filter(|(found, _)| *found == code).map(|(_, place)| place).collect()
    }

    fn value(self, place: &Range<usize>) -> &'a [u8] {
        self.bytes[place.clone()].get(2..).unwrap_or_default()
    }

    /// An option's parts, joined (RFC 3396). Empty if it is absent.
    pub fn option(self, code: u8) -> Vec<u8> {
        self.places(code).iter().flat_map(|place| self.value(place)).copied().collect()
    }

    /// An option of four bytes: an address, or a number of seconds.
    pub fn word<T: From<u32>>(self, code: u8) -> Option<T> {
        Some(u32::from_be_bytes(self.option(code).try_into().ok()?).into())
    }

    /// The address that a request is about.
    pub fn requested(self) -> Ipv4Addr {
        self.word(REQUESTED_ADDRESS).unwrap_or(self.client_ip)
    }

    /// Every client identifier. Servers differ in what they make of more than one.
    pub fn client_ids(self) -> Vec<&'a [u8]> {
        self.places(CLIENT_ID).iter().map(|place| self.value(place)).collect()
    }

    /// The message with padding in place of each client identifier.
    pub fn without_client_id(self) -> Vec<u8> {
        let mut stripped = self.bytes.to_vec();
        self.places(CLIENT_ID).into_iter().for_each(|place| stripped[place].fill(PAD));
        stripped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_options(options: &[u8]) -> Vec<u8> {
        [&[1, 1, 6], &[0; FIXED - 3][..], &COOKIE, options].concat()
    }

    #[test]
    fn an_identifier_is_found_and_removed_in_every_field_and_at_any_length() {
        let mut bytes = with_options(&[0, CLIENT_ID, 2, 1, 7, HOST_NAME, 1, CLIENT_ID]);
        bytes[108..112].copy_from_slice(&[CLIENT_ID, 1, 8, END]);
        assert_eq!(Message::parse(&bytes).unwrap().client_ids(), [[1, 7]]);
        bytes.extend([OVERLOAD, 1, 1, CLIENT_ID, 9, 5]);
        assert_eq!(Message::parse(&bytes).unwrap().client_ids(), [&[1, 7][..], &[5], &[8]]);
        for message in (0..=bytes.len()).filter_map(|length| Message::parse(&bytes[..length])) {
            let stripped = message.without_client_id();
            let stripped = Message::parse(&stripped).unwrap();
            assert!(stripped.client_ids().is_empty());
            assert_eq!(stripped.option(HOST_NAME), message.option(HOST_NAME));
        }
    }

    #[test]
    fn an_option_in_parts_is_joined() {
        let bytes = with_options(&[LEASE_TIME, 1, 0, 81, 0, LEASE_TIME, 3, 0, 1, 0, END]);
        assert_eq!(Message::parse(&bytes).unwrap().word(LEASE_TIME), Some(256u32));
    }
}

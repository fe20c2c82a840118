//! Ethernet addresses.

use std::{fmt, str::FromStr};

/// An Ethernet address, written `02:00:00:00:00:01`, `02-00-00-00-00-01` or `0200.0000.0001`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MacAddr(pub [u8; 6]);

impl MacAddr {
    pub const ZERO: Self = Self([0; 6]);
    pub const BROADCAST: Self = Self([0xff; 6]);
    /// The first 20 bits of every switch's own address. They are locally administered.
    pub(crate) const SWITCH_PREFIX: u32 = 0x0e534;

    /// The address in the low 48 bits.
    pub const fn from_bits(bits: u64) -> Self {
        let [_, _, octets @ ..] = bits.to_be_bytes();
        Self(octets)
    }

    pub const fn to_bits(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_be_bytes([0, 0, a, b, c, d, e, f])
    }

    /// The address with the switches' prefix, and the low 28 bits of `rest`.
    pub(crate) const fn of_switch(rest: u32) -> Self {
        Self::from_bits((Self::SWITCH_PREFIX as u64) << 28 | rest as u64 & 0x0fff_ffff)
    }

    pub(crate) const fn is_of_switch(self) -> bool {
        self.to_bits() >> 28 == Self::SWITCH_PREFIX as u64
    }

    /// Whether a station may send from it: neither a group address nor zero.
    pub fn is_station(self) -> bool {
        self.0[0] & 1 == 0 && self != Self::ZERO
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a MAC address; write it like 02:00:00:00:00:01")]
pub struct BadMac(String);

impl FromStr for MacAddr {
    type Err = BadMac;

    fn from_str(text: &str) -> Result<Self, BadMac> {
        let digits = [(':', 2), ('-', 2), ('.', 4)]
            .into_iter()
            .find(|&(mark, width)| text.split(mark).all(|group| group.len() == width))
            .map(|(mark, _)| text.replace(mark, ""))
            .unwrap_or_default();
        let mut octets = [0; 6];
        hex::decode_to_slice(digits, &mut octets).map_err(|_| BadMac(text.into()))?;
        Ok(Self(octets))
    }
}

impl fmt::Display for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

super::serde_as_text!(MacAddr);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_means_the_same() {
        for text in ["02:00:00:00:0a:bc", "02-00-00-00-0A-BC", "0200.0000.0abc"] {
            assert_eq!(text.parse::<MacAddr>().unwrap().to_bits(), 0x0200_0000_0abc);
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "02:00:00:00:00", "02:00-00:00:00:01", "02:00:00:00:00:0g", "é:é"] {
            assert!(text.parse::<MacAddr>().is_err(), "{text}");
        }
    }
}

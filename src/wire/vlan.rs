//! VLAN numbers, and addresses within a VLAN.

use std::{fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, de};

/// An 802.1Q VLAN, from 1 to 4094; or [`NONE`](Self::NONE).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Vlan(u16);

impl Vlan {
    /// The one domain of a network that has no VLANs.
    pub const NONE: Self = Self(0);
    /// That of a port that names none, in a network that has some.
    pub const DEFAULT: Self = Self(1);
    pub const LAST: Self = Self(4094);

    pub fn new(number: u16) -> Option<Self> {
        (Self::DEFAULT.0..=Self::LAST.0).contains(&number).then_some(Self(number))
    }

    /// Zero for [`NONE`](Self::NONE).
    pub const fn number(self) -> u16 {
        self.0
    }

    /// Itself, unless it is [`NONE`](Self::NONE).
    pub fn named(self) -> Option<Self> {
        Self::new(self.0)
    }

    /// The VLAN that the first of a frame's [`tags`](super::Ethernet::tags) names.
    pub fn in_tags(tags: &[u8]) -> Option<Self> {
        let [_, _, high, low] = *tags.first_chunk()?;
        Self::new(u16::from_be_bytes([high & 0x0f, low]))
    }

    /// Its 802.1Q tag, with no priority.
    pub const fn tag(self) -> [u8; 4] {
        let [high, low] = self.0.to_be_bytes();
        [0x81, 0x00, high, low]
    }

    pub const fn with<A>(self, address: A) -> InVlan<A> {
        InVlan { address, vlan: self }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0} is not a VLAN; use a number from 1 to 4094")]
pub struct BadVlan(String);

impl FromStr for Vlan {
    type Err = BadVlan;

    fn from_str(text: &str) -> Result<Self, BadVlan> {
        let quoted = || match text.trim().parse::<i128>() {
            Ok(number) => number.to_string(),
            Err(_) => format!("{text:?}"),
        };
        text.trim().parse().ok().and_then(Self::new).ok_or_else(|| BadVlan(quoted()))
    }
}

impl fmt::Display for Vlan {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl<'de> Deserialize<'de> for Vlan {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = Vlan;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("one VLAN, from 1 to 4094")
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<Vlan, E> {
                self.visit_str(&number.to_string())
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vlan, E> {
                text.parse().map_err(E::custom)
            }
        }

        input.deserialize_any(Visitor)
    }
}

/// An address means one thing in each VLAN. It is written `10.0.0.1 in VLAN 10`, or alone where
/// there are no VLANs. The same address in several VLANs sorts together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct InVlan<A> {
    pub address: A,
    pub vlan: Vlan,
}

const IN_VLAN: &str = " in VLAN ";

impl<A> Deref for InVlan<A> {
    type Target = A;

    fn deref(&self) -> &A {
        &self.address
    }
}

impl<A: fmt::Display> fmt::Display for InVlan<A> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(out)?;
        self.vlan.named().map_or(Ok(()), |vlan| write!(out, "{IN_VLAN}{vlan}"))
    }
}

impl<A: FromStr<Err: fmt::Display>> FromStr for InVlan<A> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (address, vlan) = match text.split_once(IN_VLAN) {
            Some((address, vlan)) => (address, vlan.parse().map_err(|it: BadVlan| it.to_string())?),
            None => (text, Vlan::NONE),
        };
        Ok(vlan.with(address.parse().map_err(|error: A::Err| error.to_string())?))
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use super::*;

    #[test]
    fn an_address_reads_back_with_its_vlan_or_without() {
        for text in ["10.0.0.1", "fe80::1 in VLAN 4094"] {
            assert_eq!(text.parse::<InVlan<IpAddr>>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn only_1_to_4094_are_vlans() {
        for text in ["0", "4095", "5000", "70000", "-1", "staff"] {
            assert!(text.parse::<Vlan>().unwrap_err().to_string().contains(text));
        }
        assert_eq!(Vlan::in_tags(&[0x81, 0, 0xe0, 10]), Vlan::new(10));
        assert_eq!(Vlan::in_tags(&[0x81, 0, 0xe0, 0]), None);
    }
}

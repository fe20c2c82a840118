//! Frames: parse and emit.

mod arp;
pub mod decoy;
pub(crate) mod dhcp;
pub mod eapol;
pub mod ethernet;
pub mod lldp;
mod mac;
pub mod nd;
pub mod radius;
pub mod sldp;
mod udp;
mod vlan;

pub use arp::Arp;
pub use ethernet::Ethernet;
pub use mac::MacAddr;
pub use udp::Udp;
pub use vlan::{BadVlan, InVlan, Vlan};

/// Serialises a type as its `Display` text, and reads it back with `FromStr`.
macro_rules! serde_as_text {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let text: String = serde::Deserialize::deserialize(input)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

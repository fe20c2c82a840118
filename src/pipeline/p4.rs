//! The names, numbers and widths of `secap.p4`, generated from its P4Info and `contract.p4`.

use std::{
    cmp::Ordering,
    hash::{Hash, Hasher},
};

/// A table whose keys are all exact, except that the last may be a prefix.
#[derive(Debug, Eq)]
pub struct Table {
    pub id: u32,
    pub name: &'static str,
    pub widths: &'static [u32],
    pub lpm: bool,
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Hash for Table {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl Ord for Table {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id.cmp(&other.id)
    }
}

impl PartialOrd for Table {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// An action with its parameters, or a controller header with its fields.
pub trait Fields: Sized {
    const ID: u32;
    const WIDTHS: &'static [u32];

    fn values(&self) -> Vec<u128>;
    fn from_values(values: &[u128]) -> Option<Self>;
}

macro_rules! p4_record {
    ($name:ident = $id:literal: $($field:ident $bits:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub struct $name {
            $(pub $field: u128,)*
        }

        impl Fields for $name {
            const ID: u32 = $id;
            const WIDTHS: &'static [u32] = &[$($bits),*];

            fn values(&self) -> Vec<u128> {
                vec![$(self.$field),*]
            }

            fn from_values(values: &[u128]) -> Option<Self> {
                match *values {
                    [$($field),*] => Some(Self { $($field),* }),
                    _ => None,
                }
            }
        }
    };
}

macro_rules! p4_enum {
    ($name:ident: $($variant:ident = $number:literal, $word:literal;)+) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name {
            $($variant = $number,)+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn from_number(number: u128) -> Option<Self> {
                Self::ALL.iter().copied().find(|&one| one as u128 == number)
            }

            pub fn from_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|one| one.name() == name)
            }

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }
    };
}

macro_rules! p4_registers {
    ($($variant:ident = $id:literal, $word:literal, $bits:literal, $size:literal;)+) => {
        p4_enum! { Register: $($variant = $id, $word;)+ }

        impl Register {
            pub const fn bits(self) -> u32 {
                match self {
                    $(Self::$variant => $bits,)+
                }
            }

            /// How many cells it has for each port.
            pub const fn slots(self) -> usize {
                let size = match self {
                    $(Self::$variant => $size,)+
                };
                size / PORTS as usize
            }
        }
    };
}

#[allow(dead_code, reason = "the Rust code needs only some of the program's names")]
mod generated {
    use super::{Fields, Table};

    include!(concat!(env!("OUT_DIR"), "/secap_p4.rs"));
}

// Whatever the program gains is private to the crate, unless it is added to the list below.
pub(crate) use generated::*;
pub use generated::{
    ACTION_WIDTHS, ADVERTISER, ANNOUNCED, ANSWER_METER, Blocked, CONTROLLER_MAC, COOKIE, CPU_PORT,
    Cause, DISCOVERY_METER, DROPS_COUNTER, EDGE_COPY, Edge, FLOOD_GROUP, Forward, GRANTED_IP,
    HOST_METER, IPV6_SLOTS, IpAt, Link, MacAt, Measure, Message, Mode, NOWHERE, NoAction, NoPolicy,
    OWNED_IP, OWNED_MAC, Op, PORT_POLICY, PORT_ROLE, PORTS, PacketInHeader, PacketOutHeader,
    Policy, REASONS, REPORT_HOLD_OFF_US, REPORT_SESSION, ROUTE, ReadIpv4Lock, Reason, Register,
    Routed, SECAP_OUI, SHARED_CLAIM, SHARED_MAC, SLDP_TOKEN, SLDP_TYPE, ScanIpv6Locks, Shared,
    TABLES, Unconfigured, VARIANCE_RULE, Variance, Vetting,
};

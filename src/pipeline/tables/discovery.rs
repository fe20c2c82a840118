//! `sldp_token`: which discovery frames may reach the controller.

use super::member;
use crate::{
    pipeline::{Entry, Slot, mac_bits, p4},
    wire::MacAddr,
};

/// Admits SLDP frames with this source address.
pub fn sldp_token(token: MacAddr, present: bool) -> Entry {
    member(Slot::row(&p4::SLDP_TOKEN, mac_bits(token), 0), present)
}

/// Refuses discovery by LLDP.
pub fn sldp_only(on: bool) -> Entry {
    sldp_token(MacAddr::from_bits(0), on)
}

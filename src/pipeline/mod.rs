//! `secap.p4` as Rust types: its tables, its registers and the frames to and from the controller.

mod compile;
pub(crate) mod describe;
mod entry;
pub mod p4;
mod packet;
mod reason;
mod registers;
mod sources;
pub mod tables;
mod trim;
mod window;

use std::net::{IpAddr, Ipv6Addr};

use prost::Message;

pub use compile::compile;
pub use entry::{Content, Entry, Slot};
pub use p4::{COOKIE, Cause, Reason, Register, Variance};
pub use packet::{
    Report, challenge, flood_fresh, flood_fresh_in_vlan, ingress_port, reported_vlan, send,
    send_in_vlan,
};
pub(crate) use packet::{STAMP_BYTES, challenge_and_arm, send_stamped};
pub(crate) use reason::DropReason;
pub use reason::{drop_counters, read_drop_counter};
pub use registers::{RegisterWrites, Registers, exchange};
pub(crate) use window::Window;

use crate::{
    config::PortNo,
    p4rt::{
        config::P4Info,
        v1::{ForwardingPipelineConfig, forwarding_pipeline_config::Cookie},
    },
    wire::{MacAddr, Vlan},
};

/// The source of the controller's own frames. No host can take it.
pub const CONTROLLER_MAC: MacAddr = MacAddr::from_bits(p4::CONTROLLER_MAC);

const _: () = assert!(p4::SWITCH_PREFIX == MacAddr::SWITCH_PREFIX);

/// The compiled program, ready to push.
pub fn forwarding_config() -> ForwardingPipelineConfig {
    let info = include_bytes!(concat!(env!("OUT_DIR"), "/secap.p4info.bin"));
    ForwardingPipelineConfig {
        p4info: Some(P4Info::decode(info.as_slice()).expect("the build encoded this P4Info")),
        p4_device_config: include_bytes!("../../p4src/compiled/secap.json").to_vec(),
        cookie: Some(Cookie { cookie: COOKIE }),
    }
}

/// An address as the pipeline holds it, with IPv4 mapped into IPv6.
fn ip_bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

fn ip_from_bits(bits: u128) -> Option<IpAddr> {
    (bits != 0).then(|| Ipv6Addr::from_bits(bits).to_canonical())
}

fn mac_bits(mac: MacAddr) -> u128 {
    mac.to_bits().into()
}

fn mac_from_bits(bits: u128) -> Option<MacAddr> {
    (bits != 0).then(|| MacAddr::from_bits(bits as u64))
}

/// A VLAN and a port in one field.
fn seat(vlan: Vlan, port: PortNo) -> u128 {
    u128::from(vlan.number()) << 16 | u128::from(port)
}

fn seat_parts(seat: u128) -> (Vlan, PortNo) {
    (vlan_from_bits(seat >> 16), seat as PortNo)
}

fn vlan_from_bits(bits: u128) -> Vlan {
    bits.try_into().ok().and_then(Vlan::new).unwrap_or_default()
}

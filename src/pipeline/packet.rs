//! Packet-out and packet-in.

use std::net::IpAddr;

use super::{
    Cause, ip_from_bits,
    p4::{Fields, OP_CHALLENGE_AND_ARM, OP_STAMP, Op, PacketInHeader, PacketOutHeader},
    seat, seat_parts,
};
use crate::{
    config::{CPU_PORT, PortNo},
    p4rt::{
        decode, encode,
        v1::{PacketIn, PacketMetadata, PacketOut},
    },
    wire::{MacAddr, Vlan},
};

pub(super) fn packet_out(op: u8, port: PortNo, payload: Vec<u8>) -> PacketOut {
    packet_in_vlan(op, seat(Vlan::NONE, port), payload)
}

fn packet_in_vlan(op: u8, seat: u128, payload: Vec<u8>) -> PacketOut {
    let values = PacketOutHeader { op: op.into(), port: seat }.values();
    let fields = (1..).zip(values).zip(PacketOutHeader::WIDTHS);
    let metadata = fields
        .map(|((metadata_id, value), &bits)| PacketMetadata {
            metadata_id,
            value: encode(value, bits),
        })
        .collect();
    PacketOut { payload, metadata }
}

/// Sends a frame from a port, unchecked.
pub fn send(port: PortNo, frame: Vec<u8>) -> PacketOut {
    packet_out(Op::Send as u8, port, frame)
}

/// Sends a frame from a port, with the tag that its VLAN has there. If the port is not in that
/// VLAN, the switch discards the frame.
pub fn send_in_vlan(vlan: Vlan, port: PortNo, frame: Vec<u8>) -> PacketOut {
    packet_in_vlan(Op::Send as u8, seat(vlan, port), frame)
}

/// Sends a round-trip challenge from a port, and has the switch time its answer.
pub fn challenge(port: PortNo, frame: Vec<u8>) -> PacketOut {
    packet_out(Op::Challenge as u8, port, frame)
}

/// As [`challenge`], and arms the port itself with the challenge and the answer that stand at the
/// start of the frame's proof. The switch blanks them before the frame leaves.
pub(crate) fn challenge_and_arm(port: PortNo, frame: Vec<u8>) -> PacketOut {
    packet_out(OP_CHALLENGE_AND_ARM, port, frame)
}

/// The bytes of a discovery frame's proof that its time of departure replaces.
pub(crate) const STAMP_BYTES: usize = 6;

/// Sends one of our LLDP frames, stamped with the time that it leaves.
pub(crate) fn send_stamped(port: PortNo, frame: Vec<u8>) -> PacketOut {
    packet_out(OP_STAMP, port, frame)
}

/// Sends a frame from every edge port that has never had a host.
pub fn flood_fresh(frame: Vec<u8>) -> PacketOut {
    flood_fresh_in_vlan(Vlan::NONE, frame)
}

/// As [`flood_fresh`], from the ports of one VLAN.
pub fn flood_fresh_in_vlan(vlan: Vlan, frame: Vec<u8>) -> PacketOut {
    packet_in_vlan(Op::FloodFresh as u8, seat(vlan, 0), frame)
}

/// The VLAN of a reported frame. If it was dropped for its VLAN, the one that its tag asked for.
pub fn reported_vlan(packet: &PacketIn) -> Vlan {
    header(packet).map_or(Vlan::NONE, |header| seat_parts(header.port).0)
}

pub(super) fn header(packet: &PacketIn) -> Option<PacketInHeader> {
    let mut values = [0; PacketInHeader::WIDTHS.len()];
    for field in &packet.metadata {
        *values.get_mut((field.metadata_id as usize).checked_sub(1)?)? = decode(&field.value)?;
    }
    PacketInHeader::from_values(&values)
}

/// A packet-in's header. `contract.p4` says what each cause puts in the other fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Report {
    pub cause: Cause,
    pub port: PortNo,
    pub detail: u8,
    pub mac: MacAddr,
    pub value: u128,
}

impl Report {
    pub fn read(packet: &PacketIn) -> Option<Self> {
        let header = header(packet)?;
        Some(Self {
            cause: Cause::from_number(header.cause)?,
            port: Some(seat_parts(header.port).1).filter(|&port| port < CPU_PORT)?,
            detail: header.detail.try_into().ok()?,
            mac: MacAddr::from_bits(header.mac.try_into().ok()?),
            value: header.value,
        })
    }

    /// The IP address that the frame spoke for.
    pub fn ip(&self) -> Option<IpAddr> {
        ip_from_bits(self.value)
    }
}

/// The port whose frame caused a packet-in. `None` for the answers to the controller's own requests.
pub fn ingress_port(packet: &PacketIn) -> Option<PortNo> {
    Report::read(packet).filter(|report| report.cause != Cause::Registers).map(|report| report.port)
}

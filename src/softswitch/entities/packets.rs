//! The controller's packets, whose metadata is a header at the front of the frame.

use tonic::Status;

use super::{number, shortest};
use crate::{
    p4rt::v1::{PacketIn, PacketMetadata, PacketOut},
    softswitch::{bits, program::ControllerField},
};

/// The frame that enters on the CPU port. A field that `packet` leaves out is zero.
pub fn frame(fields: &[ControllerField], packet: &PacketOut) -> Result<Vec<u8>, Status> {
    let mut frame = Vec::with_capacity(length(fields) + packet.payload.len());
    frame.resize(length(fields), 0);
    for PacketMetadata { metadata_id: id, value } in &packet.metadata {
        let field = fields.iter().find(|field| field.id == *id);
        let field =
            field.ok_or_else(|| Status::invalid_argument(format!("no field has ID {id}")))?;
        bits::write(&mut frame, field.offset, field.width, number(value, field.width)?);
    }
    frame.extend_from_slice(&packet.payload);
    Ok(frame)
}

/// `None` if the frame is too short to have the header.
pub fn packet_in(fields: &[ControllerField], frame: &[u8]) -> Option<PacketIn> {
    let payload = frame.get(length(fields)..)?.to_vec();
    let metadata = fields.iter().map(|field| PacketMetadata {
        metadata_id: field.id,
        value: shortest(bits::read(frame, field.offset, field.width)),
    });
    Some(PacketIn { payload, metadata: metadata.collect() })
}

fn length(fields: &[ControllerField]) -> usize {
    fields.last().map_or(0, |last| (last.offset + last.width as usize).div_ceil(8))
}

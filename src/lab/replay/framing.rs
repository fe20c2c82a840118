//! Making of a captured record the Ethernet frame that was on the wire.

use pcap_file::DataLink;

use super::capture::Raw;
use crate::wire::{Ethernet, MacAddr, ethernet};

const ETHERNET: u16 = 1;
/// What `tcpdump -i any` writes, in its two versions.
const COOKED: u16 = 113;
const COOKED_2: u16 = 276;
/// A cooked record does not say whom a frame was for, only whether it was a broadcast.
const UNKNOWN_STATION: MacAddr = MacAddr([2, 0xff, 0xff, 0xff, 0xff, 0xff]);
const IPV6_HEADER: usize = 40;

/// Why records of this link type cannot be replayed, if they cannot.
pub fn objection(link_type: u16) -> Option<String> {
    let link = DataLink::from(u32::from(link_type));
    let name = if link == DataLink::C_HDLC { "Cisco HDLC".into() } else { format!("{link:?}") };
    (![ETHERNET, COOKED, COOKED_2].contains(&link_type))
        .then(|| format!("its link type is {name} ({link:?}, {link_type}), not Ethernet"))
}

pub fn to_ethernet(Raw { link_type, bytes, length, .. }: Raw) -> Result<Vec<u8>, String> {
    objection(link_type).map_or(Ok(()), Err)?;
    let missing = length.saturating_sub(bytes.len());
    let mut frame = match link_type {
        ETHERNET => bytes,
        _ => uncook(link_type, &bytes)
            .ok_or("it was captured on an interface that is not Ethernet")?,
    };
    restore_ip_length(&mut frame, missing);
    Ok(frame)
}

fn uncook(link_type: u16, record: &[u8]) -> Option<Vec<u8>> {
    let (hardware, direction, source, kind, payload) = match link_type {
        COOKED => {
            let (head, payload) = record.split_first_chunk::<16>()?;
            (&head[2..4], head[1], &head[6..12], [head[14], head[15]], payload)
        }
        _ => {
            let (head, payload) = record.split_first_chunk::<20>()?;
            (&head[8..10], head[10], &head[12..18], [head[0], head[1]], payload)
        }
    };
    // Broadcast or multicast, as <linux/if_packet.h> numbers them.
    let dst = if matches!(direction, 1 | 2) { MacAddr::BROADCAST } else { UNKNOWN_STATION };
    // A small number says that the frame had a length here, not a type.
    let kind =
        if u16::from_be_bytes(kind) < 0x600 { (payload.len() as u16).to_be_bytes() } else { kind };
    (hardware == ETHERNET.to_be_bytes()).then(|| [&dst.0, source, &kind, payload].concat())
}

/// With segmentation offload, a sender's own capture has packets whose length is still zero.
fn restore_ip_length(frame: &mut [u8], missing: usize) {
    let Some((_, kind, packet)) = Ethernet::parse(frame) else { return };
    let (start, length) = (frame.len() - packet.len(), packet.len().saturating_add(missing));
    let (at, length) = match kind {
        ethernet::IPV4 => (start + 2, length),
        ethernet::IPV6 => (start + 4, length.saturating_sub(IPV6_HEADER)),
        _ => return,
    };
    if let Some(field @ [0, 0]) = frame.get_mut(at..at + 2) {
        field.copy_from_slice(&u16::try_from(length).unwrap_or(u16::MAX).to_be_bytes());
    }
}

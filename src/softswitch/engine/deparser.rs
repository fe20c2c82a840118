//! Puts the valid headers back in front of the payload.

use super::machine::{Machine, Origin};
use crate::softswitch::{bits, program::Program};

/// The frame that leaves: a part of `frame` where that will do, else built in `buffer`.
pub fn deparse<'a>(
    program: &Program,
    machine: &Machine,
    frame: &'a [u8],
    buffer: &'a mut Vec<u8>,
) -> &'a [u8] {
    let valid = || {
        let valid = program.emitted.iter().filter(|&&(_, valid)| machine.slots[valid] != 0);
        valid.map(|&(header, _)| (usize::from(header), &machine.origins[usize::from(header)]))
    };

    // Usually each header is untouched and ends where the next begins.
    let start = valid().rev().try_fold(machine.parsed, |end, (_, origin)| {
        origin.offset.filter(|offset| !origin.modified && offset + origin.length == end)
    });
    if let Some(start) = start {
        return &frame[start..];
    }

    buffer.clear();
    for (header, &Origin { offset, length, modified }) in valid() {
        let start = buffer.len();
        match offset {
            Some(offset) => buffer.extend_from_slice(&frame[offset..offset + length]),
            None => buffer.resize(start + length, 0),
        }
        if modified {
            for field in &program.headers[header].fields {
                let value = machine.slots[field.slot];
                bits::write(&mut buffer[start..], field.offset as usize, field.width, value);
            }
        }
    }
    buffer.extend_from_slice(&frame[machine.parsed..]);
    buffer
}

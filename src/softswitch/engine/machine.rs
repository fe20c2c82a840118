//! Runs the code of a parser or a control.

use std::ops::{Index, IndexMut};

use super::{Counter, Externs, Frame, Tables, meter};
use crate::softswitch::{
    bits,
    program::{Address, Alu, FIRST_PARAMETER, MAX_KEY_WORDS, Op, Program, SLOTS, Slot, Test},
};

/// A loop that consumes a byte each time round never needs more than the frame's length.
const SPARE_LAPS: usize = 256;

#[derive(Clone)]
pub struct Slots(pub Box<[u128; SLOTS]>);

impl Slots {
    pub fn new(program: &Program) -> Self {
        // By way of a `Vec`, so that pages that the program does not use stay untouched.
        let mut slots = Self(vec![0; SLOTS].try_into().expect("the length is SLOTS"));
        for &(slot, value) in &program.constants {
            slots[slot] = value;
        }
        slots
    }
}

impl Index<Slot> for Slots {
    type Output = u128;

    #[inline(always)]
    fn index(&self, slot: Slot) -> &u128 {
        &self.0[slot.0 as usize & (SLOTS - 1)]
    }
}

impl IndexMut<Slot> for Slots {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut u128 {
        &mut self.0[slot.0 as usize & (SLOTS - 1)]
    }
}

/// Where a valid header came from.
#[derive(Clone, Copy, Default)]
pub struct Origin {
    /// Its place in the frame, unless the program added it.
    pub offset: Option<usize>,
    pub length: usize,
    pub modified: bool,
}

/// What the pipeline knows about the frame in it.
#[derive(Clone)]
pub struct Machine {
    pub slots: Slots,
    /// By header.
    pub origins: Vec<Origin>,
    /// How much of the frame the parser has consumed.
    pub parsed: usize,
}

impl Machine {
    pub fn new(program: &Program) -> Self {
        let origins = vec![Origin::default(); program.headers.len()];
        Self { slots: Slots::new(program), origins, parsed: 0 }
    }

    /// Runs from `start` to the end. The error is the parser's, by the program's numbering.
    pub fn run(
        &mut self,
        start: Address,
        program: &Program,
        tables: &Tables,
        externs: &mut Externs,
        frame: &Frame,
    ) -> Result<(), u32> {
        let Self { slots, origins, parsed } = self;
        let (code, errors, bytes) = (&program.code[..], &program.errors, frame.bytes);
        let mut next = start as usize;
        let mut laps = bytes.len() + SPARE_LAPS;

        macro_rules! compute {
            ($alu:expr, |$a:ident, $b:ident| $result:expr) => {{
                let Alu { dst, a, b, mask } = *$alu;
                let ($a, $b) = (slots[a], slots[b]);
                slots[dst] = $result & slots[mask];
            }};
        }
        macro_rules! branch {
            ($test:expr, $comparison:tt) => {{
                let Test { a, mask, b, target } = *$test;
                if (slots[a] & slots[mask]) $comparison slots[b] {
                    // Keeps this a branch. As a conditional move it would stall the next fetch.
                    std::hint::cold_path();
                    next = target as usize;
                }
            }};
        }

        loop {
            let op = &code[next];
            next += 1;
            match op {
                &Op::Move { dst, src, mask } => slots[dst] = slots[src] & slots[mask],
                Op::Add(alu) => compute!(alu, |a, b| a.wrapping_add(b)),
                Op::Sub(alu) => compute!(alu, |a, b| a.wrapping_sub(b)),
                Op::Mul(alu) => compute!(alu, |a, b| a.wrapping_mul(b)),
                Op::And(alu) => compute!(alu, |a, b| a & b),
                Op::Or(alu) => compute!(alu, |a, b| a | b),
                Op::Xor(alu) => compute!(alu, |a, b| a ^ b),
                Op::ShiftLeft(alu) => compute!(alu, |a, b| if b < 128 { a << b } else { 0 }),
                Op::ShiftRight(alu) => compute!(alu, |a, b| if b < 128 { a >> b } else { 0 }),
                Op::SignedShiftRight(alu) => {
                    compute!(alu, |a, b| (a as i128 >> b.min(127)) as u128);
                }
                Op::SignedMin(alu) => compute!(alu, |a, b| (a as i128).min(b as i128) as u128),
                Op::SignedMax(alu) => compute!(alu, |a, b| (a as i128).max(b as i128) as u128),

                &Op::Jump(target) => next = target as usize,
                Op::JumpIfEqual(test) => branch!(test, ==),
                Op::JumpIfUnequal(test) => branch!(test, !=),
                Op::JumpIfLess(test) => branch!(test, <),
                Op::JumpUnlessLess(test) => branch!(test, >=),
                Op::End => return Ok(()),

                &Op::Extract { header } | &Op::ExtractVariable { header, .. } => {
                    let layout = &program.headers[header as usize];
                    let mut length = layout.bytes;
                    if let Op::ExtractVariable { bits, .. } = *op {
                        length += whole_bytes(slots[bits]).ok_or(errors.invalid_argument)?;
                    }
                    let rest = &bytes[*parsed..];
                    if rest.len() < length {
                        return Err(errors.packet_too_short);
                    }
                    if length > layout.max_bytes {
                        return Err(errors.header_too_short);
                    }
                    for field in &layout.fields {
                        slots[field.slot] = bits::read(rest, field.offset as usize, field.width);
                    }
                    slots[layout.valid] = 1;
                    origins[header as usize] =
                        Origin { offset: Some(*parsed), length, modified: false };
                    *parsed += length;
                }
                &Op::Lookahead { dst, offset, width } => {
                    let rest = &bytes[*parsed..];
                    if rest.len() * 8 < offset as usize + width as usize {
                        return Err(errors.packet_too_short);
                    }
                    slots[dst] = bits::read(rest, offset as usize, width as u32);
                }
                &Op::Advance { bits } => {
                    let length = whole_bytes(slots[bits]).ok_or(errors.invalid_argument)?;
                    if bytes.len() - *parsed < length {
                        return Err(errors.packet_too_short);
                    }
                    *parsed += length;
                }
                Op::Lap => laps = laps.checked_sub(1).ok_or(errors.timeout)?,
                &Op::Reject { error } => return Err(slots[error] as u32),

                &Op::AddHeader { header } => {
                    let (layout, total) =
                        (&program.headers[header as usize], program.standard.length);
                    if slots[layout.valid] == 0 {
                        slots[layout.valid] = 1;
                        for field in &layout.fields {
                            slots[field.slot] = 0;
                        }
                        origins[header as usize] =
                            Origin { offset: None, length: layout.bytes, modified: true };
                        slots[total] = slots[total].wrapping_add(layout.bytes as u128);
                    }
                }
                &Op::RemoveHeader { header } => {
                    let (layout, total) =
                        (&program.headers[header as usize], program.standard.length);
                    if slots[layout.valid] != 0 {
                        slots[layout.valid] = 0;
                        let length = origins[header as usize].length;
                        slots[total] = slots[total].wrapping_sub(length as u128);
                    }
                }
                &Op::Touch { header } => origins[header as usize].modified = true,
                &Op::CopyOrigin { dst, src } => origins[dst as usize] = origins[src as usize],

                &Op::Lookup { table } => {
                    let entries = &tables.entries[table as usize];
                    let table = &program.tables[table as usize];
                    let mut key = [0; MAX_KEY_WORDS];
                    for field in &table.key {
                        key[field.word] |= slots[field.slot] << field.shift;
                    }
                    let hit = entries.lookup(&key[..table.key_words]);
                    let call = hit.unwrap_or(&entries.default.call);
                    for (at, &argument) in call.arguments.iter().enumerate() {
                        slots[Slot((FIRST_PARAMETER + at) as u16)] = argument;
                    }
                    let action = &table.actions[call.action];
                    next = if hit.is_some() { action.on_hit } else { action.on_miss } as usize;
                }

                // As in BMv2, an index out of range changes nothing.
                &Op::RegisterRead { register, index, dst, mask } => {
                    externs.register_operations[0] += 1;
                    if let Some(cell) = cell(&mut externs.registers, register, slots[index]) {
                        slots[dst] = *cell & slots[mask];
                    }
                }
                &Op::RegisterWrite { register, index, src } => {
                    externs.register_operations[1] += 1;
                    if let Some(cell) = cell(&mut externs.registers, register, slots[index]) {
                        *cell = slots[src];
                    }
                }
                &Op::Count { counter, index } => {
                    if let Some(cell) = cell(&mut externs.counters, counter, slots[index]) {
                        let [packets, total]: Counter = *cell;
                        *cell = [packets.wrapping_add(1), total.wrapping_add(bytes.len() as u64)];
                    }
                }
                &Op::Meter { meter, index, dst, mask } => {
                    let size =
                        if program.meters[meter as usize].in_bytes { bytes.len() } else { 1 };
                    let colour = match cell(&mut externs.meters, meter, slots[index]) {
                        Some(Some(meter)) => meter.mark(size as u64, frame.micros),
                        Some(None) => meter::GREEN,
                        None => continue,
                    };
                    slots[dst] = colour & slots[mask];
                }
            }
        }
    }
}

/// Capped at a length that no frame has, so that adding to it is safe.
fn whole_bytes(bits: u128) -> Option<usize> {
    bits.is_multiple_of(8).then_some((bits / 8).min(1 << 30) as usize)
}

#[inline(always)]
fn cell<T>(arrays: &mut [Vec<T>], array: u16, index: u128) -> Option<&mut T> {
    arrays[array as usize].get_mut(usize::try_from(index).ok()?)
}

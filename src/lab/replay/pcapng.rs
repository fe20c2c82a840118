//! pcapng, as far as frames and their times. The `pcap-file` crate refuses a whole file for one
//! option that it cannot read, such as a comment that is not UTF-8, so the blocks are walked here.

use std::{io::Read, time::Duration};

use anyhow::{Context, Result, ensure};

use super::capture::{LONGEST_RECORD, Raw, Source};

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OLD_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
const RESOLUTION_OPTION: u32 = 9;

pub struct PcapNg {
    source: Source,
    is_big_endian: bool,
    /// Each with its link type, and the ticks of its clock in a second.
    interfaces: Vec<(u16, u128)>,
}

impl PcapNg {
    pub fn new(source: Source) -> Self {
        Self { source, is_big_endian: false, interfaces: Vec::new() }
    }

    fn number(&self, bytes: &[u8], at: usize, width: usize) -> Option<u32> {
        let digits = bytes.get(at..at + width)?.iter();
        let push = |number: u32, &byte: &u8| number << 8 | u32::from(byte);
        Some(if self.is_big_endian { digits.fold(0, push) } else { digits.rev().fold(0, push) })
    }

    /// A block's type and body.
    fn next_block(&mut self) -> Result<Option<(u32, Vec<u8>)>> {
        let mut block = Vec::new();
        if (&mut self.source).take(12).read_to_end(&mut block)? == 0 {
            return Ok(None);
        }
        ensure!(block.len() == 12, "a block is cut short");
        if block.starts_with(&SECTION.to_be_bytes()) {
            (self.is_big_endian, self.interfaces) = (block[8] == 0x1a, Vec::new());
        }
        let [kind, length] = [0, 4].map(|at| self.number(&block, at, 4).unwrap_or(0));
        ensure!((12..=LONGEST_RECORD).contains(&(length as usize)), "a block has {length} bytes");
        block.resize(length as usize, 0);
        self.source.read_exact(&mut block[12..])?;
        Ok(Some((kind, block[8..block.len() - 4].to_vec())))
    }

    pub fn next(&mut self) -> Result<Option<Raw>> {
        while let Some((kind, body)) = self.next_block()? {
            match kind {
                INTERFACE => self.interfaces.push(self.interface(&body).context("an interface")?),
                OLD_PACKET | SIMPLE_PACKET | ENHANCED_PACKET => {
                    return self.packet(kind, &body).context("a frame or its interface").map(Some);
                }
                _ => {}
            }
        }
        Ok(None)
    }

    fn interface(&self, body: &[u8]) -> Option<(u16, u128)> {
        let (mut ticks, mut at) = (1_000_000, 8);
        while let (Some(code), Some(length)) =
            (self.number(body, at, 2), self.number(body, at + 2, 2))
        {
            if let (RESOLUTION_OPTION, Some(&power)) = (code, body.get(at + 4)) {
                let base: u128 = if power & 0x80 == 0 { 10 } else { 2 };
                ticks = base.checked_pow((power & 0x7f).into())?;
            }
            at += 4 + (length as usize).next_multiple_of(4);
        }
        Some((self.number(body, 0, 2)? as u16, ticks))
    }

    fn packet(&self, kind: u32, body: &[u8]) -> Option<Raw> {
        let word = |at: usize| self.number(body, at, 4);
        if kind == SIMPLE_PACKET {
            let (length, link_type) = (word(0)? as usize, self.interfaces.first()?.0);
            return Some(Raw {
                link_type,
                time: None,
                bytes: body[4..].iter().take(length).copied().collect(),
                length,
            });
        }
        let interface = self.number(body, 0, if kind == OLD_PACKET { 2 } else { 4 })?;
        let (link_type, ticks) = *self.interfaces.get(interface as usize)?;
        let stamp = u128::from(word(4)?) << 32 | u128::from(word(8)?);
        let time = u64::try_from(stamp * 1_000_000_000 / ticks).ok().map(Duration::from_nanos);
        let bytes = body.get(20..)?.get(..word(12)? as usize)?.to_vec();
        Some(Raw { link_type, time, bytes, length: word(16)? as usize })
    }
}

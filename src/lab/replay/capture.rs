//! Reading a capture a frame at a time: pcap or pcapng, plain, gzip or zstd.

use std::{
    fs::File,
    io::{BufReader, Chain, Cursor, Read},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use ruzstd::decoding::StreamingDecoder;

use super::{framing, pcapng::PcapNg};

/// The longest record: four times the longest frame that libpcap writes.
pub const LONGEST_RECORD: usize = 1 << 20;
const DAMAGED: &str = "the file is cut short or damaged, or has a record over 1 MiB";

pub type Source = Chain<Cursor<[u8; 4]>, Stream>;
type Stream = Box<dyn Read + Send + Sync>;

pub enum Capture {
    Pcap(PcapReader<Source>),
    PcapNg(PcapNg),
}

/// A record as its file has it.
pub struct Raw {
    pub link_type: u16,
    pub time: Option<Duration>,
    pub bytes: Vec<u8>,
    /// How long it was on the wire.
    pub length: usize,
}

pub struct Record {
    pub time: Option<Duration>,
    /// As Ethernet, or else why it cannot be.
    pub frame: Result<Vec<u8>, String>,
    /// The capture holds only its start.
    pub is_cut: bool,
}

/// The stream's first bytes, and the whole of it.
fn peek(mut stream: Stream) -> Result<([u8; 4], Source)> {
    let mut magic = [0; 4];
    stream.read_exact(&mut magic).context("it is too short to be a capture, or damaged")?;
    Ok((magic, Cursor::new(magic).chain(stream)))
}

/// The rest of a pcap file's link type says whether frames end in a checksum, which does no harm.
fn link_type(reader: &PcapReader<Source>) -> u16 {
    u32::from(reader.header().datalink) as u16
}

impl Capture {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        ensure!(file.metadata()?.is_file(), "it is not a regular file");
        let (magic, source) = match peek(Box::new(BufReader::new(file)))? {
            ([0x1f, 0x8b, ..], packed) => peek(Box::new(MultiGzDecoder::new(packed)))?,
            ([0x28, 0xb5, 0x2f, 0xfd], packed) => peek(Box::new(StreamingDecoder::new(packed)?))?,
            plain => plain,
        };
        match magic {
            [0x0a, 0x0d, 0x0d, 0x0a] => Ok(Self::PcapNg(PcapNg::new(source))),
            [0xa1, 0xb2, ..] | [.., 0xb2, 0xa1] => {
                let reader = PcapReader::with_capacity(source, LONGEST_RECORD)?;
                if let Some(cause) = framing::objection(link_type(&reader)) {
                    bail!("{cause}\n  help: capture on an Ethernet interface");
                }
                Ok(Self::Pcap(reader))
            }
            _ => bail!("it is neither pcap nor pcapng"),
        }
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        let raw = match self {
            Self::Pcap(reader) => {
                let tick = match reader.header().ts_resolution {
                    PcapTsResolution::MicroSecond => Duration::from_micros(1),
                    PcapTsResolution::NanoSecond => Duration::from_nanos(1),
                };
                let link_type = link_type(reader);
                // Raw, since writers disagree about the lengths that the header promises.
                reader.next_raw_packet().transpose().context(DAMAGED)?.map(|packet| Raw {
                    link_type,
                    time: Some(Duration::from_secs(packet.ts_sec.into()) + tick * packet.ts_frac),
                    bytes: packet.data.into_owned(),
                    length: packet.orig_len as usize,
                })
            }
            Self::PcapNg(reader) => reader.next().context(DAMAGED)?,
        };
        Ok(raw.map(|raw| {
            let (time, is_cut) = (raw.time, raw.length > raw.bytes.len());
            Record { time, is_cut, frame: framing::to_ethernet(raw) }
        }))
    }
}

//! Reading pcap and pcapng files a frame at a time.

use std::{
    fs::File,
    io::{Chain, Cursor, Read},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use pcap_file::{
    DataLink,
    pcap::{PcapReader, PcapTsResolution},
    pcapng::{Block, PcapNgReader},
};

/// The longest record: four times the longest frame that libpcap writes.
const BUFFER: usize = 1 << 20;

type Source = Chain<Cursor<[u8; 4]>, File>;

pub enum Capture {
    Pcap(PcapReader<Source>),
    PcapNg(PcapNgReader<Source>),
}

/// A frame, with its time if the file gives one.
pub type Record = (Option<Duration>, Vec<u8>);

fn require_ethernet(link: DataLink) -> Result<()> {
    let name = match link {
        DataLink::ETHERNET => return Ok(()),
        DataLink::C_HDLC => "Cisco HDLC".into(),
        DataLink::LINUX_SLL | DataLink::LINUX_SLL2 => "Linux cooked capture".into(),
        other => format!("{other:?}"),
    };
    bail!(
        "its link type is {name} ({link:?}, {}), not Ethernet\n  \
         help: capture on one Ethernet interface",
        u32::from(link)
    )
}

impl Capture {
    pub fn open(path: &Path) -> Result<Self> {
        let mut file = File::open(path)?;
        ensure!(file.metadata()?.is_file(), "it is not a regular file");
        let mut magic = [0; 4];
        file.read_exact(&mut magic).context("it is too short to be a capture")?;
        let source = Cursor::new(magic).chain(file);
        match magic {
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                Ok(Self::PcapNg(PcapNgReader::with_capacity(source, BUFFER)?))
            }
            [0xa1, 0xb2, ..] | [.., 0xb2, 0xa1] => {
                let reader = PcapReader::with_capacity(source, BUFFER)?;
                require_ethernet(reader.header().datalink)?;
                Ok(Self::Pcap(reader))
            }
            [0x1f, 0x8b, ..] => bail!("it is compressed\n  help: unpack it with gunzip"),
            _ => bail!("it is neither pcap nor pcapng"),
        }
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        const DAMAGED: &str = "the file is cut short or damaged, or has a record over 1 MiB";
        match self {
            Self::Pcap(reader) => {
                let tick = match reader.header().ts_resolution {
                    PcapTsResolution::MicroSecond => Duration::from_micros(1),
                    PcapTsResolution::NanoSecond => Duration::from_nanos(1),
                };
                // Raw, since writers disagree about the lengths that the header promises.
                let packet = reader.next_raw_packet().transpose().context(DAMAGED)?;
                Ok(packet.map(|packet| {
                    let time = Duration::from_secs(packet.ts_sec.into()) + tick * packet.ts_frac;
                    (Some(time), packet.data.into_owned())
                }))
            }
            Self::PcapNg(reader) => loop {
                let Some((block, state)) = reader.next_block().transpose().context(DAMAGED)? else {
                    return Ok(None);
                };
                let (interface, time, data) = match block {
                    Block::EnhancedPacket(it) => (it.interface_id, Some(it.timestamp), it.data),
                    Block::Packet(it) => (it.interface_id.into(), Some(it.timestamp), it.data),
                    Block::SimplePacket(it) => (0, None, it.data),
                    _ => continue,
                };
                let interface = state.interfaces().get(interface as usize);
                require_ethernet(
                    interface.context("a frame names an unknown interface")?.linktype,
                )?;
                return Ok(Some((time, data.into_owned())));
            },
        }
    }
}

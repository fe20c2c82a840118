//! Joins consecutive TCP segments into one send, for the kernel to split again.
//!
//! Each send makes the receiver's stack run, and wakes its reader, so this saves far more than
//! system calls. Segments are joined only where splitting gives back the same frames.

use super::{
    layers::{Layers, TCP_CHECKSUM},
    offload::{self, HEADER_BYTES, Segmentation},
};

const SEQUENCE: usize = 4;
const FLAGS: usize = 13;
const ACK: u8 = 0x10;
const PUSH: u8 = 0x08;
const MAX_HEADERS: usize = 128;
const MAX_BYTES: usize = 60_000;
/// A joined send escapes the MTU check, so leave jumbo frames out.
const MAX_PACKET: usize = 1500;

/// A message that began as one segment, and that more may join.
pub struct Train {
    layers: Layers,
    headers: usize,
    /// The payload of each segment, except perhaps the last.
    size: usize,
    cars: u16,
    /// A short or pushed segment is the last.
    open: bool,
    pushed: bool,
}

impl Train {
    #[inline]
    pub fn start(frame: &[u8]) -> Option<Self> {
        let layers = Layers::find(frame)?;
        let headers = layers.tcp_payload(frame)?;
        let plain = frame[layers.transport + FLAGS] == ACK
            && headers <= MAX_HEADERS
            && headers < frame.len()
            && frame.len() - layers.network <= MAX_PACKET;
        let size = frame.len() - headers;
        plain.then_some(Self { layers, headers, size, cars: 1, open: true, pushed: false })
    }

    /// The payload to add, if `frame` is the next segment after those in `joined`.
    pub fn couple<'a>(&mut self, joined: &[u8], frame: &'a [u8]) -> Option<&'a [u8]> {
        let payload = frame.get(self.headers..)?;
        let fits =
            self.open && (1..=self.size).contains(&payload.len()) && joined.len() < MAX_BYTES;
        // The kernel makes new checksums, which must not mend a damaged segment.
        let follows = fits
            && self.is_car(joined, self.cars, frame)
            && (self.cars > 1 || self.is_car(joined, 0, joined));
        if !follows {
            return None;
        }
        self.cars += 1;
        self.pushed = frame[self.layers.transport + FLAGS] & PUSH != 0;
        self.open = !self.pushed && payload.len() == self.size;
        Some(payload)
    }

    /// Whether splitting would make `frame` as the segment with this number.
    fn is_car(&self, joined: &[u8], number: u16, frame: &[u8]) -> bool {
        let (mut buffer, tcp) = ([0; MAX_HEADERS], self.layers.transport);
        let expected = &mut buffer[..self.headers];
        expected.copy_from_slice(&joined[..self.headers]);
        self.layers.adjust_ip(expected, frame.len(), number);

        let sequence = &mut expected[tcp + SEQUENCE..][..4];
        let first = u32::from_be_bytes([sequence[0], sequence[1], sequence[2], sequence[3]]);
        let offset = u32::from(number) * self.size as u32;
        [sequence[0], sequence[1], sequence[2], sequence[3]] =
            first.wrapping_add(offset).to_be_bytes();
        expected[tcp + FLAGS] |= frame[tcp + FLAGS] & PUSH;
        let checksum = tcp + TCP_CHECKSUM;
        [expected[checksum], expected[checksum + 1]] = [frame[checksum], frame[checksum + 1]];
        *expected == frame[..self.headers] && self.layers.checksum_holds(frame)
    }

    /// Makes the headers of `message` speak for all of it.
    pub fn finish(self, message: &mut [u8]) {
        if self.cars > 1 {
            let (header, frame) = message.split_at_mut(HEADER_BYTES);
            self.layers.adjust_ip(frame, frame.len(), 0);
            self.layers.seed_checksum(frame, TCP_CHECKSUM);
            frame[self.layers.transport + FLAGS] |= if self.pushed { PUSH } else { 0 };
            let segmentation = Segmentation::tcp(self.size as u16);
            header.copy_from_slice(&offload::header(frame, Some(segmentation)));
        }
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{IpHeaders, Ipv4Header, PacketBuilder, ip_number};

    use super::*;

    fn segment(number: u16, payload: usize) -> Vec<u8> {
        let mut ip = Ipv4Header::new(0, 64, ip_number::TCP, [10, 0, 0, 1], [10, 0, 0, 2]).unwrap();
        ip.identification = u16::MAX.wrapping_add(number);
        let sequence = (u32::MAX - 150).wrapping_add(100 * u32::from(number));
        let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
        let tcp =
            ethernet.ip(IpHeaders::Ipv4(ip, Default::default())).tcp(5, 6, sequence, 8).ack(1);
        let mut frame = Vec::new();
        tcp.write(&mut frame, &vec![number as u8; payload]).unwrap();
        frame
    }

    /// How many of the frames go in one send.
    fn length(frames: &[Vec<u8>]) -> usize {
        let Some(mut train) = Train::start(&frames[0]) else { return 1 };
        let mut joined = frames[0].clone();
        let mut couple = |frame: &&Vec<u8>| {
            train.couple(&joined, frame).map(|payload| joined.extend(payload)).is_some()
        };
        1 + frames[1..].iter().take_while(&mut couple).count()
    }

    #[test]
    fn segments_join_until_a_gap_or_a_short_one() {
        assert_eq!(length(&[0, 1, 2, 3].map(|number| segment(number, 100))), 4);
        assert_eq!(length(&[0, 1, 3].map(|number| segment(number, 100))), 2);
        assert_eq!(length(&[segment(0, 100), segment(1, 99), segment(2, 100)]), 2);
        assert_eq!(length(&[segment(0, 100), segment(1, 101)]), 1);
    }

    #[test]
    fn no_change_to_any_byte_is_lost_or_mended() {
        for (frame, at) in (0..2).flat_map(|frame| (0..154).map(move |at| (frame, at))) {
            let mut frames = [segment(0, 100), segment(1, 100)];
            frames[frame][at] ^= 4;
            assert_eq!(length(&frames), 1, "byte {at} of frame {frame}");
        }
    }
}

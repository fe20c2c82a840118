//! Checksums and segmentation that a host left to its "hardware", which is us.
//!
//! Nothing may change a frame after the pipeline has judged it: a host chooses where its checksum
//! goes, and could aim it at an address. So checksums are filled in and UDP is split first. Only
//! TCP passes whole, since its segments repeat every header, and with a header of our own making.

use super::layers::{Layers, TCP, TCP_CHECKSUM, UDP, fill_checksum, set_word};

/// The size of `virtio_net_hdr`.
pub const HEADER_BYTES: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
const SEGMENT_TCP4: u8 = 1;
const SEGMENT_TCP6: u8 = 4;
const SEGMENT_UDP: u8 = 5;
const SEGMENT_ECN: u8 = 0x80;
const UDP_CHECKSUM: usize = 6;
/// Linux's own limit for one send.
const MAX_DATAGRAMS: usize = 128;

/// What the sender left undone.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Offload {
    /// Where summing starts, and how far from there the sum goes.
    checksum: Option<(usize, usize)>,
    segmentation: Option<Segmentation>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Segmentation {
    kind: u8,
    payload_bytes: u16,
}

impl Segmentation {
    pub fn tcp(payload_bytes: u16) -> Self {
        Self { kind: SEGMENT_TCP4, payload_bytes }
    }
}

impl Offload {
    #[inline]
    pub fn parse(header: &[u8; HEADER_BYTES]) -> Self {
        let word = |at: usize| u16::from_ne_bytes([header[at], header[at + 1]]);
        let segmentation = Segmentation { kind: header[1], payload_bytes: word(4) };
        Self {
            checksum: (header[0] & NEEDS_CHECKSUM != 0).then(|| (word(6).into(), word(8).into())),
            segmentation: (header[1] != 0).then_some(segmentation),
        }
    }

    /// After `bytes` were put into the Ethernet header.
    pub fn shifted(self, bytes: usize) -> Self {
        Self { checksum: self.checksum.map(|(start, offset)| (start + bytes, offset)), ..self }
    }

    /// Gives `each` the frames for the pipeline. `None` if the request makes no sense.
    #[inline]
    pub fn resolve(
        self,
        frame: &mut [u8],
        mut each: impl FnMut(&[u8], Option<Segmentation>),
    ) -> Option<()> {
        let Some(segmentation) = self.segmentation else {
            if let Some((start, offset)) = self.checksum {
                fill_checksum(frame.get_mut(start..)?, offset)?;
            }
            each(frame, None);
            return Some(());
        };

        // In a tunnel the checksum starts further in, and we are not told of the outer headers.
        let layers = Layers::find(frame)?;
        if self.checksum.is_some_and(|(start, _)| start != layers.transport) {
            return None;
        }
        match (segmentation.kind & !SEGMENT_ECN, layers.protocol) {
            (SEGMENT_TCP4 | SEGMENT_TCP6, TCP) => {
                layers.seed_checksum(frame, TCP_CHECKSUM)?;
                each(frame, Some(segmentation));
                Some(())
            }
            (SEGMENT_UDP, UDP) => split_udp(layers, frame, segmentation.payload_bytes.into(), each),
            _ => None,
        }
    }
}

/// The header to send `frame` with.
#[inline]
pub fn header(frame: &[u8], segmentation: Option<Segmentation>) -> [u8; HEADER_BYTES] {
    let for_tcp = |Segmentation { kind, payload_bytes }| {
        let layers = Layers::find(frame).filter(|layers| layers.protocol == TCP)?;
        let start = u16::try_from(layers.transport).ok()?;
        let end = u16::try_from(layers.tcp_payload(frame)?).ok()?;
        let kind = kind & SEGMENT_ECN | if layers.ipv6 { SEGMENT_TCP6 } else { SEGMENT_TCP4 };
        let mut header = [NEEDS_CHECKSUM, kind, 0, 0, 0, 0, 0, 0, 0, 0];
        let words = [end, payload_bytes, start, TCP_CHECKSUM as u16].map(u16::to_ne_bytes);
        header[2..].copy_from_slice(words.as_flattened());
        Some(header)
    };
    segmentation.and_then(for_tcp).unwrap_or_default()
}

/// Works in place: each datagram's headers overwrite the end of the one before.
fn split_udp(
    layers: Layers,
    frame: &mut [u8],
    size: usize,
    mut each: impl FnMut(&[u8], Option<Segmentation>),
) -> Option<()> {
    let (transport, headers) = (layers.transport, layers.transport + 8);
    if size == 0 || frame.len() - headers > size * MAX_DATAGRAMS {
        return None;
    }
    for start in (0..frame.len() - headers).step_by(size) {
        if start > 0 {
            frame.copy_within(start - size..start - size + headers, start);
        }
        let end = frame.len().min(start + headers + size);
        let datagram = &mut frame[start..end];
        layers.adjust_ip(datagram, end - start, (start > 0).into())?;
        set_word(datagram, transport + 4, (end - start - transport) as u16);
        layers.seed_checksum(datagram, UDP_CHECKSUM)?;
        fill_checksum(&mut datagram[transport..], UDP_CHECKSUM)?;
        each(datagram, None);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, VlanId};
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    fn udp6(payload: &[u8]) -> Vec<u8> {
        let tagged = PacketBuilder::ethernet2([2; 6], [4; 6]).single_vlan(VlanId::ZERO);
        let mut frame = Vec::new();
        tagged.ipv6([1; 16], [3; 16], 64).udp(5, 6).write(&mut frame, payload).unwrap();
        frame
    }

    fn tcp4(payload: &[u8]) -> Vec<u8> {
        let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64);
        let mut frame = Vec::new();
        ip.tcp(5, 6, 7, 8).write(&mut frame, payload).unwrap();
        frame
    }

    fn request(kind: u8, payload_bytes: u16, checksum: (usize, usize)) -> Offload {
        let segmentation = (kind != 0).then_some(Segmentation { kind, payload_bytes });
        Offload { checksum: Some(checksum), segmentation }
    }

    fn resolved(offload: Offload, mut frame: Vec<u8>) -> Vec<(Vec<u8>, Offload)> {
        let mut frames = Vec::new();
        offload.resolve(&mut frame, |frame, segmentation| {
            frames.push((frame.to_vec(), Offload::parse(&header(frame, segmentation))));
        });
        frames
    }

    #[test]
    fn a_large_udp_send_becomes_the_datagrams_that_it_stands_for() {
        let payload: Vec<u8> = (0..=250).collect();
        for size in [7, 100, 251] {
            let frames = resolved(request(SEGMENT_UDP, size, (58, 6)), udp6(&payload));
            let expected = payload.chunks(size.into()).map(|part| (udp6(part), Offload::default()));
            assert_eq!(frames, expected.collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_large_tcp_send_passes_whole_and_its_checksum_can_be_finished() {
        let (frame, offload) = (tcp4(&[9; 3000]), request(SEGMENT_TCP4, 1448, (34, 16)));
        let [(passed, onward)] = &resolved(offload, frame.clone())[..] else { panic!() };
        assert_eq!(*onward, offload);
        assert_eq!(resolved(request(0, 0, (34, 16)), passed.clone())[0].0, frame);
    }

    #[test]
    fn a_checksum_aimed_at_an_address_lands_before_the_pipeline_or_not_at_all() {
        let frame = tcp4(&[9; 3000]);
        let [(seen, onward)] = &resolved(request(0, 0, (14, 14)), frame.clone())[..] else {
            panic!()
        };
        assert_ne!(seen[26..30], frame[26..30]);
        assert_eq!(*onward, Offload::default());
        assert_eq!(resolved(request(SEGMENT_TCP4, 1448, (14, 14)), frame), []);
    }

    #[test]
    fn no_request_on_any_frame_panics() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let mut frame = if rng.random() { udp6(&[1; 40]) } else { tcp4(&[1; 40]) };
            let at = rng.random_range(12..frame.len() - 40);
            frame[at] = [0, 17, 0x41, 0x4f, rng.random()][rng.random_range(0..5)];
            frame.truncate(rng.random_range(0..200));
            let start = [34, 58, rng.random_range(0..120)][rng.random_range(0..3)];
            let (kind, size) = (rng.random_range(0..6), rng.random_range(0..50));
            let frames = resolved(request(kind, size, (start, rng.random_range(0..80))), frame);
            assert!(frames.len() <= MAX_DATAGRAMS);
        }
    }
}

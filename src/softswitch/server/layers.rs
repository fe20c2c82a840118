//! Just enough of IP, TCP and UDP to do what a network card does.

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const TCP_CHECKSUM: usize = 16;

/// Where the IP and transport headers of a frame begin.
#[derive(Clone, Copy)]
pub struct Layers {
    pub ipv6: bool,
    pub network: usize,
    pub transport: usize,
    pub protocol: u8,
}

impl Layers {
    #[inline]
    pub fn find(frame: &[u8]) -> Option<Self> {
        let mut network = 14;
        while matches!(word(frame, network - 2)?, 0x8100 | 0x88a8) {
            network += 4;
        }
        let (ipv6, length, protocol) = match word(frame, network - 2)? {
            // A fragment has no transport header to speak of.
            0x0800 if word(frame, network + 6)? & 0x3fff == 0 => {
                (false, usize::from(frame[network] & 0xf) * 4, *frame.get(network + 9)?)
            }
            0x86dd => (true, 40, *frame.get(network + 6)?),
            _ => return None,
        };
        let transport = network + length;
        (length >= 20 && transport + 8 <= frame.len()).then_some(Self {
            ipv6,
            network,
            transport,
            protocol,
        })
    }

    /// Where the payload of a TCP segment begins.
    #[inline]
    pub fn tcp_payload(self, frame: &[u8]) -> Option<usize> {
        let length = usize::from(frame.get(self.transport + 12)? >> 4) * 4;
        let start = self.transport + length;
        (self.protocol == TCP && length >= 20 && start <= frame.len()).then_some(start)
    }

    /// Makes the IP header in `headers` right for a frame of `length` bytes that comes `later`
    /// packets after the one it was for.
    pub fn adjust_ip(self, headers: &mut [u8], length: usize, later: u16) -> Option<()> {
        let (network, length) = (self.network, u16::try_from(length - self.network).ok()?);
        if self.ipv6 {
            set_word(headers, network + 4, length - 40);
            return Some(());
        }
        set_word(headers, network + 2, length);
        set_word(headers, network + 4, word(headers, network + 4)?.wrapping_add(later));
        set_word(headers, network + 10, 0);
        fill_checksum(&mut headers[network..self.transport], 10)
    }

    /// Puts the pseudo-header's sum in the transport header's checksum field.
    pub fn seed_checksum(self, frame: &mut [u8], offset: usize) -> Option<()> {
        let seed = fold(self.pseudo_header(frame)?).to_ne_bytes();
        *frame.get_mut(self.transport + offset..)?.first_chunk_mut()? = seed;
        Some(())
    }

    pub fn checksum_holds(self, frame: &[u8]) -> bool {
        let total = self.pseudo_header(frame).map(|seed| seed + sum(&frame[self.transport..]));
        total.map(fold) == Some(u16::MAX)
    }

    fn pseudo_header(self, frame: &[u8]) -> Option<u64> {
        let addresses = if self.ipv6 { 8..40 } else { 12..20 };
        let [high, low] = u16::try_from(frame.len() - self.transport).ok()?.to_be_bytes();
        Some(sum(&frame[self.network..][addresses]) + sum(&[0, self.protocol, high, low]))
    }
}

/// Sums `bytes` into the field at `offset`, which holds the pseudo-header's sum or zero.
pub fn fill_checksum(bytes: &mut [u8], offset: usize) -> Option<()> {
    // In UDP, zero would mean that there is no checksum.
    let checksum = Some(!fold(sum(bytes))).filter(|&sum| sum != 0).unwrap_or(u16::MAX);
    *bytes.get_mut(offset..)?.first_chunk_mut()? = checksum.to_ne_bytes();
    Some(())
}

/// RFC 1071's sum in our own byte order, with the carries left for [`fold`] so that it vectorises.
#[inline]
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = match *rest {
        [a, b, c] => [a, b, c, 0],
        [a, b] => [a, b, 0, 0],
        [a] => [a, 0, 0, 0],
        _ => [0; 4],
    };
    let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    words.iter().map(value).sum::<u64>() + value(&last)
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    sum as u16
}

#[inline]
pub fn word(frame: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*frame.get(at..)?.first_chunk()?))
}

#[inline]
pub fn set_word(frame: &mut [u8], at: usize, value: u16) {
    [frame[at], frame[at + 1]] = value.to_be_bytes();
}

//! Big-endian bit fields in byte strings.

/// A mask of the low `width` bits.
#[inline]
pub fn ones(width: u32) -> u128 {
    u128::MAX.checked_shr(u128::BITS.saturating_sub(width)).unwrap_or(0)
}

/// A mask of the first `length` bits of a field.
pub fn prefix(length: u32, width: u32) -> u128 {
    ones(width) & !ones(width.saturating_sub(length))
}

/// The `width` (1 to 128) bits at bit `offset`, which must lie within `bytes`.
#[inline(always)]
pub fn read(bytes: &[u8], offset: usize, width: u32) -> u128 {
    let (rest, skip) = (&bytes[offset / 8..], offset as u32 % 8);
    if skip + width <= 64
        && let Some(word) = rest.first_chunk()
    {
        return (u64::from_be_bytes(*word) << skip >> (64 - width)).into();
    }
    if skip + width <= 128
        && let Some(word) = rest.first_chunk()
    {
        return u128::from_be_bytes(*word) << skip >> (128 - width);
    }
    read_bytewise(rest, skip, width)
}

/// For a field that is near the end of `rest`, or that touches 17 bytes.
#[inline(never)]
fn read_bytewise(rest: &[u8], skip: u32, width: u32) -> u128 {
    let (whole, tail) = ((skip + width) as usize / 8, (skip + width) % 8);
    let mut value = rest[..whole].iter().fold(0u128, |value, &byte| value << 8 | u128::from(byte));
    if tail > 0 {
        value = value << tail | u128::from(rest[whole] >> (8 - tail));
    }
    value & ones(width)
}

/// The inverse of [`read`].
pub fn write(bytes: &mut [u8], offset: usize, width: u32, mut value: u128) {
    let mut end = offset + width as usize;
    while end > offset {
        let start = offset.max((end - 1) / 8 * 8);
        let (taken, shift) = (end - start, (8 - end % 8) % 8);
        let mask = (0xff >> (8 - taken)) << shift;
        let byte = &mut bytes[start / 8];
        *byte = *byte & !mask | (value as u8) << shift & mask;
        value >>= taken;
        end = start;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_offset_and_width_agrees_with_bitwise_access() {
        let source: Vec<u8> = (1..=18u8).map(|n| n.wrapping_mul(167)).collect();
        let bit = |bytes: &[u8], at: usize| bytes[at / 8] >> (7 - at % 8) & 1;
        for offset in 0..16 {
            for width in 1..=128 {
                let field = offset..offset + width as usize;
                let value = field.clone().fold(0, |v, at| v << 1 | u128::from(bit(&source, at)));
                assert_eq!(read(&source, offset, width), value);
                assert_eq!(read(&source[..field.end.div_ceil(8)], offset, width), value);

                let mut changed = source.clone();
                write(&mut changed, offset, width, !value);
                for at in 0..source.len() * 8 {
                    assert_eq!(bit(&changed, at) != bit(&source, at), field.contains(&at));
                }
            }
        }
    }
}

//! P4Runtime's byte strings: unsigned, big-endian integers.

/// The low `bits` bits of `value`, padded to whole bytes: the one form that every target accepts.
pub fn encode(value: u128, bits: u32) -> Vec<u8> {
    let bits = bits.clamp(1, u128::BITS);
    let value = value & (u128::MAX >> (u128::BITS - bits));
    value.to_be_bytes()[16 - bits.div_ceil(8) as usize..].to_vec()
}

/// Reads the padded or the shortest form. `None` if it is empty or needs more than 128 bits.
pub fn decode(bytes: &[u8]) -> Option<u128> {
    if bytes.is_empty() {
        return None;
    }
    bytes.iter().try_fold(0u128, |value, &byte| Some(value.checked_mul(256)? | u128::from(byte)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encoding_pads_to_the_width() {
        assert_eq!(encode(1, 9), [0, 1]);
        assert_eq!(encode(0, 1), [0]);
        assert_eq!(encode(0xffff, 9), [1, 0xff]);
        assert_eq!(encode(u128::MAX, 128), [0xff; 16]);
    }

    #[test]
    fn padded_and_shortest_forms_decode_alike() {
        assert_eq!(decode(&[1, 2]), Some(0x102));
        assert_eq!(decode(&[[0; 30].as_slice(), &[1, 2]].concat()), Some(0x102));
        assert_eq!(decode(&[0xff; 16]), Some(u128::MAX));
    }

    #[test]
    fn empty_and_oversized_strings_are_refused() {
        assert_eq!(decode(&[]), None);
        assert_eq!(decode(&[1; 17]), None);
    }
}

//! The client identifier of a DHCPv4 message (RFC 2132 9.14), wherever a server would look for it.

use std::ops::Range;

const PAD: u8 = 0;
const OVERLOAD: u8 = 52;
const CLIENT_ID: u8 = 61;
const END: u8 = 255;
const OPTIONS: usize = 240;
/// The `file` and `sname` fields, which can hold options too (RFC 2131 4.1).
const OVERLOADED: [Range<usize>; 2] = [108..236, 44..108];

/// The code and the place of each option in one field. The last may be cut short.
fn options(message: &[u8], field: Range<usize>) -> impl Iterator<Item = (u8, Range<usize>)> {
    let (mut at, end) = (field.start, field.end.min(message.len()));
    std::iter::from_fn(move || {
        let start = (at..end).find(|&index| message[index] != PAD)?;
        let length = message[..end].get(start + 1).map_or(0, |&length| usize::from(length));
        at = end.min(start + 2 + length);
        (message[start] != END).then_some((message[start], start..at))
    })
}

fn places(message: &[u8]) -> Vec<Range<usize>> {
    let mut all: Vec<_> = options(message, OPTIONS..message.len()).collect();
    if all.iter().any(|(code, _)| *code == OVERLOAD) {
        all.extend(OVERLOADED.into_iter().flat_map(|field| options(message, field)));
    }
    all.into_iter().filter(|(code, _)| *code == CLIENT_ID).map(|(_, place)| place).collect()
}

/// Every client identifier in a message. Servers differ in what they make of more than one.
pub fn client_ids(message: &[u8]) -> Vec<&[u8]> {
    places(message).into_iter().map(|place| message[place].get(2..).unwrap_or_default()).collect()
}

/// The message with padding in place of each client identifier.
pub fn without_client_id(message: &[u8]) -> Vec<u8> {
    let mut stripped = message.to_vec();
    places(message).into_iter().for_each(|place| stripped[place].fill(PAD));
    stripped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identifier_is_found_and_removed_in_every_field_and_at_any_length() {
        let mut message = vec![0; OPTIONS];
        message[108..112].copy_from_slice(&[CLIENT_ID, 1, 8, END]);
        message.extend([0, CLIENT_ID, 2, 1, 7, 12, 1, CLIENT_ID]);
        assert_eq!(client_ids(&message), [[1, 7]]);
        message.extend([OVERLOAD, 1, 1, CLIENT_ID, 9, 5]);
        assert_eq!(client_ids(&message), [&[1, 7][..], &[5], &[8]]);
        for length in 0..=message.len() {
            assert!(client_ids(&without_client_id(&message[..length])).is_empty());
        }
        assert_eq!(without_client_id(&message)[245..251], [12, 1, CLIENT_ID, OVERLOAD, 1, 1]);
    }
}

//! Finds the ends of TLS records, so that rustls is given only whole ones.

use std::ops::RangeInclusive;

const HEADER_SIZE: usize = 5;
const CONTENT_TYPES: RangeInclusive<u8> = 20..=24;
const MAX_BODY_SIZE: usize = (16 << 10) + 2048;

/// The length of the whole records at the start of `bytes`. What cannot be a record counts too, for
/// rustls to refuse.
pub(super) fn whole_length(bytes: &[u8]) -> usize {
    let mut rest = bytes;
    while let Some(content_type) = rest.first() {
        if !CONTENT_TYPES.contains(content_type) {
            return bytes.len();
        }
        let Some(&[.., high, low]) = rest.first_chunk::<HEADER_SIZE>() else {
            break;
        };
        let body_size = usize::from(u16::from_be_bytes([high, low]));
        if body_size > MAX_BODY_SIZE {
            return bytes.len();
        }
        let Some(next) = rest.get(HEADER_SIZE + body_size..) else {
            break;
        };
        rest = next;
    }
    bytes.len() - rest.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_counts_once_it_is_whole() {
        let stream = [
            &[23, 3, 3, 1, 2][..],
            &[0; 258],
            &[23, 3, 3, 0, 0],
            &[22, 3, 3, 0, 1, 9],
        ]
        .concat();
        for length in 0..=stream.len() {
            let end = [274, 268, 263, 0].into_iter().find(|&end| end <= length);
            assert_eq!(Some(whole_length(&stream[..length])), end);
        }
    }

    #[test]
    fn what_is_no_record_is_not_waited_for() {
        for bytes in [&b"mn\r\n"[..], &[23, 3, 3, 255, 255]] {
            assert_eq!(whole_length(bytes), bytes.len());
        }
    }
}

//! Keys, and their spelling on a text connection.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::words::Line;

pub const MAX_LENGTH: usize = 250;
/// The longest key that can be sent in base64. memcached applies its limit before decoding.
pub const MAX_ENCODED_LENGTH: usize = MAX_LENGTH / 4 * 3;

/// A flag that memcached ignores. It stands in for `k` where the proxy returns the key itself.
pub(super) const KEY_MARK: &[u8] = b"P";

/// Whether `key` can stand on a text line as it is.
#[inline]
pub fn is_plain(key: &[u8]) -> bool {
    memchr::memchr3(b' ', b'\n', 0, key).is_none()
}

/// Whether `key` has a newline. memcached returns a key unencoded unless `ms b` stored it, so such
/// a key must never be asked back.
#[inline]
pub fn breaks_lines(key: &[u8]) -> bool {
    key.contains(&b'\n')
}

/// Whether a text connection can name `key` at all.
pub fn is_addressable(key: &[u8]) -> bool {
    match key.len() {
        0 => false,
        length if length <= MAX_ENCODED_LENGTH => true,
        length => length <= MAX_LENGTH && is_plain(key),
    }
}

/// Appends `key` to a meta line. If it is `encoded`, the line also needs the flag `b`.
pub fn put(line: &mut Vec<u8>, key: &[u8], encoded: bool) {
    if encoded {
        let mut text = [0; MAX_LENGTH.div_ceil(3) * 4];
        let length = STANDARD.encode_slice(key, &mut text).unwrap_or(0);
        line.word(&text[..length]);
    } else {
        line.word(key);
    }
}

/// Starts a meta line for any addressable key. `length` is for `ms`.
pub fn begin_meta(line: &mut Vec<u8>, verb: &[u8], key: &[u8], length: Option<usize>) {
    let is_encoded = !is_plain(key);
    line.clear();
    line.word(verb);
    put(line, key, is_encoded);
    if let Some(length) = length {
        line.number(b"", length);
    }
    if is_encoded {
        line.word(b"b");
    }
}

/// Decodes base64 into `key`, and returns whether `text` is valid.
///
/// This follows memcached, which no library's decoder matches: foreign characters are skipped, and
/// the first group with padding is the last. Several spellings thus name one key, and must have one
/// owner.
pub fn decode(text: &[u8], key: &mut Vec<u8>) -> bool {
    let alphabet = base64::alphabet::STANDARD;
    let sextet = |byte: u8| {
        if byte == b'=' {
            Some(0)
        } else {
            memchr::memchr(byte, alphabet.as_str().as_bytes())
        }
    };
    let symbols = || {
        text.iter()
            .filter_map(|&byte| Some((byte, sextet(byte)? as u32)))
    };
    key.clear();
    if symbols().count() % 4 != 0 {
        return false;
    }

    let mut group = 0u32;
    let mut padding = 0;
    for (index, (byte, sextet)) in symbols().enumerate() {
        group = group << 6 | sextet;
        padding += usize::from(byte == b'=');
        if index % 4 == 3 {
            if padding > 2 {
                return false;
            }
            key.extend_from_slice(&group.to_be_bytes()[1..4 - padding]);
            if padding > 0 {
                break;
            }
        }
    }
    !key.is_empty()
}

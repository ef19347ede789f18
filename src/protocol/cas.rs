//! Keeps the cas values of different members apart.
//!
//! Each memcached counts from one. A `gets` before a handoff and a `cas` after it could thus match
//! by chance, and overwrite a newer value. So clients see each cas value shifted by a salt of its
//! member.
//!
//! Some clients hold only 31 bits of a cas, so the shift wraps within those and leaves the higher
//! ones alone.

use super::query::{Expect, MetaVerb};
use super::words::{self, Words};
use crate::buffer::Buffer;

const LOW_BITS: u64 = (1 << 31) - 1;

/// A member's salt, from the hash of its identity. A salt is never zero, which stands for no salt.
pub fn salt(hash: u64) -> u64 {
    1 + hash % (LOW_BITS - 1)
}

/// What clients see of a member's `cas`.
#[inline]
pub fn salted(cas: u64, salt: u64) -> u64 {
    match cas & LOW_BITS {
        // Zero means "no cas", so it stays as it is, and no other value becomes it.
        0 => cas,
        low => cas & !LOW_BITS | (1 + (low - 1 + salt) % LOW_BITS),
    }
}

/// What clients would see of the cas that a member has given out just before `salted_cas`.
pub fn previous(salted_cas: u64) -> u64 {
    salted(salted_cas, LOW_BITS - 1)
}

/// Copies `line`, and salts each cas in it. `prefix_of` takes a word and its index. If the word has
/// a cas, it returns the length of what precedes the number.
fn put(
    line: &[u8],
    salt: u64,
    out: &mut Buffer,
    prefix_of: impl Fn(usize, &[u8]) -> Option<usize>,
) {
    for (index, word) in Words(line).enumerate() {
        if index > 0 {
            out.put(b" ");
        }
        if let Some(prefix) = prefix_of(index, word)
            && let Some(cas) = words::digits(&word[prefix..])
        {
            out.put(&word[..prefix]);
            out.put_number(salted(cas, salt));
        } else {
            out.put(word);
        }
    }
}

/// Copies a request's line, without a line ending, and takes the salt off each cas in it.
pub fn put_request(line: &[u8], expect: Expect, salt: u64, out: &mut Buffer) {
    let inverse = LOW_BITS.saturating_sub(salt);
    match expect {
        _ if salt == 0 => out.put(line),
        // cas <key> <flags> <exptime> <length> <cas>
        Expect::Stored if line.starts_with(b"cas") => {
            put(line, inverse, out, |index, _| (index == 5).then_some(0));
        }
        // The flag `C` compares with a cas, and `E` sets one.
        Expect::Meta(_) if memchr::memchr2(b'C', b'E', line).is_some() => {
            put(line, inverse, out, |index, word| {
                let is_cas = index >= 2 && matches!(word, [b'C' | b'E', ..]);
                is_cas.then_some(1)
            });
        }
        _ => out.put(line),
    }
}

/// Whether a reply's line has a cas value in it.
#[inline]
pub fn is_in_reply(line: &[u8], expect: Expect) -> bool {
    match expect {
        Expect::Values { cas } => cas,
        Expect::Meta(MetaVerb::Delete) => false,
        Expect::Meta(_) => line.windows(2).any(|pair| pair == b" c"),
        Expect::Debug => true,
        _ => false,
    }
}

/// Copies a reply's line, without a line ending, and salts the cas in it.
pub fn put_reply(line: &[u8], expect: Expect, salt: u64, out: &mut Buffer) {
    put(line, salt, out, |index, word| match expect {
        // VALUE <key> <flags> <length> <cas>
        Expect::Values { .. } => (index == 4).then_some(0),
        Expect::Debug => (index >= 2 && word.starts_with(b"cas=")).then_some(4),
        _ => word.starts_with(b"c").then_some(1),
    });
}

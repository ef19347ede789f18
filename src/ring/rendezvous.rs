//! pymemcache's placement: a key belongs to the member with the highest hash of `NAME-KEY`.

use super::roster::Roster;
use super::scheme::Scheme;

/// The owner's index in the roster. An empty roster gives zero.
pub fn owner(roster: &Roster, key: &[u8]) -> usize {
    let key = if roster.placement.scheme == Scheme::PymemcacheBytes {
        python_literal(key)
    } else {
        low_bytes(&String::from_utf8_lossy(key)).collect()
    };

    let mut text = Vec::new();
    let mut owner = 0;
    let mut highest = 0;
    for (index, member) in roster.identities().enumerate() {
        text.clear();
        text.extend(low_bytes(&member.name));
        text.push(b'-');
        text.extend(&key);
        // A tie goes to the greater name, and that comes later.
        let score = roster.placement.hash.narrow(&text);
        if score >= highest {
            highest = score;
            owner = index;
        }
    }
    owner
}

/// pymemcache hashes a string's characters, of which only the low byte counts.
fn low_bytes(text: &str) -> impl Iterator<Item = u8> {
    text.chars().map(|character| character as u8)
}

/// A key that is `bytes` enters pymemcache's hash as Python prints it, such as `b'key'`.
fn python_literal(key: &[u8]) -> Vec<u8> {
    let has_only_single_quotes = key.contains(&b'\'') && !key.contains(&b'"');
    let quote = if has_only_single_quotes { b'"' } else { b'\'' };

    let mut literal = vec![b'b', quote];
    for &byte in key {
        if byte != quote && matches!(byte, b'\'' | b'"') {
            literal.push(byte);
        } else {
            literal.extend(byte.escape_ascii());
        }
    }
    literal.push(quote);
    literal
}

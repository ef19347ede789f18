//! Words and numbers, read as memcached reads them.

use memchr::memchr;

pub const CRLF: &[u8] = b"\r\n";

/// The space-separated words of a line. The field is the part of the line that is left.
#[derive(Clone)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|&byte| byte != b' ')?..];
        let (word, rest) = rest.split_at(memchr(b' ', rest).unwrap_or(rest.len()));
        self.0 = rest;
        Some(word)
    }
}

/// What follows `flag` in the first word that begins with it, and that has a space before it. Flags
/// are so short that one pass over `line` is faster than cutting it into [`Words`].
#[inline]
pub fn token(line: &[u8], flag: u8) -> Option<&[u8]> {
    let space = line.windows(2).position(|pair| pair == [b' ', flag])?;
    line[space + 2..].split(|&byte| byte == b' ').next()
}

/// Plain decimal digits, as a server writes them.
#[inline]
pub fn digits(word: &[u8]) -> Option<u64> {
    if word.is_empty() {
        return None;
    }
    let mut number = 0u64;
    for byte in word {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        number = number.checked_mul(10)?.checked_add(digit.into())?;
    }
    Some(number)
}

/// Whether a number is negative, and its magnitude. As for C's `strtol`, white space may surround
/// the number, and a sign may lead it.
fn sign_and_magnitude(word: &[u8]) -> Option<(bool, u64)> {
    let is_space = |byte: &u8| matches!(byte, b'\t'..=b'\r');
    match word.split(is_space).find(|part| !part.is_empty())? {
        [b'-', rest @ ..] => Some((true, digits(rest)?)),
        [b'+', rest @ ..] | rest => Some((false, digits(rest)?)),
    }
}

/// A number as memcached reads it where it must not be negative.
pub fn unsigned(word: &[u8]) -> Option<u64> {
    let (negative, magnitude) = sign_and_magnitude(word)?;
    if negative && magnitude != 0 {
        return None;
    }
    Some(magnitude)
}

pub fn signed(word: &[u8]) -> Option<i64> {
    let (negative, magnitude) = sign_and_magnitude(word)?;
    if negative {
        0i64.checked_sub_unsigned(magnitude)
    } else {
        magnitude.try_into().ok()
    }
}

/// An expiry time, which wraps at 32 bits.
pub fn exptime(word: &[u8]) -> Option<i32> {
    signed(word).map(|number| number as i32)
}

/// The length of a value.
pub fn length(word: &[u8]) -> Option<usize> {
    unsigned(word)
        .filter(|&length| length <= i32::MAX as u64 - 2)
        .map(|length| length as usize)
}

/// Appends to a line that is being rebuilt.
pub trait Line {
    /// Appends `word`, behind a space unless it is the first.
    fn word(&mut self, word: &[u8]) -> &mut Self;

    /// Appends one word made of `prefix` and `number`.
    fn number(&mut self, prefix: &[u8], number: impl itoa::Integer) -> &mut Self;
}

impl Line for Vec<u8> {
    fn word(&mut self, word: &[u8]) -> &mut Self {
        if !self.is_empty() {
            self.push(b' ');
        }
        self.extend_from_slice(word);
        self
    }

    fn number(&mut self, prefix: &[u8], number: impl itoa::Integer) -> &mut Self {
        self.word(prefix)
            .extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self
    }
}

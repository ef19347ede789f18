//! Builds the meta commands that memring sends of its own accord.

use super::key;
use super::query::{Expect, MetaVerb, Query, StoreMode};
use super::words::Line;

/// One meta command, without its line ending. Its key must be [addressable](key::is_addressable).
#[derive(Clone, Debug)]
pub struct MetaLine {
    line: Vec<u8>,
    expect: Expect,
    key_length: usize,
    /// The key itself, if the line spells it in base64.
    decoded_key: Option<Box<[u8]>>,
}

/// The key follows a verb of two letters and a space.
const KEY_START: usize = 3;
/// Room for the verb and the usual flags, so that a line takes one allocation.
const ROOM_BESIDE_KEY: usize = 64;

impl MetaLine {
    pub fn get(key: impl AsRef<[u8]>) -> Self {
        Self::new(MetaVerb::Get, key.as_ref(), None, false)
    }

    /// `length` is the length of the value.
    pub fn set(key: impl AsRef<[u8]>, length: usize) -> Self {
        Self::new(MetaVerb::Set, key.as_ref(), Some(length), false)
    }

    /// Stores a copy of an item. memcached remembers whether an item's key came in base64, and
    /// returns it that way.
    pub fn set_copy(key: &[u8], length: usize, was_encoded: bool) -> Self {
        Self::new(MetaVerb::Set, key, Some(length), was_encoded)
    }

    pub fn delete(key: impl AsRef<[u8]>) -> Self {
        Self::new(MetaVerb::Delete, key.as_ref(), None, false)
    }

    /// Adds one to a number, unless further flags say otherwise.
    pub fn arithmetic(key: impl AsRef<[u8]>) -> Self {
        Self::new(MetaVerb::Arithmetic, key.as_ref(), None, false)
    }

    /// Asks for an item's details, which does not count as a use of it.
    pub fn debug(key: impl AsRef<[u8]>) -> Self {
        Self::begin(b"me", Expect::Debug, key.as_ref(), None, false)
    }

    fn new(verb: MetaVerb, key: &[u8], length: Option<usize>, encode: bool) -> Self {
        Self::begin(verb.name(), Expect::Meta(verb), key, length, encode)
    }

    fn begin(verb: &[u8], expect: Expect, key: &[u8], length: Option<usize>, encode: bool) -> Self {
        let is_encoded = encode || !key::is_plain(key);
        let mut line = Vec::with_capacity(key.len() + ROOM_BESIDE_KEY);
        line.word(verb);
        key::put(&mut line, key, is_encoded);
        if let Some(length) = length {
            line.number(b"", length);
        }
        if is_encoded {
            line.word(b"b");
        }
        Self {
            line,
            expect,
            key_length: key.len(),
            decoded_key: is_encoded.then(|| key.into()),
        }
    }

    pub fn return_value(self) -> Self {
        self.word(b"v")
    }

    pub fn return_cas(self) -> Self {
        self.word(b"c")
    }

    pub fn return_flags(self) -> Self {
        self.word(b"f")
    }

    pub fn return_time_left(self) -> Self {
        self.word(b"t")
    }

    pub fn return_key(self) -> Self {
        self.word(b"k")
    }

    /// Asks whether the item has been read, and for how long it has been idle.
    pub fn return_usage(self) -> Self {
        self.word(b"h l")
    }

    /// The read leaves the item's place in the LRU as it is.
    pub fn no_bump(self) -> Self {
        self.word(b"u")
    }

    /// Makes `md` mark the item as stale, in place of deleting it.
    pub fn invalidate(self) -> Self {
        self.word(b"I")
    }

    pub fn mode(self, mode: StoreMode) -> Self {
        self.word(match mode {
            StoreMode::Set => b"MS",
            StoreMode::Add => b"ME",
            StoreMode::Replace => b"MR",
            StoreMode::Append => b"MA",
            StoreMode::Prepend => b"MP",
        })
    }

    /// Makes `ma` subtract.
    pub fn decrement(self) -> Self {
        self.word(b"MD")
    }

    /// The amount that `ma` adds or subtracts.
    pub fn delta(self, amount: u64) -> Self {
        self.number(b"D", amount)
    }

    /// Makes `ma` create a missing item with the `initial` value.
    pub fn or_create(self, initial: u64, exptime: impl itoa::Integer) -> Self {
        self.number(b"N", exptime).number(b"J", initial)
    }

    pub fn flags(self, flags: impl itoa::Integer) -> Self {
        self.number(b"F", flags)
    }

    pub fn exptime(self, exptime: impl itoa::Integer) -> Self {
        self.number(b"T", exptime)
    }

    /// The command takes effect only if the item has this cas.
    pub fn if_cas(self, cas: u64) -> Self {
        self.number(b"C", cas)
    }

    /// A number that the reply repeats.
    pub fn opaque(self, opaque: impl itoa::Integer) -> Self {
        self.number(b"O", opaque)
    }

    fn word(mut self, word: &[u8]) -> Self {
        self.line.word(word);
        self
    }

    fn number(mut self, flag: &[u8], number: impl itoa::Integer) -> Self {
        self.line.number(flag, number);
        self
    }

    pub fn key(&self) -> &[u8] {
        match &self.decoded_key {
            Some(key) => key,
            None => &self.line[KEY_START..KEY_START + self.key_length],
        }
    }

    pub fn query(&self) -> Query<'_> {
        Query {
            key: self.key(),
            line: &self.line,
            expect: self.expect,
        }
    }
}

impl AsRef<[u8]> for MetaLine {
    fn as_ref(&self) -> &[u8] {
        &self.line
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_follow_in_the_order_of_the_calls() {
        let line = MetaLine::set("a", 5)
            .flags(3)
            .exptime(60)
            .mode(StoreMode::Add)
            .return_cas();
        assert_eq!(line.as_ref(), b"ms a 5 F3 T60 ME c");
        assert_eq!(line.key(), b"a");
    }

    #[test]
    fn a_key_that_cannot_stand_on_a_line_is_encoded() {
        let line = MetaLine::get("a b").return_value();
        assert_eq!(line.as_ref(), b"mg YSBi b v");
        assert_eq!(line.query().key, b"a b");
    }

    #[test]
    fn a_copy_is_encoded_if_its_original_was() {
        assert_eq!(MetaLine::set_copy(b"a", 1, true).as_ref(), b"ms YQ== 1 b");
        assert_eq!(MetaLine::set_copy(b"a", 1, false).as_ref(), b"ms a 1");
    }
}

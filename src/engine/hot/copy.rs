//! A hot key's copy on another member, and whether it may be used.
//!
//! A copy lives under a reserved key, so it can never pass for the real item. It starts with two
//! numbers that say when the owner was asked for the value. The first is for all proxies, in
//! microseconds since 1970. The second is for the proxy that asked: its monotonic time plus a
//! random number of its own, by which it also knows its copies.

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::writes::{RecentWrites, micros};
use crate::buffer::Buffer;
use crate::handoff::RESERVED_PREFIX;
use crate::time::{Time, WallClock};

const COPY_LIFE_MICROS: u64 = 1_000_000;
/// memcached counts whole seconds, so this ends a copy after one to two, whatever the proxies'
/// clocks say.
pub const COPY_TTL: u8 = 2;
/// For this long after a write, another proxy's copy may predate it.
const WRITE_MEMORY_MICROS: u64 = 3_000_000;

pub type CopyKey = [u8; RESERVED_PREFIX.len() + 32];

pub fn copy_key(key: &[u8]) -> CopyKey {
    let hash = xxh3_128(key);
    let mut name = [0; _];
    let (prefix, digits) = name.split_at_mut(RESERVED_PREFIX.len());
    prefix.copy_from_slice(RESERVED_PREFIX.as_bytes());
    for (place, digit) in digits.iter_mut().enumerate() {
        let nibble = (hash >> (4 * place)) as usize & 15;
        *digit = b"0123456789abcdef"[nibble];
    }
    name
}

/// A copy of `value`, for which its owner was asked at the time `asked`.
pub fn make(value: &[u8], asked: Time, writes: &RecentWrites, clock: WallClock) -> Buffer {
    let unix = clock.unix(asked).as_micros() as u64;
    let own = writes.proxy.wrapping_add(micros(asked));
    let mut copy = Buffer::default();
    copy.put_all(&[&unix.to_le_bytes(), &own.to_le_bytes(), value]);
    copy
}

/// The value in `copy`, if it is young enough and no write by this proxy can have overtaken it.
pub fn accept<'a>(
    key: &[u8],
    copy: &'a [u8],
    writes: &RecentWrites,
    now: Time,
    clock: WallClock,
) -> Option<&'a [u8]> {
    let (unix, rest) = copy.split_first_chunk()?;
    let (own, value) = rest.split_first_chunk()?;
    let made = u64::from_le_bytes(*own).wrapping_sub(writes.proxy);
    let written = writes.last_write(xxh3_64(key), now);
    let is_own_and_young = made.abs_diff(micros(now)) < COPY_LIFE_MICROS;
    let is_usable = if is_own_and_young {
        made > micros(written)
    } else {
        // Another proxy's clock cannot tell what came after this one's write.
        let age = u64::from_le_bytes(*unix).abs_diff(clock.unix(now).as_micros() as u64);
        age < COPY_LIFE_MICROS && now.micros_since(written) > WRITE_MEMORY_MICROS
    };
    is_usable.then_some(value)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const CLOCK: WallClock = WallClock {
        at_start: Duration::from_secs(1000),
    };

    fn at(millis: u64) -> Time {
        Time::START + Duration::from_millis(millis)
    }

    #[test]
    fn a_copy_is_refused_when_old_or_possibly_older_than_an_own_write() {
        let own = RecentWrites::default();
        let other = RecentWrites::default();
        let accepts = |maker: &RecentWrites, made, now| {
            accept(
                b"k",
                make(b"v", at(made), maker, CLOCK).bytes(),
                &own,
                at(now),
                CLOCK,
            )
            .is_some()
        };
        for maker in [&own, &other] {
            assert!(accepts(maker, 10_000, 10_999));
            assert!(!accepts(maker, 10_000, 11_000));
        }
        own.note_write(xxh3_64(b"k"), at(20_000));
        assert!(accepts(&own, 20_001, 20_002));
        assert!(!accepts(&own, 19_999, 20_002));
        assert!(
            !accepts(&other, 20_001, 20_002),
            "another proxy's clock may run ahead"
        );
    }

    #[test]
    fn neither_a_lagging_thread_nor_a_set_clock_hides_a_write() {
        let writes = RecentWrites::default();
        let ahead = WallClock {
            at_start: CLOCK.at_start + Duration::from_millis(500),
        };
        let copy = make(b"old", at(100), &writes, ahead);
        writes.note_write(xxh3_64(b"k"), at(200));
        writes.note_write(xxh3_64(b"k"), at(50));
        assert_eq!(
            [CLOCK, ahead].map(|clock| accept(b"k", copy.bytes(), &writes, at(300), clock)),
            [None, None]
        );
    }
}

//! A part of several operations: finds out what one replica has under a key.

use crate::buffer::Buffer;
use crate::engine::completion::Submitted;
use crate::engine::event::PoolId;
use crate::engine::inflight::Requester;
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::protocol::Code;
use crate::protocol::reply::TimeLeft;
use crate::protocol::words::Line;
use crate::protocol::{Expect, MAX_RELATIVE_TTL, MetaVerb, Query, cas, key};
use crate::replication::placeholder;

/// A copy expires a second early, and two members' clocks tick up to a second apart.
const MAX_TTL_DIFFERENCE: u64 = 3;
const MAX_CLOCK_DIFFERENCE: u64 = 3600;

pub struct Item {
    pub cas: u64,
    pub flags: u64,
    pub seconds_left: Option<u64>,
    /// Empty unless it was asked for.
    pub value: Buffer,
    /// It is invalidated, or a client has won the right to refresh it. A copy could not show that.
    pub is_pending: bool,
    /// It was stored under a key in base64, which memcached remembers for its replies.
    pub is_encoded: bool,
}

impl Item {
    pub fn is_same(&self, other: &Self) -> bool {
        let expire_together = match (self.seconds_left, other.seconds_left) {
            // Such a copy is given a date, by the clock of whoever has filled it.
            (Some(one), Some(other)) if one.min(other) > MAX_RELATIVE_TTL => {
                one.abs_diff(other) <= MAX_CLOCK_DIFFERENCE
            }
            (Some(one), Some(other)) => one.abs_diff(other) <= MAX_TTL_DIFFERENCE,
            (one, other) => one == other,
        };
        expire_together
            && (self.flags, self.is_pending) == (other.flags, other.is_pending)
            && self.value.bytes() == other.value.bytes()
    }
}

pub enum Found {
    Item(Item),
    Placeholder { cas: u64 },
    Nothing,
    NoRoom { size: usize },
    Unknown,
}

pub struct Lookup {
    pub pool: PoolId,
    pub with_value: bool,
    pub is_sent: bool,
    pub found: Option<Found>,
    /// The read has taken the right to refresh the item, which is a client's.
    pub has_won: bool,
    keeps_win: bool,
}

impl Lookup {
    pub fn new(pool: PoolId, with_value: bool) -> Self {
        Self {
            pool,
            with_value,
            is_sent: false,
            found: None,
            has_won: false,
            keeps_win: false,
        }
    }

    /// With the value. Giving a win back would change the cas, so that is left to a later lookup.
    pub fn keeping_a_win(pool: PoolId) -> Self {
        Self {
            keeps_win: true,
            ..Self::new(pool, true)
        }
    }

    /// Returns whether it has finished.
    pub fn advance(&mut self, key: &[u8], requester: &mut Requester) -> bool {
        if let Some(item) = self
            .item()
            .filter(|item| self.has_won && item.is_pending && !self.keeps_win)
        {
            // Invalidating the item again offers that right to the next reader.
            let line = meta_line(MetaVerb::Delete, key, None, |line| {
                line.word(b"I").number(b"C", item.cas)
            });
            let query = Query {
                key,
                line: &line,
                expect: Expect::Meta(MetaVerb::Delete),
            };
            self.has_won = requester.send_unawaited_in(self.pool, &query) == Submitted::Held;
            return !self.has_won;
        }
        if !self.is_sent {
            let flags: &[u8] = if self.with_value {
                b"k c f t u v"
            } else {
                b"k c f t u"
            };
            // Any other key is always encoded.
            let flags = &flags[if key::is_plain(key) { 0 } else { 2 }..];
            match send_meta(requester, self.pool, MetaVerb::Get, key, None, |line| {
                line.word(flags)
            }) {
                Submitted::Sent => self.is_sent = true,
                Submitted::Held => {}
                Submitted::Unavailable => (self.is_sent, self.found) = (true, Some(Found::Unknown)),
            }
        }
        self.found.is_some()
    }

    pub fn handle_response(&mut self, response: &Response) {
        if response.member.pool != self.pool || !self.is_sent || self.found.is_some() {
            return;
        }
        self.found = Some(match response.answer {
            Answer::Reply(reply) if reply.code() == Code::Miss => Found::Nothing,
            Answer::Reply(reply) if !reply.is_error() => {
                let cas = cas::salted(reply.cas(), response.entry.salt);
                let mut value = Buffer::default();
                value.put(reply.value.unwrap_or_default());
                self.has_won |= reply.token(b'W').is_some();
                let is_pending = b"WXZ".iter().any(|&flag| reply.token(flag).is_some());
                let is_encoded = reply.token(b'b').is_some();
                let flags = reply.flags();
                let seconds_left = reply.time_left().and_then(TimeLeft::seconds);
                match placeholder::is_in(&reply) {
                    true => Found::Placeholder { cas },
                    false => Found::Item(Item {
                        cas,
                        flags,
                        seconds_left,
                        value,
                        is_pending,
                        is_encoded,
                    }),
                }
            }
            Answer::NoRoom { size, .. } => Found::NoRoom { size },
            _ => Found::Unknown,
        });
    }

    pub fn item(&self) -> Option<&Item> {
        if let Some(Found::Item(item)) = &self.found {
            Some(item)
        } else {
            None
        }
    }
}

/// Returns whether all have finished.
pub fn advance_all(lookups: &mut [Lookup], key: &[u8], requester: &mut Requester) -> bool {
    lookups.iter_mut().fold(true, |are_done, lookup| {
        lookup.advance(key, requester) & are_done
    })
}

/// How many of the `lookups` have found this `item`.
pub fn count_same(lookups: &[Lookup], item: &Item) -> usize {
    lookups
        .iter()
        .filter_map(Lookup::item)
        .filter(|other| other.is_same(item))
        .count()
}

fn meta_line(
    verb: MetaVerb,
    key: &[u8],
    length: Option<usize>,
    flags: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>,
) -> Vec<u8> {
    let mut line = Vec::with_capacity(key.len() + 64);
    key::begin_meta(&mut line, verb.name(), key, length);
    flags(&mut line);
    line
}

pub fn send_meta(
    requester: &mut Requester,
    pool: PoolId,
    verb: MetaVerb,
    key: &[u8],
    body: Option<&[u8]>,
    flags: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>,
) -> Submitted {
    let line = meta_line(verb, key, body.map(<[u8]>::len), flags);
    requester.send_in(
        pool,
        &Query {
            key,
            line: &line,
            expect: Expect::Meta(verb),
        },
        body,
    )
}

/// Stores a placeholder, over any item or only if there is none. [`token_in`] reads the reply.
pub fn send_placeholder(
    requester: &mut Requester,
    pool: PoolId,
    key: &[u8],
    replaces: bool,
) -> Submitted {
    send_meta(
        requester,
        pool,
        MetaVerb::Set,
        key,
        Some(placeholder::VALUE),
        |line| {
            let mode: &[u8] = if replaces { b"MS c" } else { b"ME c" };
            line.number(b"F", placeholder::FLAGS)
                .number(b"T", placeholder::TTL)
                .word(mode)
        },
    )
}

pub fn token_in(response: &Response) -> Option<u64> {
    let Answer::Reply(reply) = response.answer else {
        return None;
    };
    (reply.code() == Code::Done).then(|| cas::salted(reply.cas(), response.entry.salt))
}

/// Whether the response to a delete shows that the key is gone.
pub fn is_deleted(response: &Response) -> bool {
    matches!(response.answer, Answer::Reply(reply) if matches!(reply.code(), Code::Done | Code::NotFound))
}

//! A step of several operations: finds out what one replica has under a key.

use futures::future::join_all;

use super::placeholder;
use super::set::ReplicaSet;
use crate::buffer::Buffer;
use crate::engine::call::MAX_RETRIES;
use crate::engine::event::PoolId;
use crate::engine::inflight::{MemberRequest, Operation, ReplyUse};
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::protocol::reply::TimeLeft;
use crate::protocol::{Code, MAX_RELATIVE_TTL, MetaLine, key};

/// In seconds. A copy expires a second early, and two members' clocks tick up to a second apart.
const MAX_TTL_DIFFERENCE: u64 = 3;
/// In seconds: how far the clocks of two machines may differ.
const MAX_CLOCK_DIFFERENCE: u64 = 3600;

pub struct FoundItem {
    pub cas: u64,
    pub flags: u64,
    /// `None` if the item never expires.
    pub seconds_left: Option<u64>,
    /// Empty unless the lookup has asked for the value.
    pub value: Buffer,
    /// The item is invalidated, or a client has won the right to refresh it. A copy could not show
    /// that, so such an item is not copied.
    pub awaits_refresh: bool,
    /// The item was stored under a key in base64, which memcached remembers for its replies.
    pub has_encoded_key: bool,
}

impl FoundItem {
    /// Whether one item could be a copy of the other.
    pub fn is_same(&self, other: &Self) -> bool {
        self.flags == other.flags
            && self.awaits_refresh == other.awaits_refresh
            && self.expires_with(other)
            && self.value.bytes() == other.value.bytes()
    }

    fn expires_with(&self, other: &Self) -> bool {
        let (Some(one), Some(other)) = (self.seconds_left, other.seconds_left) else {
            return self.seconds_left == other.seconds_left;
        };
        // A copy that lives so long is given a date, by the clock of whoever has filled it.
        if one.min(other) > MAX_RELATIVE_TTL {
            one.abs_diff(other) <= MAX_CLOCK_DIFFERENCE
        } else {
            one.abs_diff(other) <= MAX_TTL_DIFFERENCE
        }
    }
}

pub enum Found {
    Item(FoundItem),
    Placeholder {
        cas: u64,
    },
    Nothing,
    /// There is an item, but its reply of this size has found no room.
    NoRoom {
        size: usize,
    },
    /// The replica has given no reply that can be believed.
    Unknown,
}

impl Found {
    pub fn item(&self) -> Option<&FoundItem> {
        match self {
            Self::Item(item) => Some(item),
            _ => None,
        }
    }

    /// Whether the lookup has seen all that it asked for.
    pub fn is_complete(&self) -> bool {
        !matches!(self, Self::NoRoom { .. } | Self::Unknown)
    }
}

/// A read of a key that no client has asked for.
///
/// memcached gives the first reader of an invalidated item the right to refresh it, which is called
/// a win. That right is meant for a client, so a lookup that has won gives it back.
pub struct Lookup<'a> {
    operation: &'a Operation,
    pool: PoolId,
    key: &'a [u8],
    has_won: bool,
}

impl<'a> Lookup<'a> {
    pub fn new(operation: &'a Operation, pool: PoolId, key: &'a [u8]) -> Self {
        Self {
            operation,
            pool,
            key,
            has_won: false,
        }
    }

    /// Makes the lookup also give back the win of an earlier one, if that `has_won`.
    pub fn after_earlier(self, has_won: bool) -> Self {
        Self { has_won, ..self }
    }

    pub async fn with_value(mut self) -> Found {
        let found = self.read(self.line().return_value()).await;
        self.give_win_back(&found).await;
        found
    }

    pub async fn without_value(mut self) -> Found {
        let found = self.read(self.line()).await;
        self.give_win_back(&found).await;
        found
    }

    /// Reads the item with its value, and also returns whether that has won. Giving a win back
    /// changes the item's cas, so a caller that needs the cas leaves it to a later lookup.
    pub async fn keeping_win(mut self) -> (Found, bool) {
        let found = self.read(self.line().return_value()).await;
        (found, self.has_won)
    }

    fn line(&self) -> MetaLine {
        let mut line = MetaLine::get(self.key);
        // The returned key shows whether it was stored in base64. Any other key always is.
        if key::is_plain(self.key) {
            line = line.return_key();
        }
        line.return_cas()
            .return_flags()
            .return_time_left()
            .no_bump()
    }

    async fn read(&mut self, line: MetaLine) -> Found {
        let request = MemberRequest::meta(&line).reply_for(ReplyUse::Value);
        for _ in 0..=MAX_RETRIES {
            let Some(reading) = self
                .operation
                .ask(self.pool, request, LookupResponse::new)
                .await
            else {
                break;
            };
            self.has_won |= reading.has_won;
            if let Some(found) = reading.found {
                return found;
            }
        }
        Found::Unknown
    }

    /// Invalidating the item again offers the right to refresh it to its next reader.
    async fn give_win_back(&self, found: &Found) {
        if let Found::Item(item) = found
            && item.awaits_refresh
            && self.has_won
        {
            let line = MetaLine::delete(self.key).invalidate().if_cas(item.cas);
            let request = MemberRequest::meta(&line);
            self.operation.send_unawaited(self.pool, request).await;
        }
    }
}

/// One response to a lookup.
struct LookupResponse {
    /// `None` if the response is unconfirmed, so that the lookup must be sent again.
    found: Option<Found>,
    has_won: bool,
}

impl LookupResponse {
    fn new(response: Response) -> Self {
        let has_won = match response.answer {
            Answer::Reply(reply) => reply.wins(),
            Answer::Unconfirmed { won } => won,
            _ => false,
        };
        Self {
            found: found_in(&response),
            has_won,
        }
    }
}

fn found_in(response: &Response) -> Option<Found> {
    let reply = match response.answer {
        Answer::Reply(reply) if !reply.is_error() => reply,
        Answer::Unconfirmed { .. } => return None,
        Answer::NoRoom { size, .. } => return Some(Found::NoRoom { size }),
        _ => return Some(Found::Unknown),
    };
    if reply.code() == Code::Miss {
        return Some(Found::Nothing);
    }
    let cas = response.salted(reply.cas());
    if placeholder::is_in(&reply) {
        return Some(Found::Placeholder { cas });
    }
    let mut value = Buffer::default();
    value.put(reply.value.unwrap_or_default());
    Some(Found::Item(FoundItem {
        cas,
        flags: reply.flags(),
        seconds_left: reply.time_left().and_then(TimeLeft::seconds),
        value,
        awaits_refresh: reply.is_marked(),
        has_encoded_key: reply.has_encoded_key(),
    }))
}

/// What each of the `replicas` has under `key`, with the values. All are asked at once.
pub async fn look_up_all(
    operation: &Operation,
    set: &ReplicaSet,
    replicas: &[usize],
    key: &[u8],
) -> Vec<Found> {
    let look_up = |&replica| Lookup::new(operation, set.pool(replica), key).with_value();
    join_all(replicas.iter().map(look_up)).await
}

/// How many of the lookups have `found` this `item`.
pub fn count_same(found: &[Found], item: &FoundItem) -> usize {
    let items = found.iter().filter_map(Found::item);
    items.filter(|other| other.is_same(item)).count()
}

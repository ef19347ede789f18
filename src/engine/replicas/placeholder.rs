//! Stores, recognizes and deletes a [placeholder](crate::replication::placeholder).

use crate::engine::event::PoolId;
use crate::engine::inflight::{MemberRequest, Offer, Operation, Pending};
use crate::engine::pool::Response;
use crate::protocol::{Code, Expect, MetaLine, MetaVerb, Query, StoreMode};
pub use crate::replication::placeholder::is_in;
use crate::replication::placeholder::{FLAGS, TTL, VALUE};

/// The right to fill a key in one replica. It lasts until anything else changes the key there.
#[derive(Clone, Copy)]
pub struct Token {
    pub replica: usize,
    /// The cas of the placeholder.
    pub cas: u64,
}

/// How the store of a placeholder has ended.
pub enum Placed {
    Stored {
        cas: u64,
    },
    /// The key has an item, which an `add` leaves alone.
    KeyPresent,
    /// The member has no memory for the placeholder.
    Refused,
    /// The reply was lost or late.
    Unknown,
}

pub fn offer(
    operation: &Operation,
    pool: PoolId,
    key: &[u8],
    mode: StoreMode,
) -> Offer<Pending<Placed>> {
    offer_lasting(operation, pool, key, mode, TTL)
}

/// Adds a placeholder that lasts for another time than the usual.
pub fn offer_add(
    operation: &Operation,
    pool: PoolId,
    key: &[u8],
    seconds: u8,
) -> Offer<Pending<Placed>> {
    offer_lasting(operation, pool, key, StoreMode::Add, seconds)
}

fn offer_lasting(
    operation: &Operation,
    pool: PoolId,
    key: &[u8],
    mode: StoreMode,
    seconds: u8,
) -> Offer<Pending<Placed>> {
    let line = MetaLine::set(key, VALUE.len())
        .flags(FLAGS)
        .exptime(seconds)
        .mode(mode)
        .return_cas();
    let request = MemberRequest::meta(&line).with_body(VALUE);
    operation.offer(pool, request, read_placed)
}

fn read_placed(mut response: Response) -> Placed {
    response.note_stored_cas();
    let Some(reply) = response.reply() else {
        return Placed::Unknown;
    };
    match reply.code() {
        Code::Done => Placed::Stored {
            cas: response.salted(reply.cas()),
        },
        Code::NotStored => Placed::KeyPresent,
        _ => Placed::Refused,
    }
}

/// Deletes the placeholder with this `cas`, if it is still there. Returns `false` if the key is
/// unavailable. The reply makes no difference, since a placeholder also expires by itself.
pub async fn delete(operation: &Operation, pool: PoolId, key: &[u8], cas: u64) -> bool {
    let line = MetaLine::delete(key).if_cas(cas);
    let request = MemberRequest::meta(&line);
    operation.ask(pool, request, |_| ()).await.is_some()
}

/// Whether the reply to a read says enough to tell a placeholder from a value.
#[inline]
pub fn shows_in_reply_to(read: &Query) -> bool {
    match read.expect {
        Expect::Meta(MetaVerb::Get) => read.returns_value_or_flags(),
        Expect::Debug => false,
        _ => true,
    }
}

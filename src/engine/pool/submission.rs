//! A request with a key, on its way to that key's owner.

use xxhash_rust::xxh3::xxh3_64;

use super::pipeline::{Body, Check, Entry, Guarded};
use crate::engine::completion::Waiter;
use crate::engine::event::Lane;
use crate::handoff::{Access, Cover, Grant};
use crate::protocol::{Effect, Query};
use crate::time::Time;

/// A session's request with no larger value is not held for a congested member. Its session's
/// window bounds it.
const MAX_UNHELD_VALUE: usize = 512;

/// The request, with all that its routing needs worked out once.
pub struct Submission<'a> {
    pub query: &'a Query<'a>,
    pub body: Option<Body<'a>>,
    /// The XXH3 of the key.
    pub hash: u64,
    pub access: Access,
    /// The lane that the request is to take if it can. Only a read may ask for another than the
    /// main one.
    pub lane: Lane,
}

impl<'a> Submission<'a> {
    #[inline(always)]
    pub fn new(query: &'a Query<'a>, body: Option<Body<'a>>) -> Self {
        Self::with_hash(query, body, xxh3_64(query.key), query.effect())
    }

    /// For a caller that has the key's `hash` and the query's `effect` already.
    #[inline(always)]
    pub fn with_hash(
        query: &'a Query<'a>,
        body: Option<Body<'a>>,
        hash: u64,
        effect: Effect,
    ) -> Self {
        let access = match effect {
            Effect::Read => Access::Read,
            Effect::ReadAndTouch | Effect::Write => Access::Write,
        };
        Self {
            query,
            body,
            hash,
            access,
            lane: Lane::Main,
        }
    }
}

/// Whether a request may join a congested member's backlog, so that it does not wait behind other
/// clients' large values too. Only a session keeps it from overtaking a held write of its key.
#[cold]
pub(super) fn may_pass_backlog(waiter: Waiter, body: Option<&Body>) -> bool {
    let is_small = body.is_none_or(|body| body.bytes().len() <= MAX_UNHELD_VALUE);
    is_small && waiter.session().is_some()
}

/// What the pipeline must check before it passes on the reply to a request under `grant`.
#[inline(always)]
pub(super) fn entry(grant: &Grant, access: Access, waiter: Waiter, now: Time) -> Entry<Waiter> {
    let mut entry = Entry {
        waiter,
        sent: now,
        deadline: grant.deadline(),
        salt: grant.salt,
        check: Check::Deadline,
        guarded: Guarded {
            by_gate: matches!(grant.cover, Cover::Guard(_)),
            by_record: grant.needs_record_guard,
        },
    };
    if access == Access::Write
        && let Some(deadline) = grant.write_deadline()
    {
        entry.deadline = deadline;
        entry.check = Check::Record;
    }
    entry
}

//! A request with a key, on its way to that key's owner.

use xxhash_rust::xxh3::xxh3_64;

use super::pipeline::Body;
use crate::handoff::Access;
use crate::protocol::{Effect, Query};

/// The request, with all that its routing needs worked out once.
pub struct Submission<'a> {
    pub query: &'a Query<'a>,
    pub body: Option<Body<'a>>,
    /// The XXH3 of the key.
    pub hash: u64,
    pub access: Access,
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
        }
    }
}

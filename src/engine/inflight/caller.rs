//! Who waits for an operation, and the reply that the operation has for it.

use crate::engine::completion::RequestId;
use crate::engine::event::{CallId, CallReply};
use crate::engine::hot::FetchId;
use crate::engine::saved::{SavedQuery, SavedReply};

#[derive(Clone, Copy, Debug)]
pub enum Caller {
    Session(RequestId),
    /// A program that has called a function: `memring::Client`, or a keeper's repair.
    Library(CallId),
    NearCache(FetchId),
    Nobody,
}

/// A reply on its way from an operation to its caller.
pub enum CallerReply {
    Reply {
        caller: Caller,
        query: SavedQuery,
        reply: SavedReply,
    },
    /// The result of a call that is no memcached command.
    CallResult(CallId, CallReply),
}

//! Why a session has stopped decoding.

/// What a session that has stopped decoding waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// More bytes. `whole` is the size of the unfinished command, if that is known.
    Input { whole: Option<usize> },
    /// The answers to its own earlier requests, or its client's reading of them.
    Replies,
    /// A route for a request that was held.
    Route,
    /// Memory for a reply of this size, which has found no room.
    Memory(usize),
    /// Memory to read this many more bytes into.
    Room(usize),
}

//! The new owner's side of a handoff: takes copies from the old owners, and stores them.
//!
//! ```text
//! a sender's stream ─► arrival ─┐
//! a sender's stream ─► arrival ─┴─► copy_store ─► this member's memcached
//! ```
//!
//! - `inbox` accepts the streams, knows who has said "done", and cuts all senders off before the
//!   member begins to serve. No copy can then overwrite a client's write.
//! - `arrival` reads one message, once `value_room` has memory for its value.
//! - `copy_store` is the one connection to memcached that all streams share.
//! - `admission` decides whether a full member takes a copy.

mod admission;
pub mod arrival;
mod copy_store;
pub mod inbox;
pub mod value_room;

//! The old owner's side of a handoff: copies the moving keys to their new owners.
//!
//! ```text
//! key dump ─► copy_queue ─┐
//!                         ├─► copier ─► owner_streams ─► the new owners' keepers
//!  journal ─► backlog ────┘     │
//!                ▲              ▼
//!                └─── mend ── ledger
//! ```
//!
//! - `sender` has the tasks that a job performs. Begin there.
//! - `copy_queue` holds the listed keys, and `read_counts` finds the hottest if time is short.
//! - `backlog` holds the keys that have been written since they were copied.
//! - `copier` reads each key's present value from this member's memcached.
//! - `owner_streams` passes each copy to the `owner_stream` of its new owner.
//! - `ledger` remembers each item's version, to find the writes that the journal has missed. Its
//!   lists are `versions`.

pub mod backlog;
pub mod copier;
mod copy_queue;
mod ledger;
mod owner_stream;
pub mod owner_streams;
mod read_counts;
pub mod sender;
#[cfg(test)]
mod tests;
mod versions;

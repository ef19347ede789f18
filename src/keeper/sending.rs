//! The old owner's side of a handoff.

pub mod backlog;
pub mod copier;
pub mod copy_queue;
pub mod ledger;
pub mod owner_streams;
pub mod read_counts;
pub mod sender;
pub mod sent;

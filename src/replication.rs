//! The rules by which replicas stay fresh. Like the handoff's, they own no socket and read no clock.
//! `docs/replication-protocol.md` defines the terms, and says why they are safe.
//!
//! Each replica has a [`Mark`], which says whether it may have missed a write. Every replica stores a copy of every
//! mark, as its *witness*. [`Trust`] reads the marks, and says which replicas may be read, which is the home, and which a
//! write may skip. [`Repair`] is the keepers' side, and clears a mark again.

pub mod intent;
mod link;
mod mark;
pub mod placeholder;
mod quorum;
mod repair;
mod sighting;
mod timing;
mod trust;

pub use self::link::RepairLink;
pub use self::mark::{Missed, is_own_key, mark_key};
pub use self::quorum::{MAX_REPLICAS, Quorum};
pub use self::repair::{Repair, RepairJob, receipt_key};
pub use self::sighting::{MarkCommand, MarkReply};
pub use self::trust::{Home, Trust};

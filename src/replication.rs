//! The rules by which replicas stay fresh. Like the handoff's, they own no socket and read no
//! clock. `docs/replication-protocol.md` has the whole argument.
//!
//! A *replica* is a pool that holds the whole of a cache. The invariant is that a *trusted*
//! replica has no value that is older than an acknowledged write.
//!
//! - Each replica has a *mark*, an item that is *clear*, or *set* if the replica may have missed a
//!   write. A *blank* stands in for a mark that was lost. Every replica stores every mark, as its
//!   *witness*.
//! - A replica is trusted while a [`Quorum`] of the witnesses has shown its mark clear within the
//!   last *lease*. Only trusted replicas are read.
//! - The first trusted replica is the [`Home`], which orders all writes. The others hold *copies*
//!   of its items.
//! - A write is acknowledged once every other replica has dropped its copy. It may *skip* a replica
//!   that it cannot reach, but only after that replica's mark has been set for longer than a lease.
//!   It must reach at least half of the replicas, the home included.
//! - A copy is put back by a *fill*, which stores it under the cas of a [`placeholder`]. While a
//!   write runs, it names its key in an [`intent`] at the home.
//! - The replica's keepers then [`Repair`] the keys that the mark names, and clear it.
//!
//! [`Trust`] reads and sets the marks for one thread. `engine::replicas` has the operations that
//! follow these rules.

mod demand;
pub mod intent;
mod link;
mod mark;
pub mod placeholder;
mod quorum;
mod repair;
mod repair_job;
mod rule;
mod sighting;
mod timing;
mod trust;

pub use self::link::RepairLink;
pub use self::mark::{Missed, is_own_key, mark_key};
pub use self::quorum::{MAX_REPLICAS, Quorum};
pub use self::repair::{Repair, receipt_key};
pub use self::repair_job::RepairJob;
pub use self::rule::ReplicaRule;
pub use self::sighting::{MarkCommand, MarkReply};
pub use self::trust::{Home, MarkPoll, Trust};

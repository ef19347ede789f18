//! The rules by which replicas stay fresh. Like the handoff's, they own no socket and read no
//! clock. `docs/replication-protocol.md` has the whole argument.
//!
//! A *replica* is a pool that holds the whole of a cache, and a key's *holders* are its owners in
//! each. The invariant is that a *trusted* holder has no value that is older than an acknowledged
//! write.
//!
//! - A member that may have missed a write has a *mark*. Every member is a *witness*, and stores
//!   the [list](mark_list) of all marks. A thread acts on a list for a *lease* after a majority has
//!   shown it. Only keepers change the list.
//! - A key's first trusted holder is its [`Home`], which orders its writes. The others hold
//!   *copies*.
//! - A write is acknowledged once no other holder has the old value. It may *skip* a holder that
//!   the list has out, and then names its key in a [`note`]. It must reach at least half of the
//!   holders, the home included.
//! - A missing copy is put back by a *fill*, which stores it under the cas of a [`placeholder`].
//!   While a write runs, it names its key in an [`intent`] at the home.
//! - The member's keeper *repairs* the keys that were missed, and removes the mark.
//!
//! That is format 2. Format 1 has one mark for each replica, which any proxy can set. It is in
//! force with two replicas, with a standby, and beside an earlier release.
//!
//! | For | Format 2 | Format 1 |
//! | --- | --- | --- |
//! | The items | `mark_list`, `note` | `mark` |
//! | Reading them | `witness`, `rounds` | `sighting`, `mark_poll` |
//! | Adding them up | `witnesses`, `electorate` | `zone_trust` |
//! | Changing them | `keeper_report`, `marker`, `reconciler` | `demand` |
//! | Repairs | `member_repair` | `repair` |
//!
//! [`Trust`] answers for one thread in either format, and [`FormatSwitch`] changes between them.
//! `engine::replicas` has the operations that follow these rules.

pub mod delayed_flush;
mod demand;
mod electorate;
mod format_switch;
mod home;
pub mod intent;
mod keeper_report;
mod link;
mod mark;
mod mark_list;
mod mark_poll;
mod marker;
mod member_repair;
pub mod note;
pub mod placeholder;
mod quorum;
mod reconciler;
mod repair;
mod repair_job;
mod rounds;
mod rule;
mod shares;
mod sighting;
mod timing;
mod trust;
mod witness;
mod witnesses;
mod zone_trust;

pub use self::electorate::{Voters, WitnessId};
pub use self::format_switch::{FormatSwitch, is_format_1_in_force};
pub use self::home::Home;
pub use self::keeper_report::{KeeperReport, MemberSet, REPORT_KEY, RepairState};
pub use self::link::RepairLink;
pub use self::mark::{Missed, is_own_key, mark_key};
pub use self::mark_list::{LIST_KEY, MarkList, NoteBook, Stage};
pub use self::mark_poll::MarkPoll;
pub use self::marker::{Marker, other_epochs};
pub use self::member_repair::MemberRepair;
pub use self::quorum::{MAX_REPLICAS, Quorum};
pub use self::reconciler::Reconciler;
pub use self::repair::{Repair, receipt_key};
pub use self::repair_job::{OwnMember, RepairJob};
pub use self::rule::ReplicaRule;
pub use self::sighting::{MarkCommand, MarkReply};
pub use self::trust::{Skip, Trust};
pub use self::witness::{ListCommand, ListReply, ListVersion};
pub use self::witnesses::ListPoll;
pub use self::zone_trust::ZoneTrust;

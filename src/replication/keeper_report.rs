//! The item in which a keeper tells the others what it knows. It is on the keeper's own member.
//!
//! All keepers work the next list of marks out from the same reports, so they seldom differ.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::mark::Missed;
use crate::handoff::EpochId;

pub const REPORT_KEY: &str = "__memring:report";

/// Members, each by its replica and its share.
pub type MemberSet = BTreeSet<(usize, Missed)>;

/// How far a keeper's repairs have got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RepairState {
    /// The keeper's member lacks keys, and must be marked to be refilled.
    pub has_lost_keys: bool,
    /// Under this epoch, the member has been repaired for the mark that has been checking since the
    /// list with this number.
    pub finished: Option<(EpochId, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeeperReport {
    /// The keys of the keeper's member.
    pub share: Missed,
    /// The members that the keeper cannot reach.
    pub unreachable: MemberSet,
    pub repair: RepairState,
}

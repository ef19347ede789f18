//! An epoch is a ring with a number. A later epoch replaces an earlier one.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::format::RESERVED_PREFIX;
use super::timing::FEW_PEERS;
use crate::ring::{Roster, RosterError};

/// Names an epoch, and orders it among the others. Two keepers can propose different rosters under
/// the same number, so the id includes the roster's fingerprint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EpochId {
    pub number: u64,
    pub(super) fingerprint: u64,
}

impl EpochId {
    /// The key of the gate in the handoff to this epoch.
    pub fn gate_key(self) -> String {
        format!("{RESERVED_PREFIX}gate:{self}")
    }

    /// The key of format 1.0's journal in the handoff to this epoch. Proxies of that format append
    /// each written key to this one item, after a byte with its length.
    pub fn legacy_journal_key(self) -> String {
        format!("{RESERVED_PREFIX}journal:{self}")
    }
}

impl fmt::Display for EpochId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{:016x}", self.number, self.fingerprint)
    }
}

/// A ring that keepers have put in force, or mean to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "StoredEpoch", into = "StoredEpoch")]
pub struct Epoch {
    pub id: EpochId,
    pub roster: Arc<Roster>,
}

/// An epoch as it stands in a record. The fingerprint is not stored, but worked out by the reader.
#[derive(Serialize, Deserialize)]
struct StoredEpoch {
    number: u64,
    #[serde(flatten)]
    roster: Arc<Roster>,
}

impl Epoch {
    pub fn new(number: u64, roster: Arc<Roster>) -> Self {
        Self {
            id: EpochId {
                number,
                fingerprint: roster.fingerprint(),
            },
            roster,
        }
    }

    /// The factor, from 1 to 10, by which a waiting keeper slows down in the handoff to this ring.
    /// Few of a large ring's keys move, so most of its keepers only wait. Safety does not rest on
    /// it.
    pub fn slowdown(&self) -> u32 {
        (self.roster.members.len() / FEW_PEERS).clamp(1, 10) as u32
    }
}

impl TryFrom<StoredEpoch> for Epoch {
    type Error = RosterError;

    fn try_from(StoredEpoch { number, roster }: StoredEpoch) -> Result<Self, RosterError> {
        roster.check()?;
        Ok(Self::new(number, roster))
    }
}

impl From<Epoch> for StoredEpoch {
    fn from(epoch: Epoch) -> Self {
        Self {
            number: epoch.id.number,
            roster: epoch.roster,
        }
    }
}

impl PartialEq for Epoch {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Epoch {}

impl PartialOrd for Epoch {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Epoch {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id.cmp(&other.id)
    }
}

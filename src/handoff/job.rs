//! How the machine steers the work on the keeper's own memcached, and hears how it goes.

use std::collections::BTreeSet;

use super::record::Record;
use crate::membership::Identity;

/// The work that one record calls for. Whenever `id` changes, the old job is stopped and this one started.
#[derive(Clone, Debug)]
pub struct Job {
    pub id: u64,
    /// With a handoff, the job copies keys and follows the [`Stage`]. Without one, it purges the keys of others.
    pub record: Record,
}

/// What the machine wants of the job.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// Copy the moving keys, and keep copying the writes to them.
    #[default]
    Copy,
    /// Stop the writes, and copy the last ones. Reads go on, and the job can still return to [`Self::Copy`].
    Seal,
    /// Stop the reads too, and tell the new owners that they have everything.
    Finish,
    /// These members have released, and some others have not. Take nothing more from the former, and find out whose
    /// keys can be served.
    Await(BTreeSet<Identity>),
    /// These members have released. Purge all copies except those from one of them that also said "done".
    Settle(BTreeSet<Identity>),
}

/// What the job reports to the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Too much is left to copy during the switch. A job can fall back to this after its vote. The vote
    /// then stands, but the seal waits, or is taken back.
    Copying,
    /// The rest can be copied during the switch. It is `lossy` if only a new handoff could give some new owner its keys.
    Copied { lossy: bool },
    /// It needs its gate to stay sealed for a long mend, which the other keepers should not wait for.
    Mending,
    /// [`Stage::Seal`] is done.
    Sealed,
    /// [`Stage::Finish`] is done.
    Finished,
    /// [`Stage::Settle`] is done.
    Settled,
    /// The job cannot go on, for instance because memcached has restarted.
    Broken,
}

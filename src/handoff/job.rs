//! How the machine steers the work on the keeper's own memcached, and hears how it goes.

use std::collections::BTreeSet;

use super::record::Record;
use crate::membership::Identity;

/// The work that one record calls for. Whenever `id` changes, the driver stops the old job and
/// starts this one.
#[derive(Clone, Debug)]
pub struct Job {
    pub id: u64,
    /// With a handoff, the job copies keys and follows the [`Stage`]. Without one, it purges the
    /// keys that the member does not serve.
    pub record: Record,
}

/// What the machine wants of the job. Unlike a [`Phase`](super::Phase), a stage is not in the
/// record, and is forgotten with the job.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// Copy the moving keys, and keep copying the writes to them.
    #[default]
    Copy,
    /// Stop the writes, and copy the last ones. Reads go on, and the job can still return to
    /// [`Self::Copy`].
    Seal,
    /// Stop the reads too, and tell the new owners that they have everything.
    Finish,
    /// Prepare to serve early. The members in the set have released, and some others have not. Take
    /// no more copies from those in the set, and find out whose keys can be served.
    Await(BTreeSet<Identity>),
    /// Take no more copies at all. The members in the set have released. Purge all copies except
    /// those from one of them that also said "done".
    Settle(BTreeSet<Identity>),
}

/// What the job reports to the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Too much is left to copy during the switch. A job can fall back to this after its vote. The
    /// vote then stands, but the seal waits, or is taken back.
    Copying,
    /// The rest can be copied during the switch. A job also reports this while it is working on
    /// [`Stage::Seal`]. The copy is `lossy` if only a new handoff could give some new owner its
    /// keys.
    Copied { lossy: bool },
    /// The job needs its gate to stay sealed for a long mend. The other keepers do not release
    /// meanwhile, since that would cut the mend short.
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

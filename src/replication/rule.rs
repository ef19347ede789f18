//! Names the rules that keep replicas fresh, so that tests can break each one where it is applied.

use crate::rules;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicaRule {
    /// A write is acknowledged only when the other replicas have dropped their copies, or are
    /// marked.
    Invalidation,
    /// A copy is stored only under the cas of its placeholder.
    Token,
    /// A cas that was read together with the home counts as a token only if its copy is known to be
    /// older than both reads.
    EarlyToken,
    /// A write leaves a copy to other writers only when it has seen that change twice.
    SecondChange,
    /// A clear mark is relied on only while its lease lasts.
    MarkLease,
    /// A read that is sent without a lease counts only if the next lease is on the same list.
    EarlyRead,
    /// A mark that has changed is acted on only when every lease on its earlier state has ended.
    MarkWait,
    /// A write skips a replica only while its proxy keeps changing the mark.
    MarkAppend,
    /// Marks are read and set at a majority of the witnesses.
    Majority,
    /// A mark is cleared only after the keys that it names have been checked.
    Repair,
    /// A write skips a member only while the list of marks has it out.
    Stages,
    /// A repair begins only when no write can skip its member any more.
    RepairWait,
    /// A write that skips a member names its key in a note.
    Note,
    /// A home is given a copy's value only when every write that it had got before has ended.
    RestoreWait,
    /// A flush is repeated in the replicas that may have been filled meanwhile.
    SecondFlush,
    /// A write names its key at the home, so that the copies end up equal even if its proxy dies.
    Intent,
}

impl ReplicaRule {
    #[inline]
    pub fn holds(self) -> bool {
        rules::holds(self)
    }
}

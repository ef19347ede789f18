//! Names the rules that keep a handoff fresh, so that tests can break each one where it is applied.

use crate::rules;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A write of a moving key is entered in the journal.
    Journal,
    /// A journal that has lost an entry is not relied on.
    Tally,
    /// After a gap in the journal, every item that has changed is copied again.
    Mend,
    /// A member purges its leftovers before it gains keys.
    Purge,
    /// Keys are listed only once no proxy can be unaware of the handoff.
    LeaseWait,
    /// A reply that outlasts its lease or permit is not passed on.
    Deadline,
    /// A read of a moving key is passed on only if the gate, read just before it, still allowed
    /// reads.
    Guard,
    /// A request that is sent after its lease has lapsed counts only if the record, read just
    /// before it, was still the same.
    RecordGuard,
    /// A write that has reached a moving key without a permit is entered in the journal afterwards.
    LateJournal,
    /// Copies are kept only if their sender finished and released.
    DoneMarker,
    /// A new owner serves a key before it settles only if the key's old owner has finished and
    /// released.
    Awaited,
    /// A copy that memcached refuses is followed by a delete.
    Refusal,
    /// A missing record renews a lease only if the serial is unchanged.
    Serial,
}

impl Rule {
    #[inline]
    pub fn holds(self) -> bool {
        rules::holds(self)
    }
}

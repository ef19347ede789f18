//! Names the rules that Fresh rests on, so that tests can break each one where it is applied.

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
    /// Copies are kept only if their sender finished and released.
    DoneMarker,
    /// A new owner serves a key before it settles only if the key's old owner has finished and
    /// released.
    Awaited,
    /// A copy that memcached refuses is followed by a delete.
    Refusal,
    /// A missing record renews a lease only if the serial is unchanged.
    Serial,

    // The replicas' rules.
    /// A write is acknowledged only when the other replicas have dropped their copies, or are
    /// marked.
    Invalidation,
    /// A copy is stored only under the cas of its placeholder.
    Token,
    /// A clear mark is relied on only while its lease lasts.
    MarkLease,
    /// A mark that has changed is acted on only when every lease on its earlier state has ended.
    MarkWait,
    /// A write skips a replica only while its proxy keeps changing the mark.
    MarkAppend,
    /// Marks are read and set at a majority of the witnesses.
    Majority,
    /// A mark is cleared only after the keys that it names have been checked.
    Repair,
    /// A flush is repeated in the replicas that may have been filled meanwhile.
    SecondFlush,
    /// A write names its key at the home, so that the copies end up equal even if its proxy dies.
    Intent,
}

#[cfg(test)]
thread_local! {
    pub static BROKEN: std::cell::Cell<Option<Rule>> = const { std::cell::Cell::new(None) };
}

impl Rule {
    #[cfg(not(any(test, debug_assertions)))]
    #[inline]
    pub fn holds(self) -> bool {
        true
    }

    /// The history check names a rule in this variable. A release build does not read it.
    #[cfg(all(not(test), debug_assertions))]
    pub fn holds(self) -> bool {
        static BROKEN: std::sync::OnceLock<Option<String>> = std::sync::OnceLock::new();
        let broken = BROKEN.get_or_init(|| std::env::var("MEMRING_TEST_BROKEN_RULE").ok());
        broken
            .as_ref()
            .is_none_or(|name| *name != format!("{self:?}"))
    }

    #[cfg(test)]
    pub fn holds(self) -> bool {
        BROKEN.get() != Some(self)
    }
}

//! When an old owner lists its keys: once to copy them, and again to mend each gap in its journal.

use std::time::Duration;

use super::timing::PERMIT_WAIT;
use crate::time::Time;

/// A mend that is this quick can be made during the switch. So scaling ends even if flushes never
/// leave the journal whole.
const QUICK_MEND: Duration = Duration::from_millis(500);
/// After this many dumps the gaps come faster than they can be mended, so the next is made while
/// writes are stopped.
const MAX_DUMPS: u32 = 6;

/// The dumps of its keys that one job has made.
#[derive(Debug, Default)]
pub(super) struct Dumps {
    count: u32,
    /// When the last dump began. That dump shows every write before this time.
    began: Option<Time>,
    /// How long the last dump took, together with its copy or its mend.
    took: Duration,
    /// Since when another dump has been needed.
    needed_since: Option<Time>,
}

impl Dumps {
    pub fn is_first_done(&self) -> bool {
        self.began.is_some()
    }

    /// Whether the last dump, and a journal that is complete from `complete_from` on, leave no
    /// write out between them.
    pub fn cover(&self, complete_from: Time) -> bool {
        self.began.is_some_and(|began| began >= complete_from)
    }

    /// Whether a dump that is needed should begin now. A dump waits until the journal is complete,
    /// but constant flushes could put that off for ever. So it starts anyway after a while. Such a
    /// dump closes no gap, but shows whether a mend would fit in the switch.
    pub fn is_due(&mut self, complete_from: Time, now: Time) -> bool {
        if self.count >= MAX_DUMPS && !self.is_mend_quick() {
            // Another dump would be in vain, unless the journal has now stayed whole for as long as
            // a dump takes.
            return now.since(complete_from) >= self.took;
        }
        let needed_since = *self.needed_since.get_or_insert(now);
        now >= complete_from.min(needed_since + 2 * PERMIT_WAIT)
    }

    pub fn handle_dump(&mut self, began: Time, now: Time) {
        *self = Self {
            count: self.count + 1,
            began: Some(began),
            took: now.since(began),
            needed_since: None,
        };
    }

    pub fn is_mend_quick(&self) -> bool {
        self.took <= QUICK_MEND
    }

    pub fn may_mend_in_switch(&self) -> bool {
        self.is_mend_quick() || self.count >= MAX_DUMPS
    }
}

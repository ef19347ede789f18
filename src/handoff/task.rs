//! The tasks that a [`Work`](super::Work) gives its driver, and what the driver reports of each.

use std::collections::{BTreeMap, BTreeSet};

use super::ownership::Keep;
use crate::membership::Identity;

/// One piece of work on the keeper's own memcached, or on its streams to the new owners.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JobTask {
    /// Delete the keys that are not to be kept. A purge that is not `exact` only frees memory, and
    /// may miss some keys.
    Purge { keep: Keep, exact: bool },
    /// Begin to take copies from the old owners.
    OpenInbox,
    /// Forget the written keys, then list and copy the moving keys.
    CopyAll,
    /// Open the streams that have failed again, and copy the keys of their new owners.
    Resend,
    /// List the moving keys again, and add to the written keys those that a
    /// [`Comparison`](super::Comparison) finds.
    Mend,
    /// Copy the keys that have been written so far.
    CopyWrites,
    /// Copy the last written keys, or delete them if that takes too long.
    CopyLastWrites,
    /// Copy any written keys that are still left, and then tell the new owners "done".
    Finish,
    /// The switch goes on without "done", so the new owners will discard their copies.
    GiveUp,
    /// Take no further copies from these members. A member that has sent none counts as done.
    BarSenders(BTreeSet<Identity>),
    /// Take no further copies from anybody.
    CloseInbox,
}

/// What can be done about the streams to new owners that have failed. Of several streams, the
/// greatest value counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Delivery {
    /// Nothing: no stream has failed, or its new owner is away or has failed too often. Only that
    /// member's keys are lost.
    #[default]
    Final,
    /// A new owner refuses a second stream, because it still has the copies of the first. Only a
    /// new handoff gets past that.
    Refused,
    /// A new owner is there to be tried again.
    Resendable,
}

/// The result of a [`JobTask`].
#[derive(Clone, Debug)]
pub enum TaskOutcome {
    Done,
    /// The keys were copied. `moved` is false only if there certainly was no key to copy.
    Copied {
        delivery: Delivery,
        moved: bool,
    },
    /// The copy stopped early, as [`Work::should_stop`](super::Work::should_stop) asked.
    Stopped,
    /// The old owners that have sent copies, and for each whether it has said "done".
    Senders(BTreeMap<Identity, bool>),
}

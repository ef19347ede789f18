//! The time bounds that all proxies and keepers of a replicated cache must agree on.

use std::time::Duration;

use super::rule::ReplicaRule;

/// A reading of a mark may be acted on for this long, counted from when it was asked for.
pub const MARK_LEASE: Duration = Duration::from_millis(400);
/// After this long, nobody still acts on what a mark said before. The wait exceeds the lease,
/// because clocks may run 10% apart.
pub const MARK_WAIT: Duration = Duration::from_millis(440);

/// [`MARK_WAIT`], where Fresh rests on it.
pub fn mark_wait() -> Duration {
    if ReplicaRule::MarkWait.holds() {
        MARK_WAIT
    } else {
        Duration::ZERO
    }
}

//! Tells the stop of a whole pod from a restart of the keeper alone, and how much time that leaves.
//!
//! Kubernetes stops a pod's containers together: the keeper gets SIGTERM, and memcached's preStop
//! hook asks for `/drained`. A failed liveness probe causes only one of the two. A node that shuts
//! down causes both, and no deletion.

use std::time::Duration;

use crate::time::Time;

/// The switch gets a fifth of the time, within these bounds.
const MIN_SWITCH_TIME: Duration = Duration::from_millis(1500);
const MAX_SWITCH_TIME: Duration = Duration::from_secs(10);

/// The times that govern a member's stop.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timeouts {
    /// The longest time between SIGTERM and the preStop hook for them to count as one stop.
    pub notice: Duration,
    /// The time from SIGTERM to the end, for a member that discovery has taken off the ring.
    pub drain: Duration,
    /// The time from SIGTERM to the end, for a member that discovery still lists.
    pub preemption: Duration,
}

/// The signs that this member is being stopped.
#[derive(Clone, Copy, Debug, Default)]
pub struct Departure {
    /// When the keeper got SIGTERM.
    pub(super) signal: Option<Time>,
    /// When memcached's preStop hook last asked for `/drained`.
    pub(super) hook: Option<Time>,
}

impl Departure {
    /// When copying must end, or `None` unless the member is about to stop. `is_dropped` says that
    /// discovery has taken the member off the ring for good.
    pub fn deadline(self, timeouts: Timeouts, is_dropped: bool) -> Option<Time> {
        let signal = self.signal?;
        let is_hooked = self.hook.is_some_and(|hook| {
            let apart = hook.since(signal).max(signal.since(hook));
            apart <= timeouts.notice
        });
        let grace = if is_dropped {
            timeouts.drain
        } else if is_hooked {
            timeouts.preemption.min(timeouts.drain)
        } else {
            return None;
        };

        let switch_time = (grace / 5).clamp(MIN_SWITCH_TIME, MAX_SWITCH_TIME);
        Some(signal + grace.saturating_sub(switch_time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_the_signal_and_either_the_hook_or_discovery() {
        let [notice, drain, preemption] = [5, 180, 15].map(Duration::from_secs);
        let at = |seconds| Time::START + Duration::from_secs(seconds);
        let deadline = |signal: Option<u64>, hook: Option<u64>, is_dropped| {
            let departure = Departure {
                signal: signal.map(at),
                hook: hook.map(at),
            };
            departure.deadline(
                Timeouts {
                    notice,
                    drain,
                    preemption,
                },
                is_dropped,
            )
        };
        assert_eq!(deadline(Some(100), Some(99), false), Some(at(112)));
        assert_eq!(deadline(Some(100), None, true), Some(at(270)));
        assert_eq!(deadline(Some(100), None, false), None);
        assert_eq!(deadline(None, Some(100), false), None);
        assert_eq!(
            deadline(Some(100), Some(10), false),
            None,
            "memcached alone was restarted, long ago"
        );
    }
}

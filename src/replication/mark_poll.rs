//! Format 1: what one poll of a mark does, and at what pace the polls come.

use std::time::Duration;

use super::demand::Demand;
use super::mark::{Mark, SUSPECT};
use super::rule::ReplicaRule;
use super::sighting::{MarkCommand, Sighting};
use crate::time::Time;

/// How a thread polls the marks, which depends on whether the list of marks is in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    Full,
    /// The thread cannot tell which format is in force. It stores nothing, since a mark that
    /// appears takes the list out of force.
    Listening,
    /// A keeper looks for marks once a second.
    Watching,
    /// A proxy looks for one mark a second, in case no keeper is left that knows format 2.
    Glancing,
}

/// A reading that is due: of the mark of `replica`, at `witness`.
pub struct MarkPoll {
    pub replica: usize,
    pub witness: usize,
    /// A change to make just before the reading.
    pub command: Option<MarkCommand>,
}

/// What the next poll of a mark at one witness is to do.
pub(super) struct NextPoll {
    pub command: Option<MarkCommand>,
    /// Requests may be waiting for the result.
    pub is_urgent: bool,
}

impl NextPoll {
    pub fn change(command: MarkCommand) -> Self {
        Self {
            command: Some(command),
            is_urgent: true,
        }
    }

    pub fn set_mark() -> Self {
        Self::change(MarkCommand::Append(SUSPECT.into()))
    }

    pub fn clear_mark(cas: u64) -> Self {
        let value = Mark::new_clear();
        Self::change(MarkCommand::Replace { cas, value })
    }

    pub fn read(is_urgent: bool) -> Self {
        Self {
            command: None,
            is_urgent,
        }
    }
}

/// Appends the misses that the `demand` has and the `mark` lacks. Even an empty append changes the
/// cas, which keeps a repair from clearing the mark while writes skip.
pub(super) fn name_misses(
    mark: &Mark,
    sighting: &Sighting,
    demand: &Demand,
    now: Time,
) -> NextPoll {
    let is_urgent = demand
        .misses(now)
        .any(|missed| !sighting.allows_skipping(missed, now));
    let words = mark.lacking(demand.misses(now));
    if words.is_empty() && !ReplicaRule::MarkAppend.holds() {
        return NextPoll::read(is_urgent);
    }
    NextPoll {
        command: Some(MarkCommand::Append(words)),
        is_urgent,
    }
}

pub(super) fn next_whole_second(time: Time) -> Time {
    let seconds = time.since(Time::LONG_AGO).as_secs();
    Time::LONG_AGO + Duration::from_secs(seconds + 1)
}

/// The next whole second after `time` that is the given one of `turns`.
pub(super) fn next_turn(time: Time, turn: u64, turns: u64) -> Time {
    let next = time.since(Time::LONG_AGO).as_secs() + 1;
    Time::LONG_AGO + Duration::from_secs(next + (turn + turns - next % turns) % turns)
}

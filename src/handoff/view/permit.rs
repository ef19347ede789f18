//! A proxy's permit for one member's moving keys: taking it, using it and returning it.

use std::mem;
use std::time::Duration;

use super::lease::{Lease, MAX_REFUSAL_AGE, MIN_POLL_INTERVAL};
use crate::handoff::grant::{GateReply, Permit};
use crate::handoff::journal::{JournalTarget, ROUND_STEP, SEALED, allows_reads};
use crate::handoff::record::EpochId;
use crate::handoff::rule::Rule;
use crate::handoff::timing::PERMIT;
use crate::time::Time;

/// The longest that a request waits for the switch.
pub(super) const SWITCH_HOLD_TIME: Duration = Duration::from_secs(2);
/// An older permit is not used, because a write under it could come after the switch and fail.
const MAX_PERMIT_AGE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
enum State {
    #[default]
    None,
    Requested,
    Held {
        handoff: EpochId,
        journal: JournalTarget,
        asked: Time,
        granted: Time,
        usable_until: Time,
    },
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug)]
struct Refusal {
    /// The first refusal, and the latest.
    since: Time,
    last: Time,
    /// The round that a sealed gate showed. It changes if the keeper has opened the gate in between.
    round: Option<u64>,
    /// If the gate was missing: its handoff, and when the permit was asked for.
    missing: Option<(EpochId, Time)>,
    is_asking_again: bool,
}

/// What is to be done for a request that needs a permit.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Decision {
    pub permit: Option<Permit>,
    pub take_permit: bool,
    pub read_record: bool,
    /// The request has waited too long, and fails.
    pub give_up: bool,
}

/// It lasts as long as the connection to the member.
#[derive(Debug, Default)]
pub(super) struct PermitState {
    state: State,
    /// The member's last answer took so long that the next permit will be old when it arrives.
    is_link_slow: bool,
    /// The gate that was last seen not to allow reads. Reads wait for a permit from it, like writes.
    closed_to_reads: Option<EpochId>,
    /// Permits that are on their way back.
    returning: u32,
}

impl PermitState {
    pub fn allows_reads(&self, handoff: EpochId) -> bool {
        self.closed_to_reads != Some(handoff)
    }

    pub fn handle_failed_guard(&mut self, handoff: EpochId) {
        let was_open = self.closed_to_reads.replace(handoff) != Some(handoff);
        // The reads begin to wait only now, however long the writes have been refused.
        if was_open && let State::Refused(refusal) = &mut self.state {
            refusal.since = refusal.last;
        }
    }

    pub fn decide(&mut self, handoff: EpochId, lease: &Lease, now: Time) -> Decision {
        self.do_without_gate(handoff, lease, now);
        match &mut self.state {
            &mut State::Held {
                handoff: held,
                journal,
                asked,
                usable_until,
                ..
            } if held == handoff && now <= usable_until => {
                let journal = if Rule::Journal.holds() {
                    journal
                } else {
                    JournalTarget::Lost
                };
                Decision {
                    permit: Some(Permit {
                        journal,
                        end: asked + PERMIT,
                    }),
                    ..Decision::default()
                }
            }
            State::Held { .. } | State::Requested => Decision::default(),
            State::None => {
                self.state = State::Requested;
                self.is_link_slow |= lease.answered.since(lease.asked) > MAX_PERMIT_AGE;
                Decision {
                    take_permit: true,
                    ..Decision::default()
                }
            }
            State::Refused(refusal) => refusal.decide(lease, now),
        }
    }

    /// A flush or an eviction can take the gate. If the record, read afterwards, has not voted, then the switch has
    /// not begun, and that serves as a permit. The keeper will find its gate missing, and wait until all have expired.
    fn do_without_gate(&mut self, handoff: EpochId, lease: &Lease, now: Time) {
        if let State::Refused(Refusal {
            missing: Some((gate, asked)),
            ..
        }) = self.state
            && gate == handoff
            && lease.asked > asked
            && lease.knows_serial()
            && lease.is_copying(handoff)
        {
            self.state = self.hold(handoff, JournalTarget::Lost, asked, now);
        }
    }

    /// A permit that is old when it arrives shows a pause of this proxy, and is asked for again. If the member's last
    /// answer was as late, the cause is the link, and asking again would have no end.
    fn hold(&mut self, handoff: EpochId, journal: JournalTarget, asked: Time, now: Time) -> State {
        let was_link_slow = mem::replace(&mut self.is_link_slow, now.since(asked) > MAX_PERMIT_AGE);
        let counted_from = if was_link_slow { now } else { asked };
        State::Held {
            handoff,
            journal,
            asked,
            granted: now,
            usable_until: counted_from + MAX_PERMIT_AGE,
        }
    }

    /// Returns the gates that have counted a permit which will not be used, and so must get it back.
    pub fn handle_reply(
        &mut self,
        handoff: EpochId,
        reply: GateReply,
        asked: Time,
        now: Time,
    ) -> [Option<EpochId>; 2] {
        let count = if let GateReply::Count(count) = reply {
            Some(count)
        } else {
            None
        };
        if count.is_some_and(allows_reads) {
            self.closed_to_reads = None;
        }
        let replaced = self.counting_gate();
        if let Some(journal) = count.and_then(|count| JournalTarget::of_gate(handoff, count)) {
            self.state = self.hold(handoff, journal, asked, now);
            return [self.give_back(replaced), None];
        }
        let round = count.map(|count| count % SEALED / ROUND_STEP);
        let since = match self.state {
            State::Refused(earlier) if round.is_none() || earlier.round == round => earlier.since,
            _ => now,
        };
        let missing = (reply == GateReply::Missing).then_some((handoff, asked));
        self.state = State::Refused(Refusal {
            since,
            last: now,
            round,
            missing,
            is_asking_again: false,
        });
        [
            self.give_back(replaced),
            self.give_back(count.map(|_| handoff)),
        ]
    }

    /// A new record ends a refusal, unless it is the one that stands in for a missing gate.
    pub fn handle_record(&mut self, lease: &Lease) {
        if let State::Refused(Refusal { missing, .. }) = self.state
            && !missing.is_some_and(|(handoff, _)| lease.is_copying(handoff))
        {
            self.state = State::None;
        }
    }

    pub fn is_held(&self) -> bool {
        matches!(self.state, State::Held { .. })
    }

    /// Whether the gate has counted a permit of this proxy, or is about to.
    pub fn is_owed(&self) -> bool {
        let is_asking = matches!(
            self.state,
            State::Requested
                | State::Refused(Refusal {
                    is_asking_again: true,
                    ..
                })
        );
        is_asking || self.is_held() || self.returning > 0
    }

    /// Gives up a permit that was granted at least `age` ago. Returns the gate that must get it back.
    pub fn return_if_older(&mut self, age: Duration, now: Time) -> Option<EpochId> {
        if !matches!(self.state, State::Held { granted, .. } if now.since(granted) >= age) {
            return None;
        }
        let gate = self.counting_gate();
        self.state = State::None;
        self.give_back(gate)
    }

    pub fn handle_returned(&mut self) {
        self.returning = self.returning.saturating_sub(1);
    }

    fn give_back(&mut self, gate: Option<EpochId>) -> Option<EpochId> {
        self.returning += u32::from(gate.is_some());
        gate
    }

    fn counting_gate(&self) -> Option<EpochId> {
        match self.state {
            State::Held {
                handoff, journal, ..
            } if journal != JournalTarget::Lost => Some(handoff),
            _ => None,
        }
    }
}

impl Refusal {
    fn decide(&mut self, lease: &Lease, now: Time) -> Decision {
        let has_lasted = self.last.since(self.since) >= SWITCH_HOLD_TIME;
        let awaits_record = self.missing.is_some_and(|(_, asked)| lease.asked <= asked);
        let retry_delay = if has_lasted {
            MAX_REFUSAL_AGE
        } else {
            MIN_POLL_INTERVAL
        };
        let take_permit =
            !awaits_record && !self.is_asking_again && now.since(self.last) >= retry_delay;
        if take_permit {
            self.is_asking_again = true;
            self.missing = None;
        }
        // The keeper may have opened its gate again, so an old refusal fails no request.
        let give_up = has_lasted && now.since(self.last) <= 2 * MAX_REFUSAL_AGE;
        Decision {
            permit: None,
            take_permit,
            read_record: awaits_record || take_permit,
            give_up,
        }
    }
}

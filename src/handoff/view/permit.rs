//! A proxy's permit for one member's moving keys: taking it, using it and returning it.
//!
//! A proxy takes a permit by adding one to the member's gate. The gate counts that even when it is
//! sealed and so refuses the permit. Every count must therefore be given back, or the keeper would
//! wait for it to expire.

use std::mem;
use std::time::Duration;

use super::lease::{Lease, MAX_REFUSAL_AGE, MIN_POLL_INTERVAL};
use crate::handoff::epoch::EpochId;
use crate::handoff::grant::{GateReply, Permit};
use crate::handoff::journal::{JournalTarget, ROUND_STEP, SEALED, allows_reads};
use crate::handoff::rule::Rule;
use crate::handoff::timing::PERMIT;
use crate::time::Time;

/// The longest that a request waits for the switch.
pub(super) const SWITCH_HOLD_TIME: Duration = Duration::from_secs(2);
/// An older permit is not used, because a write under it could come after the switch and fail.
const MAX_PERMIT_AGE: Duration = Duration::from_millis(250);
/// A request that waits has the gate asked more often than this. After a longer gap, an earlier
/// refusal was that of another request.
const MAX_REFUSAL_GAP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default)]
enum PermitStatus {
    #[default]
    None,
    Requested,
    Held(HeldPermit),
    Refused(GateRefusal),
}

#[derive(Clone, Copy, Debug)]
struct HeldPermit {
    handoff: EpochId,
    journal: JournalTarget,
    /// When the permit was asked for. It runs from then.
    asked: Time,
    granted: Time,
    /// No request is sent under the permit after this time.
    usable_until: Time,
}

/// The gate has given no permit, because it is sealed, missing or unreadable.
#[derive(Clone, Copy, Debug)]
struct GateRefusal {
    /// The first refusal, and the latest.
    since: Time,
    last: Time,
    /// The round that a sealed gate showed. It changes if the keeper has opened the gate in
    /// between.
    round: Option<u64>,
    /// Set if the gate was missing.
    missing: Option<MissingGate>,
    is_asking_again: bool,
}

#[derive(Clone, Copy, Debug)]
struct MissingGate {
    handoff: EpochId,
    /// When the permit was asked for.
    asked: Time,
}

/// What is to be done for a request that needs a permit.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Decision {
    /// The request can be sent under this permit.
    pub permit: Option<Permit>,
    /// The control requests that are to be sent to the member.
    pub take_permit: bool,
    pub read_record: bool,
    /// The request has waited too long, and fails.
    pub give_up: bool,
}

/// A proxy's dealings with one member's gate. The state is dropped with the connection to the
/// member.
#[derive(Debug, Default)]
pub(super) struct PermitState {
    status: PermitStatus,
    /// The member's last answer took so long that the next permit will be old when it arrives.
    is_link_slow: bool,
    /// The gate that was last seen not to allow reads. Reads wait for a permit from it, like
    /// writes.
    closed_to_reads: Option<EpochId>,
    /// Permits that are on their way back.
    returning: u32,
}

impl PermitState {
    /// Whether a guard on the gate of `handoff` can be expected to succeed.
    pub fn allows_reads(&self, handoff: EpochId) -> bool {
        self.closed_to_reads != Some(handoff)
    }

    pub fn handle_failed_guard(&mut self, handoff: EpochId) {
        let was_open = self.closed_to_reads.replace(handoff) != Some(handoff);
        // The reads begin to wait only now, however long the writes have been refused.
        if was_open && let PermitStatus::Refused(refusal) = &mut self.status {
            refusal.since = refusal.last;
        }
    }

    /// Decides on a request that needs a permit of `handoff`.
    pub fn decide(&mut self, handoff: EpochId, lease: &Lease, now: Time) -> Decision {
        self.do_without_gate(handoff, lease, now);

        match &mut self.status {
            PermitStatus::Held(held) if held.handoff == handoff && now <= held.usable_until => {
                Decision {
                    permit: Some(held.permit()),
                    ..Decision::default()
                }
            }
            // A permit that is of no use is returned at the next tick, and then a new one is taken.
            PermitStatus::Held(_) | PermitStatus::Requested => Decision::default(),
            PermitStatus::None => {
                self.status = PermitStatus::Requested;
                self.is_link_slow |= lease.answered().since(lease.asked()) > MAX_PERMIT_AGE;
                Decision {
                    take_permit: true,
                    ..Decision::default()
                }
            }
            PermitStatus::Refused(refusal) => refusal.decide(lease, now),
        }
    }

    /// A flush or an eviction can take the gate. If the record, read afterwards, has not voted,
    /// then the switch has not begun, and that reading serves as a permit. The keeper will find its
    /// gate missing, and wait until all permits have expired.
    fn do_without_gate(&mut self, handoff: EpochId, lease: &Lease, now: Time) {
        if let PermitStatus::Refused(refusal) = self.status
            && let Some(missing) = refusal.missing
            && missing.handoff == handoff
            && lease.asked() > missing.asked
            && lease.knows_serial()
            && lease.is_copying(handoff)
        {
            self.keep(handoff, JournalTarget::Lost, missing.asked, now);
        }
    }

    fn keep(&mut self, handoff: EpochId, journal: JournalTarget, asked: Time, now: Time) {
        // A permit that is old when it arrives shows a pause of this proxy, and is asked for again.
        // If the member's last answer was as late, the cause is the link, and asking again would
        // have no end.
        let was_link_slow = mem::replace(&mut self.is_link_slow, now.since(asked) > MAX_PERMIT_AGE);
        let counted_from = if was_link_slow { now } else { asked };
        self.status = PermitStatus::Held(HeldPermit {
            handoff,
            journal,
            asked,
            granted: now,
            usable_until: counted_from + MAX_PERMIT_AGE,
        });
    }

    /// Takes the gate's reply. Returns the gates that have counted a permit which will not be used,
    /// and so must get it back.
    pub fn handle_reply(
        &mut self,
        handoff: EpochId,
        reply: GateReply,
        asked: Time,
        now: Time,
    ) -> [Option<EpochId>; 2] {
        let count = match reply {
            GateReply::Count(count) => Some(count),
            GateReply::Missing | GateReply::Error => None,
        };
        if count.is_some_and(allows_reads) {
            self.closed_to_reads = None;
        }

        let replaced = self.counting_gate();
        if let Some(journal) = count.and_then(|count| JournalTarget::of_gate(handoff, count)) {
            self.keep(handoff, journal, asked, now);
            return [self.give_back(replaced), None];
        }

        // The wait begins anew if the gate has been open since the last refusal, or may have been.
        let round = count.map(|count| count % SEALED / ROUND_STEP);
        let is_same_wait = |earlier: GateRefusal| {
            let is_same_round = round.is_none() || earlier.round == round;
            is_same_round && asked.since(earlier.last) <= MAX_REFUSAL_GAP
        };
        let since = match self.status {
            PermitStatus::Refused(earlier) if is_same_wait(earlier) => earlier.since,
            _ => now,
        };
        let missing = (reply == GateReply::Missing).then_some(MissingGate { handoff, asked });
        self.status = PermitStatus::Refused(GateRefusal {
            since,
            last: now,
            round,
            missing,
            is_asking_again: false,
        });
        let counted_in_vain = count.is_some().then_some(handoff);
        [self.give_back(replaced), self.give_back(counted_in_vain)]
    }

    /// A new record ends a refusal, unless it is the one that stands in for a missing gate.
    pub fn handle_record(&mut self, lease: &Lease) {
        let PermitStatus::Refused(refusal) = self.status else {
            return;
        };
        let stands_in = refusal
            .missing
            .is_some_and(|missing| lease.is_copying(missing.handoff));
        if !stands_in {
            self.status = PermitStatus::None;
        }
    }

    pub fn is_held(&self) -> bool {
        matches!(self.status, PermitStatus::Held(_))
    }

    /// Whether the gate has counted a permit of this proxy, or is about to.
    pub fn is_owed(&self) -> bool {
        let is_counted = match self.status {
            PermitStatus::None => false,
            PermitStatus::Requested | PermitStatus::Held(_) => true,
            PermitStatus::Refused(refusal) => refusal.is_asking_again,
        };
        is_counted || self.returning > 0
    }

    /// Gives up a permit that was granted at least `age` ago. Returns the gate that must get it
    /// back.
    pub fn return_if_older(&mut self, age: Duration, now: Time) -> Option<EpochId> {
        let PermitStatus::Held(held) = self.status else {
            return None;
        };
        if now.since(held.granted) < age {
            return None;
        }

        let gate = self.counting_gate();
        self.status = PermitStatus::None;
        self.give_back(gate)
    }

    pub fn handle_returned(&mut self) {
        self.returning = self.returning.saturating_sub(1);
    }

    fn give_back(&mut self, gate: Option<EpochId>) -> Option<EpochId> {
        self.returning += u32::from(gate.is_some());
        gate
    }

    /// The gate that has counted the permit which is held. No gate has, if a record stands in for
    /// it.
    fn counting_gate(&self) -> Option<EpochId> {
        match self.status {
            PermitStatus::Held(held) if held.journal != JournalTarget::Lost => Some(held.handoff),
            _ => None,
        }
    }
}

impl HeldPermit {
    fn permit(&self) -> Permit {
        let journal = if Rule::Journal.holds() {
            self.journal
        } else {
            JournalTarget::Lost
        };
        Permit {
            journal,
            end: self.asked + PERMIT,
        }
    }
}

impl GateRefusal {
    /// Holds the request, and keeps asking for a permit and for the record, until one of them ends
    /// the wait.
    fn decide(&mut self, lease: &Lease, now: Time) -> Decision {
        let has_lasted = self.last.since(self.since) >= SWITCH_HOLD_TIME;
        // A missing gate is not asked again before the record has been read, which may stand in for
        // it.
        let awaits_record = self
            .missing
            .is_some_and(|missing| lease.asked() <= missing.asked);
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

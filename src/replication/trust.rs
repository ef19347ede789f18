//! What one thread knows of the replicas' marks, and what it may do on that knowledge.

use std::time::Duration;

use super::mark::{Mark, Missed, SUSPECT, State};
use super::quorum::Quorum;
use super::sighting::{MarkCommand, MarkReply, Sighting, Span};
use super::timing::MARK_WAIT;
use crate::handoff::Rule;
use crate::time::Time;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A thread that has had no request for this long lets its leases lapse, and polls only once a second.
const IDLE_TIME: Duration = Duration::from_secs(5);
/// While a mark is being changed, and requests may be waiting for that.
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A mark that has been blank for this long is set. Nobody is left who knows that it was clear.
const BLANK_TIMEOUT: Duration = Duration::from_millis(500);
/// A thread that was cut off itself gets its connections back one by one. It blames no replica for this long.
const RECONNECT_TIME: Duration = Duration::from_millis(1500);
/// How long a thread goes on changing a mark after the last write that needed it, and after a keeper's report.
const WRITE_DEMAND_TIME: Duration = Duration::from_millis(50);
const REPORT_DEMAND_TIME: Duration = Duration::from_millis(1500);

/// The replica that orders writes: the first one that is trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Home {
    pub replica: usize,
    /// In this time no thread has another home.
    pub since: Time,
    pub until: Time,
}

/// One witness's copy of a replica's mark, and the polling of it.
#[derive(Debug, Default)]
struct Witness {
    sighting: Sighting,
    /// When the last poll ended, or `None` while one runs.
    polled: Option<Time>,
    /// A repair has finished for the mark with this cas.
    repaired: Option<u64>,
}

#[derive(Debug, Default)]
struct Replica {
    witnesses: Vec<Witness>,
    /// From when to when it is trusted. Every read asks for this, so it is worked out after each poll.
    trusted: Span,
    /// Until when this thread wants the mark set, and until when it is to name each miss.
    demanded_until: Time,
    missed: Vec<(Missed, Time)>,
}

/// Its driver sends what [`Trust::poll`] gives, and passes each result to [`Trust::handle_reply`].
#[derive(Debug)]
pub struct Trust {
    pub quorum: Quorum,
    replicas: Vec<Replica>,
    /// Like `trusted`, it is worked out after each poll.
    home: Option<Home>,
    next_poll: Time,
    flushed: Time,
    used: Time,
}

impl Trust {
    pub fn new(quorum: Quorum, now: Time) -> Self {
        let witness = |_| Witness {
            polled: Some(Time::LONG_AGO),
            ..Witness::default()
        };
        let replica = |_| Replica {
            witnesses: quorum.replicas().map(witness).collect(),
            ..Replica::default()
        };
        let replicas = quorum.replicas().map(replica).collect();
        Self {
            quorum,
            replicas,
            home: None,
            next_poll: Time::LONG_AGO,
            flushed: Time::LONG_AGO,
            used: now,
        }
    }

    /// Due at each request. A keeper calls it all the time, since somebody must hold a lease to put a lost mark back.
    #[inline]
    pub fn handle_use(&mut self, now: Time) {
        if now >= std::mem::replace(&mut self.used, now) + IDLE_TIME {
            self.next_poll = now;
        }
    }

    /// Whether a read that was sent to `replica` at `sent`, and has been answered by `now`, is fresh.
    #[inline]
    pub fn trusts(&self, replica: usize, sent: Time, now: Time) -> bool {
        let (since, until) = self.replicas[replica].trusted;
        since <= sent && now < until
    }

    /// `None` unless every thread that has a home has the same.
    pub fn home(&self, now: Time) -> Option<Home> {
        self.home
            .filter(|home| home.since <= now && now < home.until)
    }

    /// Whether there has been no other home since this one was given.
    pub fn is_still(&self, home: Home, now: Time) -> bool {
        now < home.until
            || self
                .home(now)
                .is_some_and(|it| it.replica == home.replica && it.since <= home.until)
    }

    /// Whether a quorum has lately answered for every mark. If not, waiting may bring more trust.
    pub fn is_informed(&self, now: Time) -> bool {
        // Trust can end a moment before the last of the leases that it was worked out from.
        let is_settled =
            |replica| self.trusts(replica, now, now) || self.clear_span(replica, now).is_none();
        self.quorum
            .replicas()
            .all(|replica| self.is_quorum(replica, |it| it.is_recent(now)) && is_settled(replica))
    }

    /// Whether so many witnesses are down that waiting for them is of no use.
    pub fn is_cut_off(&self) -> bool {
        self.quorum
            .replicas()
            .any(|replica| !self.is_quorum(replica, |sighting| !sighting.is_down))
    }

    /// Whether a write may be acknowledged without reaching the keys of `missed`. If not, it works towards that.
    pub fn may_skip(&mut self, replica: usize, missed: Missed, now: Time) -> bool {
        if self.may_blame(replica, now) {
            self.demand(replica, Some(missed), now + WRITE_DEMAND_TIME, now);
        }
        self.is_quorum(replica, |sighting| sighting.allows_skipping(missed, now))
    }

    /// A write cannot reach the home. Setting its mark makes the next replica the home. Returns whether there is one.
    pub fn suspect(&mut self, replica: usize, now: Time) -> bool {
        if self.may_blame(replica, now) {
            self.demand(replica, None, now + WRITE_DEMAND_TIME, now);
        }
        self.is_other_trusted(replica, now)
    }

    /// A keeper has seen that keys need repair. Returns whether it may say so now.
    pub fn report(&mut self, replica: usize, missed: Missed, now: Time) -> bool {
        let is_standby = self.quorum.active().all(|active| active != replica);
        let is_taken = is_standby || self.may_blame(replica, now);
        if is_taken {
            self.demand(replica, Some(missed), now + REPORT_DEMAND_TIME, now);
        }
        is_taken
    }

    /// The last trusted replica stays so, since nothing could take its place.
    fn may_blame(&self, replica: usize, now: Time) -> bool {
        let is_settled = |sighting: &Sighting| {
            sighting
                .answering_since
                .is_some_and(|at| now >= at + RECONNECT_TIME)
        };
        self.is_quorum(replica, |sighting| {
            sighting.state() == State::Set && sighting.is_recent(now)
        }) || self.is_other_trusted(replica, now) && self.is_quorum(replica, is_settled)
    }

    fn is_other_trusted(&self, replica: usize, now: Time) -> bool {
        self.quorum
            .replicas()
            .any(|other| other != replica && self.trusts(other, now, now))
    }

    fn demand(&mut self, replica: usize, missed: Option<Missed>, until: Time, now: Time) {
        let replica = &mut self.replicas[replica];
        replica.demanded_until = replica.demanded_until.max(until);
        let earlier = replica
            .missed
            .iter()
            .find(|&&(other, _)| Some(other) == missed)
            .map_or(until, |&(_, end)| end);
        replica
            .missed
            .retain(|&(other, end)| now < end && Some(other) != missed);
        replica
            .missed
            .extend(missed.map(|missed| (missed, until.max(earlier))));
        self.next_poll = self.next_poll.min(now + FAST_POLL_INTERVAL);
    }

    /// A flush takes the marks. They must be back before the next, or trust would run out in a series of flushes.
    pub fn handle_flush(&mut self, now: Time) {
        self.flushed = now;
        self.next_poll = now;
    }

    pub fn is_ready_for_flush(&self, now: Time) -> bool {
        let is_back =
            |sighting: &Sighting| sighting.asked > self.flushed && sighting.state() != State::Blank;
        let is_lost = |replica| self.trusts(replica, now, now) && !self.is_quorum(replica, is_back);
        self.is_cut_off() || self.is_informed(now) && !self.quorum.replicas().any(is_lost)
    }

    #[inline]
    pub fn next_poll(&self) -> Time {
        self.next_poll
    }

    /// The polls that are due: the replica, the witness, and what to do before reading the mark.
    pub fn poll(&mut self, now: Time) -> Vec<(usize, usize, Option<MarkCommand>)> {
        let mut polls = Vec::new();
        self.next_poll = Time::NEVER;
        let is_idle = now >= self.used + IDLE_TIME;
        for (replica, index) in self
            .quorum
            .replicas()
            .flat_map(|one| self.quorum.replicas().map(move |to| (one, to)))
        {
            let witness = &self.replicas[replica].witnesses[index];
            let Some(polled) = witness.polled else {
                continue;
            };
            let (command, is_urgent) = self.next_command(replica, witness, now);
            let due = match () {
                () if is_urgent && !witness.sighting.is_down => polled + FAST_POLL_INTERVAL,
                // All at the same moment, so that the readings add up to a quorum.
                () if is_idle => {
                    Time::LONG_AGO + Duration::from_secs(polled.since(Time::LONG_AGO).as_secs() + 1)
                }
                () => polled + POLL_INTERVAL,
            };
            if now >= due {
                polls.push((replica, index, command));
            } else {
                self.next_poll = self.next_poll.min(due);
            }
        }
        for &(replica, index, _) in &polls {
            let witness = &mut self.replicas[replica].witnesses[index];
            witness.polled = None;
            witness.repaired = None;
        }
        polls
    }

    /// Also says whether anything waits for it.
    fn next_command(
        &self,
        replica: usize,
        witness: &Witness,
        now: Time,
    ) -> (Option<MarkCommand>, bool) {
        let sighting = &witness.sighting;
        let Replica {
            demanded_until,
            missed,
            ..
        } = &self.replicas[replica];
        let Some(mark) = &sighting.mark else {
            return (Some(MarkCommand::Add(Mark::new_blank())), true);
        };
        let clear = |cas| {
            (
                Some(MarkCommand::Replace {
                    cas,
                    value: Mark::new_clear(),
                }),
                true,
            )
        };
        let is_demanded = now < *demanded_until;
        match (mark.state, witness.repaired) {
            (State::Clear | State::Blank, _) if is_demanded => {
                (Some(MarkCommand::Append(SUSPECT.into())), true)
            }
            // Misses are named only when a write is about to skip. So a short stall needs no repair.
            (State::Set, _) if is_demanded && sighting.has_stood(MARK_WAIT) => {
                let wanted = || {
                    missed
                        .iter()
                        .filter(|&&(_, until)| now < until)
                        .map(|&(missed, _)| missed)
                };
                let is_awaited = !wanted().all(|missed| sighting.allows_skipping(missed, now));
                let words = Some(mark.lacking(wanted()))
                    .filter(|words| !words.is_empty() || Rule::MarkAppend.holds());
                (words.map(MarkCommand::Append), is_awaited)
            }
            (_, Some(cas)) => clear(cas),
            // No write has skipped a replica that is trusted, and one that does later will have changed the cas.
            (State::Blank, _) if self.trusts(replica, now, now) => clear(sighting.cas),
            (State::Blank, _) if sighting.has_stood(BLANK_TIMEOUT) => {
                (Some(MarkCommand::Append(SUSPECT.into())), true)
            }
            (State::Blank, _) => (None, false),
            (State::Set, _) => (None, !sighting.has_stood(MARK_WAIT)),
            // Of two witnesses neither outvotes the other, so both must have the mark set for a home to be found.
            (State::Clear, _)
                if self.is_disputed(replica, now) && sighting.has_stood(BLANK_TIMEOUT) =>
            {
                (Some(MarkCommand::Append(SUSPECT.into())), true)
            }
            (State::Clear, _) => (None, sighting.asked <= self.flushed),
        }
    }

    /// `asked` is no later than when the poll was sent.
    pub fn handle_reply(
        &mut self,
        replica: usize,
        witness: usize,
        reply: MarkReply,
        asked: Time,
        now: Time,
    ) {
        let witness = &mut self.replicas[replica].witnesses[witness];
        witness.sighting.handle_reply(reply, asked, now);
        witness.polled = Some(now);
        self.next_poll = self.next_poll.min(now + FAST_POLL_INTERVAL);
        self.replicas[replica].trusted = self.clear_span(replica, now).unwrap_or_default();
        self.home = self.find_home(now);
    }

    /// Has the marks cleared that still have these `cas` values, which are by witness.
    pub(super) fn handle_repair(&mut self, replica: usize, cas: &[Option<u64>], now: Time) {
        self.replicas[replica]
            .witnesses
            .iter_mut()
            .zip(cas)
            .for_each(|(witness, &cas)| witness.repaired = cas);
        self.next_poll = now;
    }

    pub(super) fn sightings(&self, replica: usize) -> impl Iterator<Item = &Sighting> + Clone {
        self.replicas[replica]
            .witnesses
            .iter()
            .map(|witness| &witness.sighting)
    }

    pub(super) fn is_quorum(&self, replica: usize, agrees: impl Fn(&Sighting) -> bool) -> bool {
        let sighting = |witness: usize| &self.replicas[replica].witnesses[witness].sighting;
        let deciding = self
            .quorum
            .deciding_witness(|witness| sighting(witness).is_gone);
        self.quorum
            .is_met(deciding, |witness| agrees(sighting(witness)))
    }

    fn find_home(&self, now: Time) -> Option<Home> {
        let wait = if Rule::MarkWait.holds() {
            MARK_WAIT
        } else {
            Duration::ZERO
        };
        let mut since = Time::LONG_AGO;
        let mut until = Time::NEVER;
        for replica in self.quorum.replicas() {
            if let Some((from, to)) = self.clear_span(replica, now) {
                return Some(Home {
                    replica,
                    since: since.max(from + wait),
                    until: until.min(to),
                });
            }
            let (from, to) = self.shared_span(replica, |sighting| sighting.set_span(now))?;
            since = since.max(from);
            until = until.min(to);
        }
        None
    }

    /// The second of two witnesses may have decided alone, while the first was taken for gone.
    fn is_disputed(&self, replica: usize, now: Time) -> bool {
        let is_set =
            |sighting: &Sighting| sighting.state() == State::Set && sighting.is_recent(now);
        self.quorum.replicas().len() == 2 && self.sightings(replica).any(is_set)
    }

    fn clear_span(&self, replica: usize, now: Time) -> Option<Span> {
        self.shared_span(replica, |sighting| sighting.clear_span(now))
            .filter(|_| !self.is_disputed(replica, now))
    }

    /// The time that the spans of one quorum have in common. It begins as early as it can, and then ends as late.
    fn shared_span(
        &self,
        replica: usize,
        span: impl Fn(&Sighting) -> Option<Span>,
    ) -> Option<Span> {
        let is_shared = |since, until| {
            self.is_quorum(replica, |it| {
                span(it).is_some_and(|it| it.0 <= since && until <= it.1)
            })
        };
        let spans = || self.sightings(replica).filter_map(&span);
        let since = spans()
            .map(|(since, _)| since)
            .filter(|&since| is_shared(since, Time::LONG_AGO))
            .min()?;
        Some((
            since,
            spans()
                .map(|(_, until)| until)
                .filter(|&until| is_shared(since, until))
                .max()?,
        ))
    }
}

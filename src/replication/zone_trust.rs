//! Format 1: what one thread knows of the replicas' marks, and what it may do on that knowledge.

use std::time::Duration;

use super::demand::Demand;
use super::home::Home;
use super::mark::{Mark, MarkState, Missed};
use super::mark_poll::{MarkPoll, NextPoll, Pace, name_misses, next_turn, next_whole_second};
use super::quorum::Quorum;
use super::sighting::{MarkCommand, MarkReply, Sighting, Span};
use super::timing::{MARK_WAIT, mark_wait};
use crate::time::Time;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The interval while a mark is being changed, and requests may be waiting for that.
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A thread that has had no request for this long lets its leases lapse, and polls once a second.
const IDLE_TIME: Duration = Duration::from_secs(5);
/// A mark that has been blank for this long is set. Nobody is left who knows that it was clear.
const BLANK_TIMEOUT: Duration = Duration::from_millis(500);
/// A thread that was cut off itself gets its connections back one by one. It blames no replica for
/// this long.
const RECONNECT_TIME: Duration = Duration::from_millis(1500);
/// How long a thread goes on changing a mark after the last write that needed the change.
const WRITE_DEMAND_TIME: Duration = Duration::from_millis(50);
/// How long a thread goes on changing a mark after a keeper's report.
const REPORT_DEMAND_TIME: Duration = Duration::from_millis(1500);

/// A replica's mark as one witness has it, and the polling of that item.
#[derive(Debug, Default)]
struct Witness {
    sighting: Sighting,
    /// When the last poll ended, or `None` while a poll runs.
    polled: Option<Time>,
    /// A repair has finished for the mark with this cas.
    repaired: Option<u64>,
    /// The mark with this cas is left over from before the list of marks came into force.
    obsolete: Option<u64>,
}

#[derive(Debug, Default)]
struct Replica {
    witnesses: Vec<Witness>,
    /// When the replica is trusted. Every read asks for this, so it is worked out after each poll.
    trusted: Span,
    demand: Demand,
}

/// The driver sends what [`ZoneTrust::poll`] gives, and passes each result back.
#[derive(Debug)]
pub struct ZoneTrust {
    quorum: Quorum,
    replicas: Vec<Replica>,
    /// The home is worked out after each poll too.
    home: Option<Home>,
    pace: Pace,
    next_poll: Time,
    last_flush: Time,
    last_use: Time,
}

impl ZoneTrust {
    pub fn new(quorum: Quorum, now: Time) -> Self {
        let mut replicas = Vec::new();
        for _ in quorum.replicas() {
            let mut replica = Replica::default();
            for _ in quorum.replicas() {
                replica.witnesses.push(Witness {
                    polled: Some(Time::LONG_AGO),
                    ..Witness::default()
                });
            }
            replicas.push(replica);
        }
        Self {
            quorum,
            replicas,
            home: None,
            pace: Pace::Full,
            next_poll: Time::LONG_AGO,
            last_flush: Time::LONG_AGO,
            last_use: now,
        }
    }

    pub fn quorum(&self) -> &Quorum {
        &self.quorum
    }

    pub fn pace(&self) -> Pace {
        self.pace
    }

    pub(super) fn set_pace(&mut self, pace: Pace, now: Time) {
        if self.pace != pace {
            self.pace = pace;
            self.next_poll = now;
        }
    }

    /// Takes each request, so that the leases are kept up. A keeper calls this all the time, since
    /// somebody must hold a lease to put a lost mark back.
    #[inline]
    pub fn handle_use(&mut self, now: Time) {
        if self.is_idle(now) {
            self.next_poll = now;
        }
        self.last_use = now;
    }

    #[inline]
    fn is_idle(&self, now: Time) -> bool {
        now >= self.last_use + IDLE_TIME
    }

    // What may be read, and where writes go.

    #[inline]
    pub fn is_trusted(&self, replica: usize, now: Time) -> bool {
        now < self.replicas[replica].trusted.until
    }

    /// `None` unless every thread that has a home has the same one.
    pub fn home(&self, now: Time) -> Option<Home> {
        self.home
            .filter(|home| home.since <= now && now < home.until)
    }

    /// Whether a quorum has lately answered for every mark. If not, waiting may bring more trust.
    pub fn is_informed(&self, now: Time) -> bool {
        for replica in self.quorum.replicas() {
            if !self.is_quorum(replica, |sighting| sighting.is_recent(now)) {
                return false;
            }
            // Trust can end a moment before the last of the leases that it was worked out from.
            if !self.is_trusted(replica, now) && self.clear_span(replica, now).is_some() {
                return false;
            }
        }
        true
    }

    /// Whether so many witnesses are down that waiting for them is of no use.
    pub fn is_cut_off(&self) -> bool {
        let has_quorum = |replica| self.is_quorum(replica, |sighting| !sighting.is_down());
        !self.quorum.replicas().all(has_quorum)
    }

    // Setting marks.

    /// Asks for the mark of `replica` to be set, and to name `missed`. Returns whether a write may
    /// already be acknowledged without reaching those keys there.
    pub fn request_skip(&mut self, replica: usize, missed: Missed, now: Time) -> bool {
        if self.may_blame(replica, now) {
            self.demand_mark(replica, Some(missed), WRITE_DEMAND_TIME, now);
        }
        self.is_quorum(replica, |sighting| sighting.allows_skipping(missed, now))
    }

    /// Asks for the mark of `home` to be set, because a write cannot reach it. The next trusted
    /// replica then becomes the home.
    pub fn request_new_home(&mut self, home: usize, now: Time) {
        if self.may_blame(home, now) {
            self.demand_mark(home, None, WRITE_DEMAND_TIME, now);
        }
    }

    /// Takes a keeper's report that the keys of `missed` need repair. Returns `false` if the mark
    /// may not be set now, so that the report must be repeated.
    pub fn report(&mut self, replica: usize, missed: Missed, now: Time) -> bool {
        if !self.quorum.is_standby(replica) && !self.may_blame(replica, now) {
            return false;
        }
        self.demand_mark(replica, Some(missed), REPORT_DEMAND_TIME, now);
        true
    }

    /// Whether this thread may set the mark of `replica`, or add to it.
    fn may_blame(&self, replica: usize, now: Time) -> bool {
        if self.is_quorum(replica, |sighting| sighting.is_recently_set(now)) {
            return true;
        }
        // Never mark the only trusted replica, since nothing could take its place.
        if !self.is_other_trusted(replica, now) {
            return false;
        }
        self.is_quorum(replica, |sighting| {
            sighting.has_answered_for(RECONNECT_TIME, now)
        })
    }

    pub fn is_other_trusted(&self, replica: usize, now: Time) -> bool {
        let mut others = self.quorum.replicas().filter(|&other| other != replica);
        others.any(|other| self.is_trusted(other, now))
    }

    fn demand_mark(&mut self, replica: usize, missed: Option<Missed>, span: Duration, now: Time) {
        self.replicas[replica].demand.add(missed, now + span, now);
        self.next_poll = self.next_poll.min(now + FAST_POLL_INTERVAL);
    }

    // Flushes, which take the marks along with all other items.

    pub fn handle_flush(&mut self, now: Time) {
        self.last_flush = now;
        self.next_poll = now;
    }

    /// The marks must be back before the next flush, or trust would run out in a series of flushes.
    pub fn is_ready_for_flush(&self, now: Time) -> bool {
        if self.is_cut_off() {
            return true;
        }
        let is_back = |sighting: &Sighting| {
            sighting.asked() > self.last_flush && sighting.state() != MarkState::Blank
        };
        let is_lost = |replica| self.is_trusted(replica, now) && !self.is_quorum(replica, is_back);
        self.is_informed(now) && !self.quorum.replicas().any(is_lost)
    }

    // Polling.

    #[inline]
    pub fn next_poll(&self) -> Time {
        self.next_poll
    }

    /// The polls that are due.
    pub fn poll(&mut self, now: Time) -> Vec<MarkPoll> {
        let mut polls = Vec::new();
        self.next_poll = Time::NEVER;
        for replica in self.quorum.replicas() {
            for witness in self.quorum.replicas() {
                polls.extend(self.poll_if_due(replica, witness, now));
            }
        }
        polls
    }

    fn poll_if_due(&mut self, replica: usize, index: usize, now: Time) -> Option<MarkPoll> {
        let witness = &self.replicas[replica].witnesses[index];
        let polled = witness.polled?;
        let next = match witness.obsolete {
            Some(cas) => NextPoll::change(MarkCommand::Delete { cas }),
            None if self.pace == Pace::Full => self.plan_poll(replica, witness, now),
            None if self.pace == Pace::Listening
                && self.replicas[replica].demand.is_active(now) =>
            {
                self.plan_poll(replica, witness, now)
            }
            None => NextPoll::read(false),
        };
        let count = self.replicas.len();
        let due = if next.is_urgent && !witness.sighting.is_down() {
            polled + FAST_POLL_INTERVAL
        } else if self.pace == Pace::Glancing {
            next_turn(
                polled,
                (replica * count + index) as u64,
                (count * count) as u64,
            )
        } else if self.is_idle(now) || self.pace == Pace::Watching {
            // All witnesses are read at the same moment, so that the readings add up to a quorum.
            next_whole_second(polled)
        } else {
            polled + POLL_INTERVAL
        };
        if now < due {
            self.next_poll = self.next_poll.min(due);
            return None;
        }

        let witness = &mut self.replicas[replica].witnesses[index];
        witness.polled = None;
        witness.repaired = None;
        witness.obsolete = None;
        Some(MarkPoll {
            replica,
            witness: index,
            command: next.command,
        })
    }

    fn plan_poll(&self, replica: usize, witness: &Witness, now: Time) -> NextPoll {
        let sighting = &witness.sighting;
        let Some(mark) = sighting.mark() else {
            return NextPoll::change(MarkCommand::Add(Mark::new_blank()));
        };

        let demand = &self.replicas[replica].demand;
        if demand.is_active(now) {
            if mark.state != MarkState::Set {
                return NextPoll::set_mark();
            }
            // Misses are named only when a write is about to skip, so a short stall needs no
            // repair.
            if sighting.has_stood(MARK_WAIT) {
                return name_misses(mark, sighting, demand, now);
            }
        }
        if let Some(cas) = witness.repaired {
            return NextPoll::clear_mark(cas);
        }

        match mark.state {
            // No write has skipped a replica that is trusted, and one that does later will have
            // changed the cas.
            MarkState::Blank if self.is_trusted(replica, now) => {
                NextPoll::clear_mark(sighting.cas())
            }
            MarkState::Blank if sighting.has_stood(BLANK_TIMEOUT) => NextPoll::set_mark(),
            MarkState::Blank => NextPoll::read(false),
            MarkState::Set => NextPoll::read(!sighting.has_stood(MARK_WAIT)),
            // Of two witnesses neither outvotes the other, so both must have the mark set before a
            // home can be found.
            MarkState::Clear
                if self.is_disputed(replica, now) && sighting.has_stood(BLANK_TIMEOUT) =>
            {
                NextPoll::set_mark()
            }
            MarkState::Clear => NextPoll::read(sighting.asked() <= self.last_flush),
        }
    }

    /// Takes the result of a poll. `asked` is no later than when the poll was sent.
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

    /// A repair has finished. The next polls clear the mark at each witness where it still has that
    /// witness's `cas`.
    pub(super) fn handle_repair(&mut self, replica: usize, cas: &[Option<u64>], now: Time) {
        for (witness, &cas) in self.replicas[replica].witnesses.iter_mut().zip(cas) {
            witness.repaired = cas;
        }
        self.next_poll = now;
    }

    /// Has the next polls delete the marks of `replica`, where they still have these `cas` values.
    pub(super) fn delete_marks(&mut self, replica: usize, cas: &[Option<u64>], now: Time) {
        for (witness, &cas) in self.replicas[replica].witnesses.iter_mut().zip(cas) {
            witness.obsolete = cas;
        }
        self.next_poll = now;
    }

    /// Has the mark of every replica set, so that none is the home.
    pub(super) fn set_all_marks(&mut self, now: Time) {
        for replica in self.quorum.replicas() {
            self.demand_mark(replica, None, REPORT_DEMAND_TIME, now);
        }
    }

    // Adding the witnesses' readings up.

    /// Whether some witness has lately shown a mark that a change to format 2 has not left behind.
    pub(super) fn is_in_use(&self, now: Time) -> bool {
        let is_in_use = |sighting: &Sighting| {
            sighting.is_recent(now) && sighting.mark().is_some_and(|mark| !mark.is_bare())
        };
        let mut replicas = self.quorum.replicas();
        replicas.any(|replica| self.sightings(replica).any(is_in_use))
    }

    /// The mark of `replica`, as each witness has shown it.
    pub(super) fn sightings(&self, replica: usize) -> impl Iterator<Item = &Sighting> {
        let witnesses = &self.replicas[replica].witnesses;
        witnesses.iter().map(|witness| &witness.sighting)
    }

    /// Whether a quorum of the witnesses `agrees` about the mark of `replica`.
    pub(super) fn is_quorum(&self, replica: usize, agrees: impl Fn(&Sighting) -> bool) -> bool {
        let sighting = |witness: usize| &self.replicas[replica].witnesses[witness].sighting;
        let deciding = self
            .quorum
            .deciding_witness(|witness| sighting(witness).is_gone());
        self.quorum
            .is_met(deciding, |witness| agrees(sighting(witness)))
    }

    /// The home is the first replica whose mark is clear, for as long as all marks before it are
    /// known to be set.
    fn find_home(&self, now: Time) -> Option<Home> {
        let mut since = Time::LONG_AGO;
        let mut until = Time::NEVER;
        for replica in self.quorum.replicas() {
            if let Some(clear) = self.clear_span(replica, now) {
                // Others may act on the mark's earlier state, and so have a later home, for a
                // lease.
                since = since.max(clear.since + mark_wait());
                until = until.min(clear.until);
                return Some(Home {
                    replica,
                    since,
                    until,
                    list: None,
                });
            }
            let untrusted = self.shared_span(replica, |sighting| sighting.set_span(now))?;
            since = since.max(untrusted.since);
            until = until.min(untrusted.until);
        }
        None
    }

    /// With two witnesses, either one's set mark counts. The second may have decided alone, while
    /// the first was taken for gone.
    fn is_disputed(&self, replica: usize, now: Time) -> bool {
        let is_set = |sighting: &Sighting| sighting.is_recently_set(now);
        self.quorum.replicas().len() == 2 && self.sightings(replica).any(is_set)
    }

    /// The time in which a quorum vouches for a clear mark.
    fn clear_span(&self, replica: usize, now: Time) -> Option<Span> {
        if self.is_disputed(replica, now) {
            return None;
        }
        self.shared_span(replica, |sighting| sighting.clear_span(now))
    }

    /// The time that the spans of one quorum have in common. It begins as early as it can, and then
    /// ends as late as it can.
    fn shared_span(
        &self,
        replica: usize,
        span_of: impl Fn(&Sighting) -> Option<Span>,
    ) -> Option<Span> {
        let is_shared = |since, until| {
            let covers = |span: Span| span.since <= since && until <= span.until;
            self.is_quorum(replica, |sighting| span_of(sighting).is_some_and(covers))
        };
        let spans = || self.sightings(replica).filter_map(&span_of);

        let beginnings = spans().map(|span| span.since);
        let since = beginnings
            .filter(|&since| is_shared(since, Time::LONG_AGO))
            .min()?;
        let ends = spans().map(|span| span.until);
        let until = ends.filter(|&until| is_shared(since, until)).max()?;
        Some(Span { since, until })
    }
}

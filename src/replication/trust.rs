//! What one thread may do with a key: where to read it, where to write it, and whom to skip.
//!
//! While the list of marks is in force, members are trusted one by one, which is format 2.
//! Otherwise [`ZoneTrust`] trusts whole replicas, which is format 1.

use std::sync::Arc;
use std::time::Duration;

use super::electorate::{Voters, WitnessId};
use super::home::Home;
use super::mark::Missed;
use super::mark_list::{ListedMark, Stage};
use super::mark_poll::{MarkPoll, Pace};
use super::quorum::Quorum;
use super::rounds::Rounds;
use super::rule::ReplicaRule;
use super::shares::{KeyMark, RingShares};
use super::sighting::MarkReply;
use super::witness::ListReply;
use super::witnesses::{ListLease, ListPoll, Witnesses};
use super::zone_trust::ZoneTrust;
use crate::ring::Ring;
use crate::time::Time;

/// Keepers mark a member within this time if it is down for them too. If they do not, the fault is
/// this thread's own.
const MARKING_TIME: Duration = Duration::from_millis(1500);
/// After this long, a proxy looks whether any keeper is alive.
const KEEPERS_TIME: Duration = Duration::from_millis(400);

/// Whether a write may be acknowledged without reaching a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    NotYet,
    /// The write must first name its key in the `notes` with this id, if there are any.
    Allowed {
        notes: Option<u64>,
    },
}

/// The readings that are due.
pub struct Polls {
    pub lists: Vec<ListPoll>,
    pub marks: Vec<MarkPoll>,
}

/// The driver sends what [`Trust::poll`] gives, and passes each result back.
#[derive(Debug)]
pub struct Trust {
    zones: ZoneTrust,
    witnesses: Witnesses,
    /// `None` for a thread that has no use for the lists.
    rounds: Option<Rounds>,
    names: Vec<String>,
    /// By replica.
    shares: Vec<RingShares>,
    /// The lease on a list that is in force. Every read asks for this, so it is worked out after
    /// each poll.
    in_force: Option<ListLease>,
    is_keeper: bool,
    last_flush: Time,
    misses_keepers_until: Time,
}

impl Trust {
    pub fn new(quorum: Quorum, names: Vec<String>, is_keeper: bool, now: Time) -> Self {
        // A keeper with a standby cannot use the list, but must take it out of force.
        let reads_lists = quorum.allows_list() || (is_keeper && names.len() > 2);
        let mut trust = Self {
            shares: names.iter().map(|_| RingShares::default()).collect(),
            zones: ZoneTrust::new(quorum, now),
            witnesses: Witnesses::default(),
            rounds: reads_lists.then(|| Rounds::new(is_keeper)),
            names,
            in_force: None,
            is_keeper,
            last_flush: Time::LONG_AGO,
            misses_keepers_until: Time::LONG_AGO,
        };
        trust.choose_format(now);
        trust
    }

    pub fn quorum(&self) -> &Quorum {
        self.zones.quorum()
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn zones(&self) -> &ZoneTrust {
        &self.zones
    }

    pub fn zones_mut(&mut self) -> &mut ZoneTrust {
        &mut self.zones
    }

    pub fn witnesses(&self) -> &Witnesses {
        &self.witnesses
    }

    /// Lets a keeper propose a list.
    pub(super) fn change_lists(&mut self, now: Time, change: impl FnOnce(&mut Witnesses)) {
        change(&mut self.witnesses);
        if let Some(rounds) = &mut self.rounds {
            rounds.handle_change(&self.witnesses, now);
        }
    }

    pub fn reads_lists(&self) -> bool {
        self.rounds.is_some()
    }

    /// Whether the thread goes by format 2, even if its lease has ended.
    #[inline]
    pub fn uses_list(&self) -> bool {
        self.in_force.is_some()
    }

    /// The lease on the list in force.
    #[inline]
    pub fn lease(&self, now: Time) -> Option<&ListLease> {
        self.in_force.as_ref().filter(|lease| now < lease.end())
    }

    /// Takes each request, so that the leases are kept up.
    #[inline]
    pub fn handle_use(&mut self, now: Time) {
        self.zones.handle_use(now);
        if let Some(rounds) = &mut self.rounds {
            rounds.handle_use(now);
        }
    }

    /// Something waits for a lease, or for the marks to change.
    pub fn handle_wait(&mut self, now: Time) {
        if let Some(rounds) = &mut self.rounds
            && !self.witnesses.is_cut_off()
        {
            rounds.handle_wait(now);
        }
    }

    pub fn set_ring(&mut self, replica: usize, ring: &Arc<Ring>) {
        self.shares[replica].set_ring(ring);
    }

    pub fn set_voters(&mut self, replicas: Vec<Voters>) {
        self.witnesses.set_voters(replicas);
    }

    /// Whether `share` is of the ring in force in `replica`.
    pub(super) fn is_current(&self, replica: usize, share: Missed) -> bool {
        let digest = self.shares.get(replica).and_then(RingShares::digest);
        matches!(share, Missed::Share { ring, .. } if digest == Some(ring))
    }

    /// The name of the member that has `share`.
    pub(super) fn name_of(&self, replica: usize, share: Missed) -> Option<&str> {
        self.shares.get(replica)?.name_of(share)
    }

    /// The keys that the owner of `key` in `replica` has.
    pub fn share_of(&self, replica: usize, key: &[u8]) -> Missed {
        self.shares[replica].share_of(key)
    }

    // What may be read, and where writes go.

    /// The stage that the holder of `key` in `replica` is in. `None` if it is not marked.
    #[inline]
    fn stage(&self, lease: &ListLease, replica: usize, key: &[u8]) -> Option<Stage> {
        if lease.list.marks.is_empty() {
            return None;
        }
        match self.shares[replica].mark_of(&lease.list, replica, key) {
            KeyMark::Unmarked => None,
            KeyMark::Marked(mark) => Some(mark.stage),
            KeyMark::Unknown => Some(Stage::Suspect),
        }
    }

    /// Whether a read of `key` that is sent to `replica` now will see every acknowledged write.
    #[inline]
    pub fn is_trusted(&self, replica: usize, key: &[u8], now: Time) -> bool {
        let Some(lease) = &self.in_force else {
            return self.zones.is_trusted(replica, now);
        };
        now < lease.end() && self.is_read_under(lease, replica, key)
    }

    #[inline]
    fn is_read_under(&self, lease: &ListLease, replica: usize, key: &[u8]) -> bool {
        let stage = self.stage(lease, replica, key);
        matches!(stage, None | Some(Stage::Returning))
    }

    /// Whether a read of `key` is worth sending to `replica` while the lease is being renewed. It
    /// counts only if [`Self::has_been_trusted`] says so afterwards.
    pub fn may_read_early(&self, replica: usize, key: &[u8], now: Time) -> bool {
        let Some(lease) = &self.in_force else {
            return false;
        };
        now >= lease.end() && self.is_read_under(lease, replica, key) && !self.is_cut_off()
    }

    /// Whether a read of `key` that was `sent` to `replica` has seen every write that was
    /// acknowledged by then. A write can skip a member only after two steps of the list, and those
    /// cannot be undone. So it is enough that the list is the same before and after.
    pub fn has_been_trusted(&self, replica: usize, key: &[u8], sent: Time, now: Time) -> bool {
        let is_same_list = self.lease(now).is_some_and(|lease| lease.since <= sent);
        (is_same_list && self.is_trusted(replica, key, now)) || !ReplicaRule::EarlyRead.holds()
    }

    /// `None` unless every thread that has a home for `key` has the same one.
    pub fn home(&self, key: &[u8], now: Time) -> Option<Home> {
        if !self.uses_list() {
            return self.zones.home(now);
        }
        let lease = self.lease(now)?;
        for replica in self.quorum().replicas() {
            match self.stage(lease, replica, key) {
                None => return Some(home_in(lease, replica)),
                Some(Stage::Out | Stage::Checking) => {}
                Some(Stage::Suspect | Stage::Returning) => break,
            }
        }
        None
    }

    /// The home, if all keys have the same one.
    pub fn home_of_all(&self, now: Time) -> Option<Home> {
        if !self.uses_list() {
            return self.zones.home(now);
        }
        let lease = self.lease(now)?;
        let is_marked = lease.list.marks_of(0).next().is_some();
        (!is_marked).then(|| home_in(lease, 0))
    }

    /// Whether no thread can have had another home for `key` since [`Self::home`] gave this one.
    pub fn is_still(&self, home: Home, key: &[u8], now: Time) -> bool {
        now < home.until || self.renewed(home, key, now).is_some()
    }

    /// The same `home` under the present lease, if it has lasted. Whoever waits through several
    /// changes of the list must follow them with this.
    pub fn renewed(&self, home: Home, key: &[u8], now: Time) -> Option<Home> {
        self.home(key, now).filter(|&it| home.lasts_into(it))
    }

    /// Whether the list in force is about to give `key` a home.
    pub fn is_home_changing(&self, key: &[u8], now: Time) -> bool {
        let Some(lease) = self.lease(now) else {
            return false;
        };
        let mut stages = self
            .quorum()
            .replicas()
            .map(|it| self.stage(lease, it, key));
        stages.any(|stage| matches!(stage, Some(Stage::Suspect | Stage::Returning)))
    }

    /// Whether the witnesses have lately said who is trusted. If not, waiting may bring more trust.
    pub fn is_informed(&self, now: Time) -> bool {
        if self.uses_list() {
            return self.lease(now).is_some();
        }
        self.zones.is_informed(now)
    }

    /// Whether so many witnesses are down that waiting for them is of no use.
    pub fn is_cut_off(&self) -> bool {
        if self.uses_list() {
            return self.witnesses.is_cut_off();
        }
        // A thread that has just started may yet find a list in force.
        let may_find_list = self.zones.pace() == Pace::Listening && !self.witnesses.is_cut_off();
        self.zones.is_cut_off() && !may_find_list
    }

    // Members that cannot be reached.

    /// Whether a write of `key` may skip its holder in `replica`. In format 1 the thread also sets
    /// the mark for that. In format 2 that is for the keepers.
    pub fn request_skip(&mut self, replica: usize, key: &[u8], now: Time) -> Skip {
        let share = self.share_of(replica, key);
        let Some(lease) = self.in_force.clone() else {
            return self.request_zone_skip(replica, share, now);
        };
        match self.shares[replica].mark_of(&lease.list, replica, key) {
            KeyMark::Marked(mark) if now < lease.end() => self.skip_under(Some(mark), share, now),
            _ => self.skip_under(None, share, now),
        }
    }

    /// Like [`Self::request_skip`], for all the keys of a member's `share`.
    pub fn request_share_skip(&mut self, replica: usize, share: Missed, now: Time) -> Skip {
        if !self.uses_list() {
            return self.request_zone_skip(replica, share, now);
        }
        let list = self.lease(now).map(|lease| lease.list.clone());
        let mark = list.as_ref().and_then(|it| it.covering(replica, share));
        self.skip_under(mark, share, now)
    }

    fn request_zone_skip(&mut self, replica: usize, share: Missed, now: Time) -> Skip {
        if self.zones.request_skip(replica, share, now) {
            Skip::Allowed { notes: None }
        } else {
            Skip::NotYet
        }
    }

    fn skip_under(&mut self, mark: Option<&ListedMark>, share: Missed, now: Time) -> Skip {
        if let Some(mark) = mark
            && (mark.stage == Stage::Out || !ReplicaRule::Stages.holds())
            && (mark.keys != Missed::All || mark.names(share))
        {
            let notes = mark.notes.map(|notes| notes.id);
            return Skip::Allowed { notes };
        }
        self.handle_wait(now);
        Skip::NotYet
    }

    /// Whether a write should go on waiting for `witness`, which it can neither reach nor skip.
    pub fn is_worth_waiting_for(&mut self, witness: WitnessId, now: Time) -> bool {
        let (Some(lease), Some(down)) = (self.lease(now), self.witnesses.down_since(witness))
        else {
            return true;
        };
        let is_worth_it = now < down.max(lease.since) + MARKING_TIME;
        if now >= down + KEEPERS_TIME && !self.is_keeper {
            self.misses_keepers_until = now + MARKING_TIME;
        }
        is_worth_it
    }

    /// Whether writes have lately waited for a member that keepers should have marked.
    #[inline]
    pub fn misses_keepers(&self, now: Time) -> bool {
        now < self.misses_keepers_until
    }

    // Flushes, which take the marks along with all other items.

    pub fn handle_flush(&mut self, now: Time) {
        self.last_flush = now;
        self.zones.handle_flush(now);
        if let Some(rounds) = &mut self.rounds {
            rounds.handle_flush(now);
        }
    }

    /// The marks must be back before the next flush, or trust would run out in a series of flushes.
    pub fn prepare_flush(&mut self, now: Time) -> bool {
        self.handle_use(now);
        let is_ready = if self.uses_list() {
            let is_back = |lease: &ListLease| lease.asked > self.last_flush;
            self.is_cut_off() || self.lease(now).is_some_and(is_back)
        } else {
            self.zones.is_ready_for_flush(now)
        };
        if !is_ready {
            self.handle_wait(now);
        }
        is_ready
    }

    // Polling.

    #[inline]
    pub fn next_poll(&self) -> Time {
        let lists = self.rounds.as_ref().map_or(Time::NEVER, Rounds::next_poll);
        lists.min(self.zones.next_poll())
    }

    pub fn poll(&mut self, now: Time) -> Polls {
        self.choose_format(now);
        let mut polls = Polls {
            lists: Vec::new(),
            marks: Vec::new(),
        };
        if let Some(rounds) = &mut self.rounds
            && now >= rounds.next_poll()
        {
            polls.lists = rounds.poll(&mut self.witnesses, now);
        }
        if now >= self.zones.next_poll() {
            polls.marks = self.zones.poll(now);
        }
        polls
    }

    /// Takes the result of a poll. `asked` is no later than when the poll was sent.
    pub fn handle_list(&mut self, witness: WitnessId, reply: ListReply, asked: Time, now: Time) {
        self.change_lists(now, |all| all.handle_reply(witness, reply, asked, now));
        self.choose_format(now);
    }

    pub fn handle_mark(&mut self, poll: &MarkPoll, reply: MarkReply, asked: Time, now: Time) {
        self.zones
            .handle_reply(poll.replica, poll.witness, reply, asked, now);
        self.choose_format(now);
    }

    /// The marks of format 1 are absent while the list is in force. If they are back, some process
    /// goes by them, and so this one does too.
    fn choose_format(&mut self, now: Time) {
        if !self.reads_lists() {
            return;
        }
        let is_in_use = self.zones.is_in_use(now);
        let is_usable = |lease: &&ListLease| {
            lease.list.is_in_force && lease.list.zones == self.names && self.quorum().allows_list()
        };
        let usable = self.witnesses.last_lease().filter(is_usable);
        let is_unusable = self.witnesses.lease(now).is_some() && usable.is_none();
        self.in_force = usable.filter(|_| !is_in_use).cloned();

        let pace = if is_in_use || is_unusable || !self.quorum().allows_list() {
            Pace::Full
        } else if !self.uses_list() {
            Pace::Listening
        } else if self.is_keeper || self.misses_keepers(now) {
            Pace::Watching
        } else {
            Pace::Glancing
        };
        self.zones.set_pace(pace, now);
    }
}

fn home_in(lease: &ListLease, replica: usize) -> Home {
    Home {
        replica,
        since: lease.since,
        until: lease.end(),
        list: Some(lease.list.number),
    }
}

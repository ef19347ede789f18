//! Replaces a key's copies by what the home has, so that they are never absent. An acknowledged
//! count thus outlasts the home.
//!
//! As in a fill, a value is stored under a cas that the copy had before the home was read. A write
//! that this read has missed changes the cas before it is acknowledged, so no old value comes back.

use futures::future::{join, join_all};

use super::fill::{read_stored, store_line};
use super::lookup::{Found, FoundItem, Lookup};
use super::probe::{self, ProbedCopy};
use super::set::ReplicaSet;
use crate::engine::inflight::{MemberRequest, Operation};
use crate::engine::pool::Response;
use crate::protocol::Code;
use crate::replication::{Home, ReplicaRule};

/// Each round either stores the value or sees the copy change, and two changes end an update.
const MAX_ROUNDS: usize = 5;
/// A larger value is read from the home again only if its cas has changed.
const SMALL_VALUE: usize = 4 << 10;

/// The home no longer answers, or another replica has taken its place.
pub struct HomeLost;

/// A replica whose copy is to be updated.
pub struct OutdatedCopy {
    pub replica: usize,
    /// What a probe has found that was sent together with the write.
    pub probed: Option<ProbedCopy>,
}

pub struct Update<'a> {
    pub operation: &'a Operation,
    pub set: &'a ReplicaSet,
    pub key: &'a [u8],
    pub home: Home,
    /// The item with its value, as a lookup just behind the write has found it.
    pub written: Option<&'a FoundItem>,
    /// The write has given the item a new expiry time.
    pub sets_expiry: bool,
}

impl Update<'_> {
    /// Returns the replicas that may still have an old copy, which must then be removed.
    pub async fn run(&self, copies: &[OutdatedCopy]) -> Result<Vec<usize>, HomeLost> {
        let results = join_all(copies.iter().map(|copy| self.update(copy))).await;
        let mut left = Vec::new();
        for (copy, is_updated) in copies.iter().zip(results) {
            if !is_updated? {
                left.push(copy.replica);
            }
        }
        Ok(left)
    }

    /// Returns whether the replica has the write, or a later one.
    async fn update(&self, outdated: &OutdatedCopy) -> Result<bool, HomeLost> {
        let replica = outdated.replica;
        let mut copy = outdated.probed;
        if let (Some(probed), Some(written)) = (copy, self.written)
            && (probed.is_older_than_probe || !ReplicaRule::EarlyToken.holds())
        {
            if self.store(replica, probed, written, written).await {
                return Ok(true);
            }
            copy = None;
        }
        // Few writes get this far, so the others do not carry the room for it.
        Box::pin(self.read_and_store(replica, copy)).await
    }

    /// Takes a token, reads the home and stores its value, until that has worked or is needless.
    async fn read_and_store(
        &self,
        replica: usize,
        mut copy: Option<ProbedCopy>,
    ) -> Result<bool, HomeLost> {
        let probe = || probe::ask(self.operation, self.set.pool(replica), self.key);
        let mut changes = CopyChanges::default();
        if copy.is_none() {
            copy = probe().await;
            changes.add(copy);
        }

        for _ in 0..MAX_ROUNDS {
            let Some(token) = copy else {
                break;
            };
            let (original, mut latest) = join(self.read_home(), probe()).await;
            let Some(original) = original? else {
                break;
            };
            if latest.is_some_and(|latest| latest.cas == token.cas) {
                changes.add(latest);
                let value = self.with_same_cas(&original).unwrap_or(&original);
                let store = self.store(replica, token, &original, value);
                let (is_stored, after) = join(store, probe()).await;
                if is_stored {
                    return Ok(true);
                }
                latest = after;
            }
            changes.add(latest);
            // A member that is not trusted may just have run the writes that it got as the home.
            let is_trusted = self.set.is_trusted(replica, self.key, self.operation.now());
            if changes.imply_write() && is_trusted {
                return Ok(true);
            }
            copy = latest;
        }
        Ok(false)
    }

    /// The home's item, unless that cannot be copied. It may lack the value if it is still the one
    /// that was written.
    async fn read_home(&self) -> Result<Option<FoundItem>, HomeLost> {
        // A new home could have a write that this one lacks, and that has not spoiled the token.
        if !self
            .set
            .confirm_home(self.operation, self.home, self.key)
            .await
        {
            return Err(HomeLost);
        }
        let lookup = || Lookup::new(self.operation, self.set.pool(self.home.replica), self.key);
        if self.written.is_some_and(|it| it.value.len() > SMALL_VALUE)
            && let Found::Item(item) = lookup().without_value().await
            && self.with_same_cas(&item).is_some()
            && !item.awaits_refresh
        {
            return Ok(Some(item));
        }
        match lookup().with_value().await {
            Found::Item(item) if !item.awaits_refresh => Ok(Some(item)),
            Found::Unknown => Err(HomeLost),
            _ => Ok(None),
        }
    }

    fn with_same_cas(&self, item: &FoundItem) -> Option<&FoundItem> {
        self.written.filter(|written| written.cas == item.cas)
    }

    /// Stores a copy of the `original` with the value of `valued`. Returns whether that has worked.
    async fn store(
        &self,
        replica: usize,
        token: ProbedCopy,
        original: &FoundItem,
        valued: &FoundItem,
    ) -> bool {
        let seconds = self.seconds_for_copy(original, token);
        if seconds == Some(0) {
            return false;
        }
        let value = valued.value.bytes();
        let line = store_line(
            self.operation,
            self.key,
            original,
            value,
            seconds,
            token.cas,
        );
        let request = MemberRequest::meta(&line).with_body(value);
        let read = |response: Response| read_stored(response) == Some(Code::Done);
        let pool = self.set.pool(replica);
        self.operation.ask(pool, request, read).await == Some(true)
    }

    /// Members' clocks tick at different moments. A copy keeps its own expiry time through an
    /// increment, so that it neither outlives its original nor loses a second each time.
    fn seconds_for_copy(&self, original: &FoundItem, copy: ProbedCopy) -> Option<u64> {
        let left = original.seconds_left?;
        match copy.seconds_left {
            _ if self.sets_expiry => Some(left),
            Some(own) if own.abs_diff(left) <= 1 => Some(own.min(left)),
            _ => Some(left.saturating_sub(1)),
        }
    }
}

/// Counts the changes of a copy that probes have seen since the home answered the write.
///
/// Whoever has made the second change took its token after the first, and so read the home after
/// the write. Writers of a busy key thus do each other's work, and none tries for long.
#[derive(Default)]
struct CopyChanges {
    last: Option<ProbedCopy>,
    count: usize,
}

impl CopyChanges {
    fn add(&mut self, copy: Option<ProbedCopy>) {
        match (self.last, copy) {
            (Some(last), Some(copy)) if last.member == copy.member => {
                self.count += usize::from(last.cas != copy.cas);
            }
            // A handoff gives an old value a new cas.
            _ => self.count = 0,
        }
        self.last = copy;
    }

    fn imply_write(&self) -> bool {
        let needed = if ReplicaRule::SecondChange.holds() {
            2
        } else {
            1
        };
        self.count >= needed
    }
}

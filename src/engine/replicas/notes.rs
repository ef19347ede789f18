//! Writes and reads the [notes](crate::replication::note) of the keys that a member has missed.

use std::collections::BTreeSet;

use super::set::ReplicaSet;
use crate::engine::event::{PoolId, PoolMember};
use crate::engine::inflight::{MemberRequest, Operation, Pending};
use crate::engine::pool::Response;
use crate::engine::pools::Pools;
use crate::handoff::{Access, Route};
use crate::protocol::{Code, MetaLine, StoreMode, key, words};
use crate::replication::note::{INCOMPLETE, MAX_COUNT, TTL, counter_key, slot_key};
use crate::replication::{NoteBook, other_epochs};

/// How many slots are read at a time.
const BATCH_SIZE: usize = 256;
/// Beyond this many bytes of keys, a keeper lists its member's keys instead, which it can spool.
const MAX_BYTES: usize = 4 << 20;

/// A note whose slot has been asked for.
pub struct BegunNote {
    notes: u64,
    member: PoolMember,
    slot: Pending<Option<u64>>,
}

impl BegunNote {
    /// Asks for a slot at the member of `pool` that serves `key`. `None` if none does just now.
    pub fn new(operation: &Operation, pool: PoolId, key: &[u8], notes: u64) -> Option<Self> {
        let now = operation.now();
        let route = operation
            .pools()
            .get_mut(pool)?
            .route(key, Access::Read, now);
        let Route::Send(grant) = route else {
            return None;
        };
        let member = PoolMember {
            pool,
            member: grant.member,
        };
        let line = MetaLine::arithmetic(counter_key(notes))
            .or_create(INCOMPLETE, TTL)
            .return_value();
        let slot = operation.send_to(member, MemberRequest::meta(&line), read_number)?;
        Some(Self {
            notes,
            member,
            slot,
        })
    }

    /// Returns the id of the notes, if a repair will now find the key or see that it is missing.
    pub async fn finish(self, operation: &Operation, key: &[u8]) -> Option<u64> {
        let slot = self.slot.await?;
        if slot <= MAX_COUNT {
            let line = MetaLine::set(slot_key(self.notes, slot), key.len()).exptime(TTL);
            operation.send_unawaited_to(self.member, MemberRequest::meta(&line).with_body(key));
        }
        Some(self.notes)
    }
}

/// Creates a keeper's own `member`'s counter. If that fails, the notes count as incomplete.
pub fn create_counter(operation: &Operation, member: PoolMember, notes: u64) {
    let line = MetaLine::set(counter_key(notes), 1)
        .mode(StoreMode::Add)
        .exptime(TTL);
    operation.send_unawaited_to(member, MemberRequest::meta(&line).with_body(&b"0"[..]));
}

/// Makes the notes count as incomplete. Returns whether that has worked.
pub async fn spoil(operation: &Operation, member: PoolMember, notes: u64) -> bool {
    let value = INCOMPLETE.to_string();
    let line = MetaLine::set(counter_key(notes), value.len()).exptime(TTL);
    let request = MemberRequest::meta(&line).with_body(value.as_bytes());
    let read = |response: Response| response.code() == Some(Code::Done);
    match operation.send_to(member, request, read) {
        Some(is_stored) => is_stored.await,
        None => false,
    }
}

/// The keys that writes have skipped in the replica `marked`. `None` if some notes may be lost.
pub async fn read_all(
    operation: &Operation,
    set: &ReplicaSet,
    marked: usize,
    notes: NoteBook,
) -> Option<BTreeSet<Vec<u8>>> {
    let members = members_with_notes(set, marked, notes, &operation.pools())?;
    let mut counts = Vec::new();
    for member in members {
        let line = MetaLine::get(counter_key(notes.id)).return_value();
        let count = operation.send_to(member, MemberRequest::meta(&line), read_number)?;
        counts.push((member, count));
    }

    let mut slots = Vec::new();
    for (member, count) in counts {
        slots.push((member, count.await.filter(|&count| count <= MAX_COUNT)?));
    }
    let mut keys = BTreeSet::new();
    let mut bytes = 0;
    for (member, count) in slots {
        for first in (1..=count).step_by(BATCH_SIZE) {
            let mut batch = Vec::new();
            for slot in (first..=count).take(BATCH_SIZE) {
                let line = MetaLine::get(slot_key(notes.id, slot)).return_value();
                batch.push(operation.send_to(member, MemberRequest::meta(&line), read_key)?);
            }
            for key in batch {
                let key = key.await?;
                let size = key.len();
                bytes += usize::from(keys.insert(key)) * size;
            }
            if bytes > MAX_BYTES {
                return None;
            }
        }
    }
    Some(keys)
}

/// The members that can have been the home of a skipping write. `None` if that is not certain.
fn members_with_notes(
    set: &ReplicaSet,
    marked: usize,
    notes: NoteBook,
    pools: &Pools,
) -> Option<Vec<PoolMember>> {
    if other_epochs(&set.epochs(pools), marked) != notes.epochs {
        return None;
    }
    let mut all = Vec::new();
    for replica in set.replicas().filter(|&replica| replica != marked) {
        let pool = set.pool(replica);
        let view = pools.get(pool)?.view();
        if view.handoff().is_some() {
            return None;
        }
        let (_, members) = view.ring()?;
        all.extend(members.iter().map(|&member| PoolMember { pool, member }));
    }
    Some(all)
}

fn read_number(response: Response) -> Option<u64> {
    words::digits(response.hit()?.value?.trim_ascii_end())
}

pub fn read_key(response: Response) -> Option<Vec<u8>> {
    let key = response.hit()?.value?;
    key::is_addressable(key).then(|| key.into())
}

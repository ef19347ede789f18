//! The operation by which a keeper of the home finishes the writes that proxies have abandoned at its member.

use std::rc::{Rc, Weak};
use std::time::Duration;

use tracing::info;

use super::fill::Fill;
use super::intent::remove;
use super::invalidation::Invalidation;
use super::set::ReplicaSet;
use crate::engine::event::PoolMember;
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::Response;
use crate::engine::pools::Pools;
use crate::protocol::words::{self, Words};
use crate::protocol::{Expect, MetaVerb, Query, key};
use crate::replication::intent::{self, SLOTS, WRITE_TIMEOUT};
use crate::time::Time;

/// It looks at all slots in four seconds.
const SLOTS_PER_STEP: u16 = 64;
const STEP_INTERVAL: Duration = Duration::from_millis(250);

enum Stage {
    Looking,
    /// With the key that the slot names, once that has come.
    Reading(u16, Option<Vec<u8>>),
    Invalidating(u16, Vec<u8>, Invalidation),
    Filling(Vec<u8>, Box<Fill>),
}

pub struct IntentReader {
    set: Weak<ReplicaSet>,
    replica: usize,
    name: String,
    next_slot: u16,
    abandoned: Vec<u16>,
    stage: Stage,
    /// When the stage began.
    since: Time,
}

impl IntentReader {
    pub fn new(set: &Rc<ReplicaSet>, replica: usize, name: String) -> Self {
        let set = Rc::downgrade(set);
        let abandoned = Vec::new();
        Self {
            set,
            replica,
            name,
            next_slot: 0,
            abandoned,
            stage: Stage::Looking,
            since: Time::LONG_AGO,
        }
    }

    fn member(&self, set: &ReplicaSet, pools: &Pools) -> Option<PoolMember> {
        let pool = pools.get(set.pool(self.replica))?;
        let (member, _) = pool
            .view()
            .members()
            .find(|&(id, member)| member.name == self.name && pool.view().is_up(id))?;
        Some(PoolMember {
            pool: pool.id,
            member,
        })
    }

    /// Unlike a get, `me` leaves the member's hit rate alone.
    fn look(&mut self, member: PoolMember, requester: &mut Requester) {
        for slot in self.next_slot..self.next_slot + SLOTS_PER_STEP {
            requester.send_to(
                member,
                &Query::line(
                    format!("me {}", intent::key(slot)).as_bytes(),
                    Expect::Debug,
                ),
            );
        }
        self.next_slot = (self.next_slot + SLOTS_PER_STEP) % SLOTS;
    }
}

impl Task for IntentReader {
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        let (Some(set), now) = (self.set.upgrade(), context.now) else {
            return Step::Done;
        };
        let stage = std::mem::replace(&mut self.stage, Stage::Looking);
        let home = set
            .trust()
            .home(now)
            .filter(|home| home.replica == self.replica);
        let Some((home, member)) = home.zip(self.member(&set, requester.pools)) else {
            return Step::Sleep(now + STEP_INTERVAL);
        };
        self.stage = match stage {
            Stage::Looking | Stage::Reading(_, None) => match self.abandoned.pop() {
                None if now < self.since + STEP_INTERVAL => {
                    return Step::Sleep(self.since + STEP_INTERVAL);
                }
                None => {
                    self.since = now;
                    self.look(member, requester);
                    Stage::Looking
                }
                Some(slot) => {
                    let line = format!("mg {} u v", intent::key(slot));
                    requester.send_to(
                        member,
                        &Query::line(line.as_bytes(), Expect::Meta(MetaVerb::Get)),
                    );
                    Stage::Reading(slot, None)
                }
            },
            Stage::Reading(slot, Some(key)) => {
                self.since = now;
                Stage::Invalidating(slot, key, Invalidation::new(&set, self.replica, true))
            }
            Stage::Invalidating(slot, key, mut invalidation) => {
                match invalidation.advance(&set, &key, requester, now) {
                    true => {
                        info!("finished a write that its proxy had abandoned");
                        remove(member, slot, requester);
                        Stage::Filling(
                            key,
                            Box::new(Fill::new(&set, home, invalidation.finish(&set), None, now)),
                        )
                    }
                    // The intent stays for the next round.
                    false if now >= self.since + WRITE_TIMEOUT && !requester.has_sent() => {
                        Stage::Looking
                    }
                    false => Stage::Invalidating(slot, key, invalidation),
                }
            }
            Stage::Filling(key, mut fill) => match fill.advance(&set, &key, requester, context) {
                Step::Done => Stage::Looking,
                _ => Stage::Filling(key, fill),
            },
        };
        Step::Hold
    }

    fn handle_response(&mut self, response: Response, _: &mut Context) {
        match (&mut self.stage, self.set.upgrade()) {
            (Stage::Looking, _) => self
                .abandoned
                .extend(response.hit().and_then(|hit| abandoned_slot(hit.line))),
            (Stage::Reading(_, named), _) => {
                *named = response
                    .hit()
                    .and_then(|hit| hit.value)
                    .filter(|key| key::is_addressable(key))
                    .map(Vec::from)
            }
            (Stage::Invalidating(.., invalidation), Some(set)) => {
                invalidation.handle_response(&set, &response)
            }
            (Stage::Filling(_, fill), Some(set)) => fill.handle_response(&set, &response),
            (_, None) => {}
        }
    }

    fn reads_values(&self) -> bool {
        true
    }
}

/// From the reply to `me`, which has the key and the seconds since the item was stored.
fn abandoned_slot(line: &[u8]) -> Option<u16> {
    let age = Words(line).find_map(|word| words::digits(word.strip_prefix(b"la=")?))?;
    let slot = Words(line)
        .nth(1)?
        .rsplit(|&byte| byte == b':')
        .next()
        .and_then(words::digits)?;
    (age > WRITE_TIMEOUT.as_secs()).then_some(slot as u16)
}

//! The broadcast for `stats`. It asks the members that are up, and takes memring's own part out of
//! their figures.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::correction::{Correction, number_in};
use super::totals::{ProxyFigures, Totals};
use crate::buffer::Buffer;
use crate::engine::event::PoolMember;
use crate::engine::inflight::{MemberRequest, Operation, Pending};
use crate::engine::pool::{Pool, Response};
use crate::engine::replicas::{ReplicaSet, report_reads, report_writes};
use crate::engine::saved::{SavedQuery, SavedReply};
use crate::engine::stats_histories::MemberKey;
use crate::engine::status::ProxyStatus;
use crate::handoff::{PULSE_KEY, RECORD_KEY};
use crate::protocol::binary::Packet;
use crate::protocol::reply::Reply;
use crate::protocol::{Broadcast, CRLF, END, Expect, MetaLine, Query, Shape, StatsGroup};
use crate::stats::{
    Change, Counters, OVERHEAD_KEY, Overhead, READ_COUNT_KEYS, Reading, WRITE_COUNTERS,
    write_count_key,
};
use crate::sync::lock;
use crate::time::Time;

/// A flush takes the keeper's overhead item. It is back within this time, unless the keeper is
/// away.
const OVERHEAD_TIMEOUT: Duration = Duration::from_millis(300);
const RETRY_DELAY: Duration = Duration::from_millis(20);

/// Why a member must be asked again before its figures can be corrected.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OverheadRetry {
    /// The keeper's overhead item has changed since it was last fetched.
    OverheadChanged,
    /// The item is missing, or it has figures from before the client asked.
    OverheadAwaited,
}

/// A member whose figures have not been added up yet.
#[derive(Clone, Copy)]
struct Uncounted {
    member: PoolMember,
    /// After this time the member's figures are taken even without the keeper's current overhead.
    awaits_overhead_until: Time,
    retry: Option<OverheadRetry>,
    /// How many bytes the member had read when it was first asked.
    bytes_read: Option<u64>,
}

impl Uncounted {
    /// The member as it is to be asked again, unless the `overhead` is good enough for its `reply`.
    /// The overhead `is_current` if the member has no later one.
    fn again(
        self,
        correction: &Correction,
        is_current: bool,
        overhead: Option<&Overhead>,
        reply: &Reply,
    ) -> Option<Self> {
        let bytes_read = self
            .bytes_read
            .unwrap_or_else(|| number_in(reply, "bytes_read"));
        let is_too_old =
            |it: &Overhead| correction.goes_by_keeper(it) && it.bytes_read() < bytes_read;
        let retry = if !is_current && correction.has_overhead_item() {
            OverheadRetry::OverheadChanged
        } else if !is_current || overhead.is_some_and(is_too_old) {
            OverheadRetry::OverheadAwaited
        } else {
            return None;
        };
        Some(Self {
            retry: Some(retry),
            bytes_read: Some(bytes_read),
            ..self
        })
    }
}

pub struct StatsBroadcast {
    pub group: StatsGroup,
    pub shape: Shape,
    pub status: Arc<ProxyStatus>,
    pub replica_sets: Vec<Rc<ReplicaSet>>,
}

impl StatsBroadcast {
    /// A member that does not answer stands with its last counters, and is left out of the other
    /// figures. `memring_members_up` shows that.
    pub async fn run(self, operation: Operation) {
        let members = operation.pools().serving().map(Pool::ring_size).sum();
        // Each reply is added up as it comes, so that the memory does not grow with the ring.
        let totals = Rc::new(RefCell::new(Totals::new(members)));
        self.follow_rings(&operation);
        for set in &self.replica_sets {
            report_writes(&operation, set);
        }
        let mut uncounted = self.members_up(&operation);
        while !uncounted.is_empty() {
            uncounted = self.ask_all(&operation, &uncounted, &totals).await;
            let must_wait =
                |member: &Uncounted| member.retry == Some(OverheadRetry::OverheadAwaited);
            if uncounted.iter().any(must_wait) {
                operation.sleep_until(operation.now() + RETRY_DELAY).await;
            }
        }

        let reply = SavedReply::Rendered(self.render(&operation, totals.take()));
        operation.answer(&SavedQuery::new(&Query::NONE), reply);
    }

    fn follow_rings(&self, operation: &Operation) {
        let mut on_rings = BTreeSet::new();
        for pool in operation.pools().serving() {
            if let Some((ring, _)) = pool.view().ring() {
                let members = ring.roster().identities();
                on_rings.extend(members.map(|member| (pool.id, member.clone())));
            }
        }
        if let Some(history) = lock(&self.status.stats_histories).of(self.group) {
            history.follow_ring(&on_rings);
        }
    }

    fn members_up(&self, operation: &Operation) -> Vec<Uncounted> {
        let mut members = Vec::new();
        for pool in operation.pools().serving() {
            for member in pool.members_up() {
                let has_overhead = pool.view().has_serial(member.member);
                let awaits_overhead_until = if has_overhead && self.group == StatsGroup::General {
                    operation.now() + OVERHEAD_TIMEOUT
                } else {
                    Time::LONG_AGO
                };
                members.push(Uncounted {
                    member,
                    awaits_overhead_until,
                    retry: None,
                    bytes_read: None,
                });
            }
        }
        members
    }

    /// Adds the members' figures to the `totals`, and returns those that must be asked again.
    async fn ask_all(
        &self,
        operation: &Operation,
        members: &[Uncounted],
        totals: &Rc<RefCell<Totals>>,
    ) -> Vec<Uncounted> {
        let mut replies = Vec::new();
        for &member in members {
            replies.extend(self.ask(operation, member, totals.clone()));
        }
        let mut uncounted = Vec::new();
        for reply in replies {
            uncounted.extend(reply.await);
        }
        uncounted
    }

    fn ask(
        &self,
        operation: &Operation,
        uncounted: Uncounted,
        totals: Rc<RefCell<Totals>>,
    ) -> Option<Pending<Option<Uncounted>>> {
        // A member answers in order, so the correction is complete when its `stats` come.
        let correction = self.ask_for_correction(operation, uncounted);
        let group = self.group;
        let key = key_of(operation, uncounted.member)?;
        let is_in_handoff = is_in_handoff(operation);
        let status = self.status.clone();
        let read = move |response: Response| {
            let reply = response.reply()?;
            let mut correction = correction.take();
            let known = &mut response.stats.overhead;
            let is_current = correction.update_overhead(known);
            let overhead = known.as_ref().map(|fetched| &fetched.overhead);
            if response.now < uncounted.awaits_overhead_until
                && let Some(again) = uncounted.again(&correction, is_current, overhead, &reply)
            {
                return Some(again);
            }

            let figures = correction.apply(group, overhead, &reply);
            let valid = overhead.filter(|it| it.is_valid(|name| number_in(&reply, name)));
            let reading = Reading {
                figures: &figures,
                inherited: valid.map_or(Counters::default(), |overhead| overhead.inherited),
                asked: response.entry.sent,
                answered: response.now,
                is_in_handoff,
            };
            let mut totals = totals.borrow_mut();
            if let Some(history) = lock(&status.stats_histories).of(group)
                && history.update(key, &reading) == Change::Reset
            {
                totals.count_reset();
            }
            totals.add(group, figures);
            None
        };

        let mut line = Vec::new();
        let expect = Broadcast::Stats(group).put_line(&mut line);
        let request = MemberRequest::new(Query::line(&line, expect));
        operation.send_to(uncounted.member, request, read)
    }

    /// Sends the requests that show memring's own part of a member's figures.
    fn ask_for_correction(
        &self,
        operation: &Operation,
        Uncounted { member, retry, .. }: Uncounted,
    ) -> Rc<RefCell<Correction>> {
        let correction = Rc::new(RefCell::new(Correction::default()));
        let ask = |query: Query, take: fn(&mut Correction, &Reply)| {
            let correction = correction.clone();
            operation.send_to(member, MemberRequest::new(query), move |response| {
                if let Some(reply) = response.reply() {
                    take(&mut correction.borrow_mut(), &reply);
                }
            });
        };

        if retry == Some(OverheadRetry::OverheadChanged) {
            let line = MetaLine::get(OVERHEAD_KEY).return_cas().return_value();
            ask(line.query(), Correction::handle_overhead);
        }
        if has_keeper(operation, member) {
            let details = MetaLine::debug;
            ask(
                details(OVERHEAD_KEY).query(),
                Correction::handle_overhead_item,
            );
            ask(details(RECORD_KEY).query(), Correction::handle_own_item);
            ask(details(PULSE_KEY).query(), Correction::handle_pulse);
            if self.group == StatsGroup::General {
                let query = Query::line(b"stats items", Expect::Stats);
                ask(query, Correction::handle_classes);
            }
        }
        if self.group == StatsGroup::General && is_replica(operation, member) {
            report_reads(operation, member);
            for key in READ_COUNT_KEYS {
                let line = MetaLine::get(key).return_value();
                ask(line.query(), Correction::handle_read_count);
            }
            for counter in WRITE_COUNTERS {
                let line = MetaLine::get(write_count_key(counter)).return_value();
                ask(line.query(), Correction::handle_write_count);
            }
        }
        correction
    }

    fn render(&self, operation: &Operation, mut totals: Totals) -> Buffer {
        let now = operation.now();
        let mut histories = lock(&self.status.stats_histories);
        if totals.were_all_reset() {
            histories.handle_reset_of_all();
        }
        if let Some(history) = histories.of(self.group) {
            totals.replace_counters(self.group, history.report(is_in_handoff(operation), now));
        }
        drop(histories);

        let own = ProxyFigures {
            uptime: now.since(Time::START),
            unix_time: operation.wall_clock().unix(now),
            clients: self.status.clients.load(Relaxed),
        };
        let stats = totals.finish(self.group, own);

        let mut out = Buffer::default();
        if let Shape::Binary(echo) = self.shape {
            for (name, value) in stats {
                let packet = Packet {
                    key: name.as_bytes(),
                    value: value.as_bytes(),
                    ..Packet::ok(echo)
                };
                packet.put(&mut out);
            }
            Packet::ok(echo).put(&mut out);
        } else {
            for (name, value) in stats {
                out.put_all(&[b"STAT ", name.as_bytes(), b" ", value.as_bytes(), CRLF]);
            }
            out.put(END);
        }
        out
    }
}

fn key_of(operation: &Operation, member: PoolMember) -> Option<MemberKey> {
    let pools = operation.pools();
    let identity = pools.get(member.pool)?.members.identity(member.member)?;
    Some((member.pool, identity.clone()))
}

fn is_in_handoff(operation: &Operation) -> bool {
    let pools = operation.pools();
    pools.serving().any(|pool| pool.view().handoff().is_some())
}

fn is_replica(operation: &Operation, member: PoolMember) -> bool {
    let pools = operation.pools();
    pools
        .get(member.pool)
        .is_some_and(|pool| pool.status.replica.is_some())
}

fn has_keeper(operation: &Operation, member: PoolMember) -> bool {
    let pools = operation.pools();
    let Some(pool) = pools.get(member.pool) else {
        return false;
    };
    pool.view().epoch().is_some() || pool.view().has_serial(member.member)
}

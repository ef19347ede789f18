//! The broadcast for `stats`. It asks the members that are up, and takes memring's own part out of
//! their figures.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::correction::Correction;
use super::totals::{ProxyFigures, Totals};
use crate::buffer::Buffer;
use crate::engine::event::PoolMember;
use crate::engine::inflight::{MemberRequest, Operation, Pending};
use crate::engine::pool::{Pool, Response};
use crate::engine::replicas::report_reads;
use crate::engine::saved::{SavedQuery, SavedReply};
use crate::engine::status::ProxyStatus;
use crate::protocol::binary::Packet;
use crate::protocol::reply::Reply;
use crate::protocol::{Broadcast, CRLF, END, Expect, MetaLine, Query, Shape, StatsGroup};
use crate::stats::{OVERHEAD_KEY, OWN_KEYS, READ_COUNT_KEYS};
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
    OverheadMissing,
}

/// A member whose figures have not been added up yet.
#[derive(Clone, Copy)]
struct Uncounted {
    member: PoolMember,
    /// After this time the member's figures are taken even without the keeper's current overhead.
    awaits_overhead_until: Time,
    retry: Option<OverheadRetry>,
}

pub struct StatsBroadcast {
    pub group: StatsGroup,
    pub shape: Shape,
    pub status: Arc<ProxyStatus>,
}

impl StatsBroadcast {
    /// A member that does not answer is left out, and `memring_members_up` shows that.
    pub async fn run(self, operation: Operation) {
        let members = operation.pools().serving().map(Pool::ring_size).sum();
        // Each reply is added up as it comes, so that the memory does not grow with the ring.
        let totals = Rc::new(RefCell::new(Totals::new(members)));
        let mut uncounted = self.members_up(&operation);
        while !uncounted.is_empty() {
            uncounted = self.ask_all(&operation, &uncounted, &totals).await;
            let is_missing =
                |member: &Uncounted| member.retry == Some(OverheadRetry::OverheadMissing);
            if uncounted.iter().any(is_missing) {
                operation.sleep_until(operation.now() + RETRY_DELAY).await;
            }
        }

        let reply = SavedReply::Rendered(self.render(&operation, totals.take()));
        operation.answer(&SavedQuery::new(&Query::NONE), reply);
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
        let read = move |response: Response| {
            let reply = response.reply()?;
            let mut correction = correction.take();
            let known = &mut response.stats.overhead;
            let is_current = correction.update_overhead(known);
            if !is_current && response.now < uncounted.awaits_overhead_until {
                let retry = if correction.has_overhead_item() {
                    Some(OverheadRetry::OverheadChanged)
                } else {
                    Some(OverheadRetry::OverheadMissing)
                };
                return Some(Uncounted { retry, ..uncounted });
            }
            let overhead = known.as_ref().map(|fetched| &fetched.overhead);
            let figures = correction.apply(group, overhead, &reply);
            totals.borrow_mut().add(group, figures);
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
            for key in OWN_KEYS {
                let line = MetaLine::debug(key);
                if key == OVERHEAD_KEY {
                    ask(line.query(), Correction::handle_overhead_item);
                } else {
                    ask(line.query(), Correction::handle_own_item);
                }
            }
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
        }
        correction
    }

    fn render(&self, operation: &Operation, totals: Totals) -> Buffer {
        let now = operation.now();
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

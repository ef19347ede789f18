//! The broadcast for `stats`. It asks the members that are up, and takes memring's own part out of their figures.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::correction::{CLASSES_COMMAND, Correction};
use super::totals::{Process, Totals};
use crate::buffer::Buffer;
use crate::engine::completion::Completion;
use crate::engine::event::PoolMember;
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::pipeline::Answer;
use crate::engine::pool::{Pool, Response};
use crate::engine::status::ProxyStatus;
use crate::protocol::binary::Packet;
use crate::protocol::reply::Reply;
use crate::protocol::{Broadcast, CRLF, END, Expect, MetaVerb, Query, Shape, StatsGroup};
use crate::stats::{OVERHEAD_KEY, OWN_KEYS};
use crate::time::Time;

/// A flush takes the keeper's overhead item. It is back within this time, unless the keeper is away.
const OVERHEAD_TIMEOUT: Duration = Duration::from_millis(300);
const RETRY_DELAY: Duration = Duration::from_millis(20);

pub(super) struct Stats {
    group: StatsGroup,
    shape: Shape,
    status: Arc<ProxyStatus>,
    began: Time,
    totals: Totals,
    corrections: BTreeMap<PoolMember, Correction>,
    /// The members whose keeper stores an overhead item.
    with_keeper: BTreeSet<PoolMember>,
    /// The members to ask again because their overhead is not known, and whether its item is there to be fetched.
    retries: Vec<(PoolMember, bool)>,
    retry_at: Time,
}

impl Stats {
    pub fn start(
        group: StatsGroup,
        shape: Shape,
        status: Arc<ProxyStatus>,
        requester: &mut Requester,
        now: Time,
    ) -> Self {
        let pools = &*requester.pools;
        let up: Vec<_> = pools.serving().flat_map(Pool::members_up).collect();
        let has_serial = |id: &PoolMember| {
            pools
                .get(id.pool)
                .is_some_and(|pool| pool.view().has_serial(id.member))
        };
        let with_keeper = up.iter().copied().filter(has_serial).collect();
        let members = pools.serving().map(Pool::ring_size).sum();
        let totals = Totals::new(members);
        let corrections = BTreeMap::new();
        let retries = Vec::new();
        let stats = Self {
            group,
            shape,
            status,
            began: now,
            totals,
            corrections,
            with_keeper,
            retries,
            retry_at: now,
        };
        up.into_iter()
            .for_each(|member| stats.ask(member, requester));
        stats
    }

    /// The requests that a [`Correction`] needs go first, and the member's `stats` last.
    fn ask(&self, member: PoolMember, requester: &mut Requester) {
        let view = requester.pools.get(member.pool).map(Pool::view);
        if view.is_some_and(|view| view.epoch().is_some() || view.has_serial(member.member)) {
            for key in OWN_KEYS {
                requester.send_to(
                    member,
                    &Query::line(format!("me {key}").as_bytes(), Expect::Debug),
                );
            }
            if self.group == StatsGroup::General {
                requester.send_to(member, &Query::line(CLASSES_COMMAND, Expect::Stats));
            }
        }
        let mut line = Vec::new();
        let expect = Broadcast::Stats(self.group).put_line(&mut line);
        requester.send_to(member, &Query::line(&line, expect));
    }

    fn handle_stats(
        &mut self,
        reply: &Reply,
        Response {
            member, stats, now, ..
        }: Response,
    ) {
        let mut correction = self.corrections.remove(&member).unwrap_or_default();
        let is_stored = correction.overhead_cas.is_some();
        let was_just_fetched = is_stored && correction.fetched.is_some();
        stats.overhead = correction.fetched.take().or(stats.overhead.take());
        let is_current = was_just_fetched
            || is_stored && stats.overhead.as_ref().map(|(cas, _)| *cas) == correction.overhead_cas;
        let needs_overhead =
            self.group == StatsGroup::General && self.with_keeper.contains(&member);
        if needs_overhead && !is_current && now.since(self.began) < OVERHEAD_TIMEOUT {
            self.retries.push((member, is_stored));
            self.retry_at = if is_stored {
                self.retry_at
            } else {
                now + RETRY_DELAY
            };
        } else {
            let overhead = stats.overhead.as_ref().map(|(_, overhead)| overhead);
            self.totals
                .add(self.group, correction.apply(self.group, overhead, reply));
        }
    }

    fn render(&mut self, context: &Context) -> Buffer {
        let uptime = context.now.since(Time::START);
        let unix_time = context.shared.wall_clock.unix(context.now);
        let process = Process {
            uptime,
            unix_time,
            clients: self.status.clients.load(Relaxed),
        };
        let stats = mem::take(&mut self.totals).finish(self.group, process);
        let mut out = Buffer::default();
        if let Shape::Binary(echo) = self.shape {
            for (name, value) in stats {
                Packet {
                    key: name.as_bytes(),
                    value: value.as_bytes(),
                    ..Packet::ok(echo)
                }
                .put(&mut out);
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

impl Task for Stats {
    /// A member that does not answer is left out, and `memring_members_up` shows that.
    fn handle_response(&mut self, response: Response, _: &mut Context) {
        let (Answer::Reply(reply), query) = (response.answer, response.query) else {
            return;
        };
        if query.expect != Expect::Stats
            || self.group == StatsGroup::General && query.line == CLASSES_COMMAND
        {
            self.corrections
                .entry(response.member)
                .or_default()
                .handle_reply(query, &reply);
        } else {
            self.handle_stats(&reply, response);
        }
    }

    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        if self.retries.is_empty() {
            let reply = self.render(context);
            context.complete(&Query::NONE, Completion::Bytes(reply.bytes()));
            return Step::Done;
        } else if context.now < self.retry_at {
            return Step::Sleep(self.retry_at);
        }
        for (member, is_stored) in mem::take(&mut self.retries) {
            if is_stored {
                let line = format!("mg {OVERHEAD_KEY} c v");
                requester.send_to(
                    member,
                    &Query::line(line.as_bytes(), Expect::Meta(MetaVerb::Get)),
                );
            }
            self.ask(member, requester);
        }
        Step::Await
    }
}

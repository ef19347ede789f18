//! Copies a key from the home to other replicas: take a token there, read the home, and store under the token.
//!
//! A write that reaches the home after that read replaces the placeholder or the copy before it is acknowledged.

use std::mem;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::lookup::{Found, Item, Lookup, send_meta, send_placeholder, token_in};
use super::set::ReplicaSet;
use crate::buffer::Buffer;
use crate::engine::completion::Submitted;
use crate::engine::event::CallReply;
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::handoff::Rule;
use crate::protocol::Code;
use crate::protocol::words::Line;
use crate::protocol::{Expect, MetaVerb, Query, exptime_after, key};
use crate::replication::{Home, placeholder};
use crate::time::Time;

/// By then the placeholders have expired.
const TIMEOUT: Duration = Duration::from_secs(placeholder::TTL as u64);

pub struct Fill {
    lookup: Lookup,
    /// The replicas that are still to be filled, with their tokens.
    tokens: Vec<(usize, u64)>,
    /// A value that was just stored at the home, with its cas. It need not be read back.
    written: Option<(u64, Buffer)>,
    /// The tokens were taken under this home. A write under a later one spoils them.
    is_current: bool,
    /// For a caller that waits for it.
    reply: CallReply,
    deadline: Time,
}

impl Fill {
    pub fn new(
        set: &ReplicaSet,
        home: Home,
        tokens: Vec<(usize, u64)>,
        written: Option<(u64, Buffer)>,
        now: Time,
    ) -> Self {
        let lookup = Lookup::new(set.pool(home.replica), written.is_none());
        Self {
            lookup,
            tokens,
            written,
            is_current: set.trust().is_still(home, now),
            reply: CallReply::NotStored,
            deadline: now + TIMEOUT,
        }
    }

    pub fn advance(
        &mut self,
        set: &ReplicaSet,
        key: &[u8],
        requester: &mut Requester,
        context: &Context,
    ) -> Step {
        let now = context.now;
        if self.tokens.is_empty() {
            return Step::Done;
        } else if now >= self.deadline {
            mem::take(&mut self.tokens)
                .into_iter()
                .for_each(|(replica, _)| self.fail(set, replica));
            return Step::Done;
        } else if !self.lookup.advance(key, requester) {
            return Step::Hold;
        }
        if let (Some((cas, value)), Some(Found::Item(item))) =
            (self.written.take(), &mut self.lookup.found)
        {
            if item.cas != cas {
                self.lookup = Lookup::new(self.lookup.pool, true);
                return Step::Await;
            }
            item.value = value;
        }
        // Each further read of such an item would change its cas. The placeholders keep that from happening for a while.
        if self.lookup.item().is_some_and(|item| item.is_pending) {
            return Step::Done;
        }
        let is_read = self.is_current
            && !matches!(
                self.lookup.found,
                Some(Found::Unknown | Found::NoRoom { .. })
            );
        let mut failed = Vec::new();
        let item = self.lookup.item().filter(|_| is_read);
        let item = item.filter(|item| item.seconds_left.is_none_or(|seconds| seconds > 1));
        self.tokens.retain(|&(replica, token)| {
            let pool = set.pool(replica);
            let submitted = match item {
                Some(item) => {
                    let line = store_line(key, item, token, context);
                    let query = Query {
                        key,
                        line: &line,
                        expect: Expect::Meta(MetaVerb::Set),
                    };
                    requester.send_in(pool, &query, Some(item.value.bytes()))
                }
                None => send_meta(requester, pool, MetaVerb::Delete, key, None, |line| {
                    line.number(b"C", token)
                }),
            };
            failed.extend(
                (submitted == Submitted::Unavailable || submitted == Submitted::Sent && !is_read)
                    .then_some(replica),
            );
            submitted == Submitted::Held
        });
        failed
            .into_iter()
            .for_each(|replica| self.fail(set, replica));
        if self.tokens.is_empty() {
            Step::Await
        } else {
            Step::Hold
        }
    }

    /// The replica is left without the key, until a read or a repair fills it.
    fn fail(&mut self, set: &ReplicaSet, replica: usize) {
        self.reply = CallReply::Unavailable;
        set.status(replica)
            .iter()
            .for_each(|replica| _ = replica.failed_fills.fetch_add(1, Relaxed));
    }

    pub fn handle_response(&mut self, set: &ReplicaSet, response: &Response) {
        self.lookup.handle_response(response);
        let replica = set.replica_of(response.member.pool);
        let Some(replica) =
            replica.filter(|_| response.query.expect == Expect::Meta(MetaVerb::Set))
        else {
            return;
        };
        match response.answer {
            Answer::Reply(reply) if reply.code() == Code::Done => self.reply = CallReply::Done,
            // A later write has taken the placeholder, and fills the key itself.
            Answer::Reply(reply) if !reply.is_error() => {}
            _ => self.fail(set, replica),
        }
    }
}

fn store_line(key: &[u8], item: &Item, token: u64, context: &Context) -> Vec<u8> {
    let mut line = Vec::with_capacity(key.len() + 64);
    let is_encoded = item.is_encoded || !key::is_plain(key);
    key::put(line.word(b"ms"), key, is_encoded);
    // Members' clocks tick at different moments, so a copy gets a second less. It must not outlive the original.
    let seconds = item.seconds_left.map_or(0, |seconds| seconds - 1);
    let exptime = exptime_after(seconds, || context.shared.wall_clock.unix(context.now));
    line.number(b"", item.value.len())
        .number(b"F", item.flags)
        .number(b"T", exptime);
    if is_encoded {
        line.word(b"b");
    }
    if Rule::Token.holds() {
        line.number(b"C", token);
    }
    line
}

enum Stage {
    Due,
    Claimed { token: u64 },
    Filling(Fill),
    Over(CallReply),
}

/// The operation that fills a key in one replica, unless that has it. It follows a miss there, or is part of a repair.
pub struct Refill {
    set: Rc<ReplicaSet>,
    replica: usize,
    key: Vec<u8>,
    stage: Stage,
    deadline: Time,
}

impl Refill {
    pub fn new(set: Rc<ReplicaSet>, replica: usize, key: Vec<u8>, now: Time) -> Self {
        Self {
            set,
            replica,
            key,
            stage: Stage::Due,
            deadline: now + TIMEOUT,
        }
    }

    /// `None` while it has further steps to take.
    pub(super) fn step(
        &mut self,
        requester: &mut Requester,
        context: &Context,
    ) -> Option<CallReply> {
        let set = &*self.set;
        let now = context.now;
        let home = set.trust().home(now);
        match (&mut self.stage, home) {
            (Stage::Filling(fill), _) => {
                let is_done = fill.advance(set, &self.key, requester, context) == Step::Done;
                is_done.then(|| fill.reply.clone())
            }
            (Stage::Over(reply), _) => Some(reply.clone()),
            (_, Some(home)) if home.replica == self.replica => Some(CallReply::NotStored),
            _ if now >= self.deadline => Some(CallReply::Unavailable),
            (_, None) => None,
            (Stage::Due, Some(_)) => {
                match send_placeholder(requester, set.pool(self.replica), &self.key, false) {
                    Submitted::Unavailable => Some(CallReply::Unavailable),
                    Submitted::Held | Submitted::Sent => None,
                }
            }
            (&mut Stage::Claimed { token }, Some(home)) => {
                self.stage =
                    Stage::Filling(Fill::new(set, home, vec![(self.replica, token)], None, now));
                self.step(requester, context)
            }
        }
    }
}

impl Task for Refill {
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        self.step(requester, context)
            .map_or(Step::Hold, |reply| context.finish_call(reply))
    }

    fn handle_response(&mut self, response: Response, _: &mut Context) {
        match &mut self.stage {
            Stage::Filling(fill) => fill.handle_response(&self.set, &response),
            stage => {
                let is_present = matches!(response.answer, Answer::Reply(reply) if reply.code() == Code::NotStored);
                let over = Stage::Over(if is_present {
                    CallReply::NotStored
                } else {
                    CallReply::Unavailable
                });
                *stage = token_in(&response).map_or(over, |token| Stage::Claimed { token });
            }
        }
    }

    fn reads_values(&self) -> bool {
        true
    }
}

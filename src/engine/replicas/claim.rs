//! The operation for an `mg` with `N` or `R`, which claims the right to refresh an item that is missing or about to
//! expire. Some clients send every read so. It is a write only if the local copy does not show the claim to be needless.

use std::rc::Rc;

use super::read::shows_placeholders;
use super::saved::{SavedQuery, SavedReply};
use super::set::ReplicaSet;
use super::write::Write;
use crate::engine::completion::Submitted;
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::protocol::Code;
use crate::protocol::reply::Reply;
use crate::protocol::reply::TimeLeft;
use crate::protocol::{Expect, MetaVerb, Query, words};
use crate::replication::placeholder;
use crate::time::Time;

enum Stage {
    Due,
    ReadingCopy(usize),
    Answered,
    Writing(Box<Write>),
}

pub struct Claim {
    set: Rc<ReplicaSet>,
    query: SavedQuery,
    stage: Stage,
}

impl Claim {
    pub fn fits(query: &Query) -> bool {
        let has = |name| query.flag(name).is_some();
        query.expect == Expect::Meta(MetaVerb::Get)
            && shows_placeholders(query)
            && !has(b'T')
            && (!has(b'R') || has(b't'))
    }

    pub fn new(set: Rc<ReplicaSet>, query: &Query) -> Self {
        Self {
            set,
            query: SavedQuery::new(query),
            stage: Stage::Due,
        }
    }

    fn is_needless(&self, reply: &Reply) -> bool {
        let limit = self.query.get().flag(b'R').and_then(words::digits);
        let left = reply.time_left().and_then(TimeLeft::seconds);
        matches!(reply.code(), Code::Done | Code::Value)
            && !placeholder::is_in(reply)
            && limit.zip(left).is_none_or(|(limit, left)| left > limit)
    }

    fn write(&self, now: Time) -> Stage {
        Stage::Writing(Box::new(Write::new(
            self.set.clone(),
            &self.query.get(),
            None,
            now,
        )))
    }
}

impl Task for Claim {
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        let set = &self.set;
        let query = self.query.get();
        let now = context.now;
        match &mut self.stage {
            Stage::Due => {
                let plain = Query {
                    line: &query.plain_line(),
                    ..query
                };
                let copy = set
                    .nearest_trusted(now)
                    .filter(|&replica| set.first_trusted(now) != Some(replica));
                let asked = copy.filter(|&replica| {
                    requester.send_in(set.pool(replica), &plain, None) == Submitted::Sent
                });
                self.stage = asked.map_or_else(|| self.write(now), Stage::ReadingCopy);
                Step::Await
            }
            Stage::Writing(write) => write.advance(requester, context),
            Stage::ReadingCopy(_) | Stage::Answered => Step::Done,
        }
    }

    fn handle_response(&mut self, response: Response, context: &mut Context) {
        let replica = match &mut self.stage {
            Stage::Writing(write) => return write.handle_response(response, context),
            Stage::ReadingCopy(replica) => *replica,
            Stage::Due | Stage::Answered => return,
        };
        let is_fresh = self
            .set
            .trust()
            .trusts(replica, response.entry.sent, response.now);
        if is_fresh && matches!(response.answer, Answer::Reply(reply) if self.is_needless(&reply)) {
            SavedReply::new(response).complete(&self.query.get(), context);
            self.stage = Stage::Answered;
        } else {
            self.stage = self.write(response.now);
        }
    }

    fn relays_replies(&self) -> bool {
        if let Stage::Writing(write) = &self.stage {
            write.relays_replies()
        } else {
            true
        }
    }

    fn reads_values(&self) -> bool {
        true
    }
}

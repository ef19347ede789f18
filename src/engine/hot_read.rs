//! The operation that reads a hot key from a copy. If there is none to use, it reads the owner and makes one.

use std::mem;

use super::completion::{Completion, Submitted};
use super::event::PoolMember;
use super::hot::copy::{self, COPY_TTL, copy_key};
use super::inflight::{Context, Requester, Shared, Step, Task};
use super::pool::Response;
use crate::buffer::Buffer;
use crate::protocol::words::Line;
use crate::protocol::{Expect, Query};
use crate::time::Time;

enum State {
    ReadingCopy,
    ReadingOwner {
        asked: Time,
    },
    /// The client has its reply, and this copy is to be stored.
    Storing {
        flags: u64,
        copy: Buffer,
    },
    Done,
}

pub struct HotRead {
    /// The member that holds the copy.
    holder: PoolMember,
    /// The client's key, then its line.
    request: Buffer,
    key_length: usize,
    expect: Expect,
    state: State,
}

impl HotRead {
    pub fn start(query: &Query, holder: PoolMember, requester: &mut Requester) -> Self {
        requester.send_to(holder, &Query::get(&copy_key(query.key)));
        let mut request = Buffer::default();
        request.put_all(&[query.key, query.line]);
        Self {
            holder,
            request,
            key_length: query.key.len(),
            expect: query.expect,
            state: State::ReadingCopy,
        }
    }

    fn query(&self) -> Query<'_> {
        let (key, line) = self.request.bytes().split_at(self.key_length);
        Query {
            key,
            line,
            expect: self.expect,
        }
    }

    fn handle_copy(&self, response: Response, context: &mut Context) -> Option<State> {
        let query = self.query();
        let hit = response.hit()?;
        let Shared {
            hot, wall_clock, ..
        } = &*context.shared;
        let value = copy::accept(
            query.key,
            hit.value?,
            hot.recent_writes()?,
            context.now,
            *wall_clock,
        )?;
        response
            .stats
            .counts
            .reply(response.latency_micros(), Some(true), false);
        response.stats.counts.copy_hits += 1;
        context.complete(
            &query,
            Completion::CopyHit {
                flags: hit.flags(),
                value,
            },
        );
        Some(State::Done)
    }

    fn handle_original(&self, response: Response, asked: Time, context: &mut Context) -> State {
        let query = response.query;
        context.shared.hot.add_load(response.member);
        // A copy would lose a hit's marks.
        let next = response
            .hit()
            .filter(|hit| !hit.is_marked())
            .and_then(|hit| {
                let Shared {
                    hot, wall_clock, ..
                } = &*context.shared;
                Some(State::Storing {
                    flags: hit.flags(),
                    copy: copy::make(hit.value?, asked, hot.recent_writes()?, *wall_clock),
                })
            });
        let completion = response.into_completion(context.shared.settings.read_errors);
        context.complete(query, completion);
        next.unwrap_or(State::Done)
    }
}

impl Task for HotRead {
    fn handle_response(&mut self, response: Response, context: &mut Context) {
        self.state = match self.state {
            State::ReadingOwner { asked } => self.handle_original(response, asked, context),
            _ => self
                .handle_copy(response, context)
                .unwrap_or(State::ReadingCopy),
        };
    }

    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        match mem::replace(&mut self.state, State::Done) {
            State::ReadingCopy => match requester.send(&self.query(), None) {
                Submitted::Sent => {
                    self.state = State::ReadingOwner { asked: context.now };
                    return Step::Await;
                }
                Submitted::Held => context.complete(
                    &self.query(),
                    Completion::Retry {
                        size: None,
                        won: false,
                    },
                ),
                Submitted::Unavailable => context.complete_as_unavailable(&self.query()),
            },
            State::Storing { flags, copy } => {
                let mut line = Vec::new();
                line.word(b"set").word(&copy_key(self.query().key));
                line.number(b"", flags)
                    .number(b"", COPY_TTL)
                    .number(b"", copy.len());
                // A copy that is refused is only a miss for the next read.
                requester.send_unawaited(
                    self.holder,
                    &Query::line(&line, Expect::Stored),
                    Some(copy.bytes()),
                );
            }
            State::ReadingOwner { .. } | State::Done => {}
        }
        Step::Done
    }

    fn relays_replies(&self) -> bool {
        true
    }
}

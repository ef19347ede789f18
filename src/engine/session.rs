//! One client: decodes its bytes, routes its commands, and gives it the replies in order.
//!
//! A session applies back-pressure by not decoding. While a command must wait, it takes no more input.

mod progress;
mod replies;
pub mod shortage;
mod slot;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use self::progress::Progress;
use self::replies::Replies;
use self::shortage::{Holder, Shortage, Waiter};
use super::budget::{Budget, MAX_READ_SIZE, SMALL};
use super::completion::{Completion, RequestId, SessionId, Submitted};
use super::event::Event;
use super::key_lists::KeyLists;
use super::logins::Logins;
use super::pool::pipeline::Body;
use super::routes::{Routes, Turn};
use crate::buffer::{Buffer, Reservation};
use crate::protocol::login::{self, Verdict};
use crate::protocol::{Command, Decoded, Decoder, Effect, KeyList, Query, Request, Scratch, Shape};
use crate::time::Time;

/// Stands for the hash of a key, in a command that acts on all.
const BROADCAST: u64 = 0;
/// While others wait for memory, a request's first read takes only this much. It may be the start of a large value,
/// which would wait too, and hold what was read.
const SHORT_READ_SIZE: usize = 1 << 10;
/// The buffer for the largest TLS record.
const TLS_RECORD_SIZE: usize = 32 << 10;

/// The memory for what TLS has taken from a client's socket, and not passed on.
#[derive(Clone, Copy, Debug, Default)]
pub struct TlsInput {
    /// In this thread's buffers, where it already counts towards the cap.
    pub buffered: usize,
    /// Elsewhere, for an unusually long handshake.
    pub handshake: usize,
}

/// What the driver is to do with a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionState {
    /// It takes input, and has no request or reply in progress.
    Idle,
    /// It takes input.
    Reading,
    /// It takes no input until the engine names it again.
    Waiting,
    /// It has written its last reply, and is to be closed.
    Finished,
    /// It held memory that others needed, and is to be closed at once.
    Evicted,
}

/// Why a session has stopped decoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// For more bytes. `whole` is the size of the unfinished command, if that is known.
    Input { whole: Option<usize> },
    /// For its own earlier requests to be answered, or their replies to be read.
    Replies,
    /// For a request that was [held](Submitted::Held).
    Route,
    /// For memory for a reply that found no room.
    Memory,
    /// For memory to read this many more bytes into.
    Room(usize),
}

/// What a session needs to run its commands.
pub struct Context<'a> {
    pub routes: &'a mut Routes,
    pub key_lists: &'a mut KeyLists,
    pub logins: &'a mut Logins,
    pub events: &'a mut VecDeque<Event>,
    pub scratch: &'a mut Scratch,
    pub now: Time,
}

pub struct Session {
    pub replies: Replies,
    id: SessionId,
    budget: Budget,
    decoder: Decoder,
    input: Buffer,
    /// [`TlsInput::buffered`].
    tls_buffered: usize,
    /// What else TLS holds of the input, or may come to hold before the request is whole.
    tls_reserved: Reservation,
    /// How many bytes of input to skip: the last command's, which for a refused value may not all have arrived.
    skip: usize,
    wait: Wait,
    /// The last read filled its room, so the client has probably sent more.
    expects_input: bool,
    /// The size of the client's last large request. With that much room, the next takes one read and is never moved.
    large_request: usize,
    /// The client did not take all of the last output.
    is_write_blocked: bool,
    /// No more commands will be read.
    is_ending: bool,
    progress: Progress,
}

impl Session {
    pub fn new(id: SessionId, decoder: Decoder, budget: Budget, is_ordered: bool) -> Self {
        Self {
            replies: Replies::new(budget, is_ordered),
            id,
            budget,
            decoder,
            input: Buffer::default(),
            tls_buffered: 0,
            tls_reserved: Reservation::default(),
            skip: 0,
            wait: Wait::Input { whole: None },
            expects_input: false,
            large_request: 0,
            is_write_blocked: false,
            is_ending: false,
            progress: Progress::default(),
        }
    }

    #[inline]
    pub fn wait(&self) -> Wait {
        self.wait
    }

    /// Whether the client has yet to give its password.
    #[inline]
    pub fn is_locked(&self) -> bool {
        self.decoder.is_locked()
    }

    #[inline]
    pub fn state(&self) -> SessionState {
        match self.wait {
            _ if self.is_ending && self.replies.is_drained() => SessionState::Finished,
            Wait::Input { .. } if self.input.is_empty() && self.replies.is_drained() => {
                SessionState::Idle
            }
            Wait::Input { .. } => SessionState::Reading,
            Wait::Replies | Wait::Route | Wait::Memory | Wait::Room(_) => SessionState::Waiting,
        }
    }

    /// Adds what the session holds to `shortage`, and returns how long its client has been stuck. Time in which the
    /// proxy makes it wait does not count.
    pub fn look(&mut self, since_last_look: Duration, shortage: &mut Shortage) -> Duration {
        let input = self.input.capacity() + self.tls_bytes();
        match self.wait {
            Wait::Room(room) if input > 0 => {
                shortage.waiters.push(Waiter {
                    id: self.id,
                    bytes: input,
                    wanted: self.input.len() + room,
                });
            }
            Wait::Input { whole: Some(whole) } if whole <= self.input.capacity() => {
                shortage.under_way += input
            }
            Wait::Route => shortage.under_way += input,
            _ => {}
        }
        let is_unfinished =
            matches!(self.wait, Wait::Input { .. }) && self.replies.is_empty() && input > 0;
        if !is_unfinished && !self.is_write_blocked {
            self.progress.restart();
            return Duration::ZERO;
        }
        let bytes = input + self.replies.bytes_held();
        let stuck_for = self.progress.look(bytes, since_last_look);
        shortage.holders.push(Holder {
            id: self.id,
            bytes,
            stuck_for,
        });
        stuck_for
    }

    /// Takes the room that it waits for, whatever the budget says.
    pub fn take_room(&mut self) {
        if let Wait::Room(room) = self.wait {
            self.input.reserve(room);
            self.expects_input = true;
        }
    }

    /// Returns how much room the next read is to have, or `None` if the session must not read now.
    #[inline]
    pub fn plan_read(&mut self, is_short_of_memory: bool) -> Option<usize> {
        let Wait::Input { whole } = self.wait else {
            return None;
        };
        let held = self.input.len();
        let spare = self.input.capacity() - self.input.len();
        self.large_request = whole
            .filter(|&whole| whole > SMALL)
            .map_or(self.large_request, |whole| whole.min(MAX_READ_SIZE));
        if held == 0 && self.large_request > 0 && self.budget.can_spare(MAX_READ_SIZE) {
            return Some(self.large_request);
        }
        let usual = if is_short_of_memory {
            SHORT_READ_SIZE
        } else {
            SMALL
        };
        // A value's room is taken all at once. Otherwise two clients could each wait for the other's half.
        let least = whole.map_or(if spare > 0 { 1 } else { usual }, |whole| {
            whole.saturating_sub(held)
        });
        let room = least.max(usual.saturating_sub(held));
        let is_charged = self.tls_bytes() > 0 && held + room <= SMALL;
        if room > spare && !is_charged && !self.budget.has_room(held + room) {
            self.wait = Wait::Room(room);
            return None;
        }
        Some(room)
    }

    #[inline]
    pub fn input_room(&mut self, size: usize) -> &mut [u8] {
        self.input.room(size)
    }

    /// `count` bytes have been put in the room.
    #[inline]
    pub fn handle_input(&mut self, count: usize) {
        self.progress.add_bytes(count);
        self.input.commit(count);
        self.expects_input = self.input.is_full();
    }

    /// Room to read a record into is charged with it. Otherwise records could fill the cap, and none be read.
    pub fn handle_tls_input(
        &mut self,
        TlsInput {
            buffered,
            handshake,
        }: TlsInput,
    ) {
        let is_unfinished = buffered + handshake > 0 || !self.input.is_empty();
        let growth =
            TLS_RECORD_SIZE.saturating_sub(buffered) + SMALL.saturating_sub(self.input.capacity());
        self.tls_buffered = buffered;
        self.tls_reserved
            .resize(if is_unfinished { handshake + growth } else { 0 });
    }

    fn tls_bytes(&self) -> usize {
        self.tls_buffered + self.tls_reserved.bytes()
    }

    /// Reads no more commands.
    pub fn end(&mut self) {
        self.is_ending = true;
        self.wait = Wait::Replies;
        self.input.clear();
    }

    #[inline]
    pub fn handle_written(&mut self, count: usize) {
        self.is_write_blocked = !self.replies.handle_written(count);
        if self.is_write_blocked {
            self.progress.add_bytes(count);
        } else {
            self.progress.restart();
        }
    }

    /// Sends the reads that must be repeated, and then runs the commands in the input, until one has to wait.
    #[inline]
    pub fn process(&mut self, context: &mut Context) {
        let first = self.replies.next_sequence();
        let Err(wait) = self
            .retry_reads(context)
            .and_then(|()| self.run_commands(context));
        self.wait = wait;
        if self.replies.next_sequence() != first {
            self.replies.end_batch();
            self.progress.restart();
        }
        // The session may now wait for long, so a short rest of input gives up its large buffer.
        if matches!(wait, Wait::Input { whole } if !self.expects_input && whole.is_none_or(|whole| whole < SMALL))
            && self.input.capacity() > 0
        {
            self.input.shrink();
        }
    }

    #[inline]
    fn run_commands(&mut self, context: &mut Context) -> Result<Infallible, Wait> {
        if self.is_ending {
            return Err(Wait::Replies);
        }
        let Context {
            routes,
            key_lists,
            logins,
            events,
            scratch,
            now,
        } = context;
        let quota = if self.is_locked() {
            SMALL
        } else {
            self.budget.quota()
        };
        let window = self.replies.window(routes.unanswered());
        loop {
            let skipped = self.skip.min(self.input.len());
            if skipped > 0 {
                self.skip -= skipped;
                self.input.consume(skipped);
            }
            if self.replies.len() >= window || self.replies.bytes_held() > quota {
                // A larger buffer stays, because it is the room for a value that is arriving.
                if self.input.capacity() <= SMALL {
                    self.input.shrink();
                }
                return Err(Wait::Replies);
            }
            let (command, mut consumed, mut next) =
                match self.decoder.decode(self.input.bytes(), scratch) {
                    Decoded::Command {
                        command,
                        consumed,
                        next,
                    } => (command, consumed, next),
                    Decoded::Incomplete { whole, next } => {
                        self.decoder = next;
                        return Err(Wait::Input { whole });
                    }
                };
            let id = RequestId::new(self.id, self.replies.next_sequence());
            match command {
                Command::Keyed(request)
                    if let Some(value) = large_value(&request, consumed, &self.input) =>
                {
                    // The input may be taken, so the request must not point into it.
                    let Query { key, line, expect } = request.query;
                    let mut asked = Buffer::default();
                    asked.put_all(&[key, line]);
                    let (key, line) = asked.bytes().split_at(key.len());
                    let request = Request {
                        query: Query { key, line, expect },
                        body: None,
                        shape: request.shape,
                    };
                    let body = Some(Body::InBuffer(&mut self.input, value));
                    submit(&request, body, id, &mut self.replies, routes, *now)?;
                    self.input.clear();
                    consumed = 0;
                }
                Command::Keyed(request) => submit(
                    &request,
                    request.body.map(Body::Bytes),
                    id,
                    &mut self.replies,
                    routes,
                    *now,
                )?,
                // It acts on every key, so it waits until no earlier read can be sent again.
                Command::Broadcast(..) if !self.replies.is_empty() => return Err(Wait::Replies),
                Command::Broadcast(command, shape) => {
                    match routes.broadcast(command, shape, id, *now) {
                        Submitted::Held => return Err(Wait::Route),
                        _ => self.replies.push_sent(shape, BROADCAST, Effect::Write),
                    }
                }
                Command::ListKeys(list) => {
                    events.push_back(self.list_keys(list, id, routes, key_lists)?)
                }
                Command::DescribeCluster(shape) => {
                    events.push_back(Event::DescribeCluster(id, shape));
                    self.replies.push_sent(shape, 0, Effect::Read);
                }
                Command::Login(login) => {
                    let verdict = logins.judge(login, *now);
                    let mut answer = Buffer::default();
                    login::render(login, verdict, &mut answer);
                    self.replies.push_answer(answer.bytes());
                    next = if verdict == Verdict::Accepted {
                        next.unlocked()
                    } else {
                        next
                    };
                }
                Command::Answer(answer) => self.replies.push_answer(answer),
                Command::Close(answer) => {
                    self.replies.push_answer(answer);
                    self.end();
                    return Err(Wait::Replies);
                }
            }
            self.decoder = next;
            self.skip = consumed;
        }
    }

    fn list_keys(
        &mut self,
        list: KeyList,
        id: RequestId,
        routes: &Routes,
        key_lists: &mut KeyLists,
    ) -> Result<Event, Wait> {
        if !key_lists.is_allowed() {
            // Tools wait for the end of a list whatever they are told, so a refusal closes the connection.
            self.replies.push_answer(
                KeyList::error_line("this proxy runs with --disable-key-listing").as_bytes(),
            );
            self.end();
            return Err(Wait::Replies);
        }
        // The driver writes the list to the client itself, so all earlier replies must be out.
        if !self.replies.is_drained() {
            return Err(Wait::Replies);
        }
        if routes.pools.is_refreshing() {
            return Err(Wait::Route);
        }
        let event = key_lists.start(id, list).ok_or(Wait::Route)?;
        self.replies
            .push_sent(Shape::Line { noreply: false }, 0, Effect::Write);
        Ok(event)
    }

    /// No new command is run while a read waits to be repeated.
    #[inline]
    fn retry_reads(&mut self, Context { routes, now, .. }: &mut Context) -> Result<(), Wait> {
        while self.replies.has_retries() {
            let retry = self.replies.next_retry().ok_or(Wait::Replies)?;
            if retry
                .size
                .is_some_and(|size| !self.budget.will_have_room(size))
            {
                return Err(Wait::Memory);
            }
            let sequence = retry.sequence;
            let key_length = retry.request.query.key.len();
            let expect = retry.request.query.expect;
            let id = RequestId::new(self.id, sequence);
            let submitted = routes.submit(
                &retry.request,
                None,
                retry.hash,
                id,
                || Turn::Repeated,
                *now,
            );
            if submitted == Submitted::Held {
                return Err(Wait::Route);
            }
            let request = self.replies.mark_retried(sequence);
            if submitted == Submitted::Unavailable {
                let (key, line) = request.bytes().split_at(key_length);
                let query = Query { key, line, expect };
                self.replies
                    .complete(sequence, &query, routes.unavailable(&query));
            }
        }
        Ok(())
    }
}

/// Where the request's value lies in `input`, if it pays to pass that buffer on. Nothing may follow the request, and the
/// value must fill half of the buffer, so that passing it holds no more memory than a copy could.
#[inline]
fn large_value(request: &Request, consumed: usize, input: &Buffer) -> Option<Range<usize>> {
    let pays = |value: &&[u8]| {
        value.len() >= SMALL && consumed == input.len() && 2 * value.len() >= input.capacity()
    };
    let value = request.body.filter(pays)?;
    let start = input.bytes().element_offset(value.first()?)?;
    Some(start..start + value.len())
}

#[inline]
fn submit(
    request: &Request,
    body: Option<Body>,
    id: RequestId,
    replies: &mut Replies,
    routes: &mut Routes,
    now: Time,
) -> Result<(), Wait> {
    let hash = xxh3_64(request.query.key);
    let effect = request.query.effect();
    if replies.must_wait(hash, effect) {
        return Err(Wait::Replies);
    }
    // A copy could predate the client's own write that is still in flight.
    let turn = || {
        if replies.is_writing(hash) || replies.is_writing(BROADCAST) {
            Turn::BehindWrite
        } else {
            Turn::Free
        }
    };
    if let Some(item) = routes.read_near(request, hash, turn, now) {
        replies.push_sent(request.shape, hash, effect);
        replies.complete(
            id.sequence,
            &request.query,
            Completion::CopyHit {
                flags: item.flags,
                value: &item.value,
            },
        );
        return Ok(());
    }
    let submitted = routes.submit(request, body, hash, id, turn, now);
    if submitted == Submitted::Held {
        return Err(Wait::Route);
    }
    replies.push_sent(request.shape, hash, effect);
    if submitted == Submitted::Unavailable {
        replies.complete(
            id.sequence,
            &request.query,
            routes.unavailable(&request.query),
        );
    }
    Ok(())
}

//! One client: decodes its bytes, routes its commands, and gives it the replies in order.
//!
//! A session applies back-pressure by not decoding. A command that must wait is held if it can be.
//! Otherwise it stays in the input, and the session takes no more.

mod held;
mod observer;
mod open_requests;
mod replies;
mod reply_sizes;
mod sender;
pub mod shortage;
mod slot;
mod stuck_timer;
mod wait;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use self::held::HeldRequests;
pub use self::observer::Observer;
use self::replies::Replies;
use self::sender::Sender;
use self::shortage::{Holder, RoomWaiter, Shortage};
use self::stuck_timer::StuckTimer;
pub use self::wait::Wait;
use super::budget::{Budget, MAX_READ_SIZE, SMALL};
use super::completion::{RequestId, SessionId, Submitted};
use super::event::Event;
use super::key_lists::KeyLists;
use super::logins::Logins;
use super::pool::pipeline::Body;
use super::routes::Routes;
use crate::buffer::{Buffer, Reservation};
use crate::protocol::login::{self, LoginVerdict};
use crate::protocol::{
    Broadcast, Command, Decoded, Decoder, Effect, KeyList, Login, Query, Request, Scratch, Shape,
    Verb,
};
use crate::time::Time;

/// More requests than this are a batch. So few of memcached's largest values keep others waiting
/// for under 100 ms at 400 Mbit/s.
const MAX_SINGLE_REQUESTS: usize = 4;
/// While others wait for memory, a request's first read takes only this much. The request may have
/// a large value, which would wait too, and hold what was read.
const SHORT_READ_SIZE: usize = 1 << 10;
/// The buffer for the largest TLS record.
const TLS_RECORD_SIZE: usize = 32 << 10;

/// The memory for what TLS has taken from a client's socket, and not passed on.
#[derive(Clone, Copy, Debug, Default)]
pub struct TlsInput {
    /// The bytes in this thread's buffers, where they already count towards the cap.
    pub buffered: usize,
    /// The bytes that rustls holds of an unusually long handshake.
    pub handshake: usize,
}

/// What the driver is to do with a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionState {
    /// The session takes input, and has no request or reply in progress.
    Idle,
    /// The session takes input.
    Reading,
    /// The session takes no input until the engine names it again.
    Waiting,
    /// The session has written its last reply, and is to be closed.
    Finished,
    /// The session held memory that others needed, and is to be closed at once.
    Evicted,
}

/// What a session needs to run its commands.
pub struct SessionContext<'a> {
    pub routes: &'a mut Routes,
    pub key_lists: &'a mut KeyLists,
    pub logins: &'a mut Logins,
    pub events: &'a mut VecDeque<Event>,
    pub scratch: &'a mut Scratch,
    pub now: Time,
}

/// The engine's state for one client.
pub struct Session {
    pub replies: Replies,
    id: SessionId,
    budget: Budget,
    decoder: Decoder,
    input: Buffer,
    /// The latest [`TlsInput::buffered`].
    tls_buffered: usize,
    /// What else TLS holds of the input, or may come to hold before the request is whole.
    tls_reserved: Reservation,
    /// How many bytes of input belong to the last command, and are to be skipped. The bytes of a
    /// refused value may not all have arrived.
    skip: usize,
    wait: Wait,
    /// `None` while no request is held.
    held: Option<Box<HeldRequests>>,
    /// The last read filled its room, so the client has probably sent more.
    expects_input: bool,
    /// The size of the client's last large request. With that much room, the next takes one read
    /// and is never moved.
    large_request_size: usize,
    /// The client did not take all of the last output.
    is_write_blocked: bool,
    /// No more commands will be read.
    is_ending: bool,
    stuck_timer: StuckTimer,
}

impl Session {
    pub fn new(
        id: SessionId,
        decoder: Decoder,
        budget: Budget,
        is_ordered: bool,
        observer: Observer,
    ) -> Self {
        Self {
            replies: Replies::new(budget, is_ordered, observer),
            id,
            budget,
            decoder,
            input: Buffer::default(),
            tls_buffered: 0,
            tls_reserved: Reservation::default(),
            skip: 0,
            wait: Wait::Input { whole: None },
            held: None,
            expects_input: false,
            large_request_size: 0,
            is_write_blocked: false,
            is_ending: false,
            stuck_timer: StuckTimer::default(),
        }
    }

    #[inline]
    pub fn wait(&self) -> Wait {
        self.wait
    }

    /// Whether [`Self::process`] could get further without new input.
    #[inline]
    pub fn has_unsent_requests(&self) -> bool {
        self.held.is_some() || self.replies.has_retries()
    }

    /// Whether some request is to be tried again when routes may have changed.
    #[inline]
    pub fn waits_for_route(&self) -> bool {
        self.wait == Wait::Route || self.held.as_ref().is_some_and(|held| held.waits_for_route)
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
            Wait::Replies | Wait::Route | Wait::Memory(_) | Wait::Room(_) => SessionState::Waiting,
        }
    }

    /// Adds what the session holds to `shortage`, and returns how long its client has been stuck.
    /// Time in which the proxy makes the client wait does not count.
    pub fn look(&mut self, since_last_look: Duration, shortage: &mut Shortage) -> Duration {
        let input = self.input.capacity() + self.tls_bytes();
        let held = self.held.as_ref().map_or(0, |held| held.bytes());
        let bytes = input + held + self.replies.bytes_held();
        shortage.add_under_way(self.replies.reserved());
        match self.wait {
            Wait::Memory(wanted) => {
                shortage.add_waiter(RoomWaiter {
                    id: self.id,
                    bytes: bytes + self.replies.slot_bytes(),
                    wanted,
                });
            }
            Wait::Room(room) if input > 0 => {
                shortage.add_waiter(RoomWaiter {
                    id: self.id,
                    bytes: input,
                    wanted: self.input.len() + room,
                });
            }
            Wait::Input { whole: Some(whole) } if whole <= self.input.capacity() => {
                shortage.add_under_way(input);
            }
            Wait::Route => shortage.add_under_way(input),
            _ => {}
        }

        let waits_for_input = matches!(self.wait, Wait::Input { .. });
        let has_unfinished_request = waits_for_input && self.replies.is_empty() && input > 0;
        if !has_unfinished_request && !self.is_write_blocked {
            self.stuck_timer.restart();
            return Duration::ZERO;
        }

        let stuck_for = self.stuck_timer.look(bytes, since_last_look);
        shortage.add_holder(Holder {
            id: self.id,
            bytes,
            stuck_for,
        });
        stuck_for
    }

    /// Takes the room that the session waits for, whatever the budget says.
    pub fn take_room(&mut self) {
        match self.wait {
            Wait::Room(room) => {
                self.input.reserve(room);
                self.expects_input = true;
            }
            Wait::Memory(size) => self.replies.reserve_for_next(size),
            Wait::Input { .. } | Wait::Replies | Wait::Route => {}
        }
    }

    /// Returns how much room the next read is to have, or `None` if the session must not read now.
    #[inline]
    pub fn plan_read(&mut self, is_short_of_memory: bool) -> Option<usize> {
        let Wait::Input { whole } = self.wait else {
            return None;
        };
        let held = self.input.len();
        let spare = self.input.capacity() - held;

        if let Some(whole) = whole
            && whole > SMALL
        {
            self.large_request_size = whole.min(MAX_READ_SIZE);
        }
        if held == 0 && self.large_request_size > 0 && self.budget.can_spare(MAX_READ_SIZE) {
            return Some(self.large_request_size);
        }

        let usual = if is_short_of_memory {
            SHORT_READ_SIZE
        } else {
            SMALL
        };
        let least = match whole {
            // A value's room is taken all at once. Otherwise two clients could each wait for the
            // other's half.
            Some(whole) => whole.saturating_sub(held),
            None if spare > 0 => 1,
            None => usual,
        };
        let room = least.max(usual.saturating_sub(held));

        // `handle_tls_input` has charged a small buffer in advance.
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

    /// The driver has put `count` bytes in the [room](Self::input_room).
    #[inline]
    pub fn handle_input(&mut self, count: usize, now: Time) {
        self.replies.observer.received = now;
        self.stuck_timer.add_bytes(count);
        self.input.commit(count);
        self.expects_input = self.input.is_full();
    }

    /// Charges what TLS holds to the memory cap. While a request is unfinished, the room for a
    /// whole record and for reading it is charged too. Otherwise records could fill the cap, and
    /// none be read.
    pub fn handle_tls_input(&mut self, tls: TlsInput) {
        self.tls_buffered = tls.buffered;

        let is_unfinished = tls.buffered + tls.handshake > 0 || !self.input.is_empty();
        let reserved = if is_unfinished {
            let rest_of_record = TLS_RECORD_SIZE.saturating_sub(tls.buffered);
            let rest_of_input = SMALL.saturating_sub(self.input.capacity());
            tls.handshake + rest_of_record + rest_of_input
        } else {
            0
        };
        self.tls_reserved.resize(reserved);
    }

    fn tls_bytes(&self) -> usize {
        self.tls_buffered + self.tls_reserved.bytes()
    }

    /// Reads no more commands. The replies to the earlier ones are still written.
    pub fn end(&mut self) {
        self.is_ending = true;
        self.wait = Wait::Replies;
        self.input.clear();
    }

    #[inline]
    pub fn handle_written(&mut self, count: usize) {
        self.is_write_blocked = !self.replies.handle_written(count);
        if self.is_write_blocked {
            self.stuck_timer.add_bytes(count);
        } else {
            self.stuck_timer.restart();
        }
    }

    /// Sends the earlier requests that are unsent, and then runs the commands in the input, until
    /// one has to wait.
    #[inline]
    pub fn process(&mut self, context: &mut SessionContext) {
        let first = self.replies.next_sequence();
        let wait = if self.has_unsent_requests()
            && let Err(wait) = self.send_earlier(context)
        {
            wait
        } else {
            self.run_commands(context)
        };
        self.wait = wait;
        if self.replies.next_sequence() != first {
            self.replies.end_batch();
            self.stuck_timer.restart();
        }

        // The session may now wait for long, so a short rest of input gives up its large buffer.
        if let Wait::Input { whole } = wait
            && !self.expects_input
            && whole.is_none_or(|whole| whole < SMALL)
            && self.input.capacity() > 0
        {
            self.input.shrink();
        }
    }

    /// Sends the reads that must be repeated, and the held requests. No new command may run while
    /// one of those reads waits.
    #[inline(never)]
    fn send_earlier(&mut self, context: &mut SessionContext) -> Result<(), Wait> {
        let mut sender = Sender {
            session: self.id,
            replies: &mut self.replies,
            routes: context.routes,
            now: context.now,
        };
        loop {
            let result = sender.repeat_reads(self.budget);
            let first = sender.replies.first_sequence();
            if let Some(held) = &mut self.held {
                sender.send_held(held);
                self.held.take_if(|held| held.is_empty());
            }
            // A held request that has failed at once may have let more reads into the window.
            if result.is_ok() || sender.replies.first_sequence() == first {
                return result;
            }
        }
    }

    /// Runs the commands in the input until one has to wait, and returns what for.
    #[inline]
    fn run_commands(&mut self, context: &mut SessionContext) -> Wait {
        if self.is_ending {
            return Wait::Replies;
        }
        let quota = if self.is_locked() {
            SMALL
        } else {
            self.budget.quota()
        };
        if self.replies.is_empty() && matches!(self.wait, Wait::Input { .. }) {
            self.replies.sizes.end_batch();
        }
        let window = self.replies.window(context.routes.unanswered());
        loop {
            let skipped = self.skip.min(self.input.len());
            if skipped > 0 {
                self.skip -= skipped;
                self.input.consume(skipped);
            }

            if self.replies.len() >= window || self.replies.bytes_held() > quota {
                // The window must learn the sizes of the replies that it has been set for.
                self.replies.sizes.begin_batch();
                // A larger buffer stays, because it is the room for a value that is arriving.
                if self.input.capacity() <= SMALL {
                    self.input.shrink();
                }
                return Wait::Replies;
            }

            if let Err(wait) = self.run_command(context) {
                return wait;
            }
        }
    }

    /// Decodes one command and runs it. A command that must wait stays in the input, and is decoded
    /// again later.
    #[inline(always)]
    fn run_command(&mut self, context: &mut SessionContext) -> Result<(), Wait> {
        let SessionContext {
            routes,
            key_lists,
            logins,
            events,
            scratch,
            now,
        } = context;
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
        // The requests that follow are taken to be as long as this one.
        let are_many_to_come = self.input.len() / MAX_SINGLE_REQUESTS > consumed;
        if are_many_to_come || self.replies.len() >= MAX_SINGLE_REQUESTS {
            self.replies.sizes.begin_batch();
        }
        let mut sender = Sender {
            session: self.id,
            replies: &mut self.replies,
            routes,
            now: *now,
        };
        match command {
            Command::Keyed(request)
                if let Some(value) = large_value(&request, consumed, &self.input) =>
            {
                // The pipeline may take the input's buffer, so the request must not point into it.
                let mut asked = Buffer::default();
                let request = copy_without_value(&request, &mut asked);
                let body = Some(Body::InBuffer(&mut self.input, value));
                sender.send_new(&request, body, self.held.as_deref())?;
                self.input.clear();
                consumed = 0;
            }
            Command::Keyed(request) => {
                let body = request.body.map(Body::Bytes);
                if let Err(wait) = sender.send_new(&request, body, self.held.as_deref()) {
                    sender.hold(&request, wait, &mut self.held, self.budget)?;
                }
            }
            Command::Broadcast(command, shape) => {
                start_broadcast(command, shape, id, &mut self.replies, routes, *now)?;
            }
            Command::ListKeys(list) => {
                let event = self.list_keys(list, id, routes, key_lists)?;
                events.push_back(event);
            }
            Command::DescribeCluster(shape) => {
                events.push_back(Event::DescribeCluster(id, shape));
                self.replies
                    .push_keyless(shape, Effect::Read, Some(Verb::Other));
            }
            Command::Login(login) => {
                if answer_login(login, logins, &mut self.replies, *now) == LoginVerdict::Accepted {
                    next = next.unlocked();
                }
            }
            // Clients find out by a refusal that they need a password, so that is no error.
            Command::Answer(answer) if self.decoder.is_locked() => {
                self.replies.push_uncounted_answer(answer);
            }
            Command::Answer(answer) => self.replies.push_answer(answer),
            Command::Unanswered(answer) => self.replies.observer.handle_unanswered(answer),
            Command::Close(answer) => {
                self.replies.push_answer(answer);
                self.end();
                return Err(Wait::Replies);
            }
        }

        self.decoder = next;
        self.skip = consumed;
        Ok(())
    }

    /// Starts a key list, and returns the event that asks the driver to write it.
    fn list_keys(
        &mut self,
        list: KeyList,
        id: RequestId,
        routes: &Routes,
        key_lists: &mut KeyLists,
    ) -> Result<Event, Wait> {
        if !key_lists.is_allowed() {
            // Tools wait for the end of a list whatever they are told, so a refusal closes the
            // connection.
            let refusal = KeyList::error_line("this proxy runs with --disable-key-listing");
            self.replies.push_answer(refusal.as_bytes());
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
        let shape = Shape::Line { noreply: false };
        self.replies
            .push_keyless(shape, Effect::Write, Some(Verb::Other));
        Ok(event)
    }
}

/// Where the request's value lies in `input`, if it pays to pass that buffer on. Nothing may follow
/// the request, and the value must fill half of the buffer, so that passing it holds no more memory
/// than a copy could.
#[inline]
fn large_value(request: &Request, consumed: usize, input: &Buffer) -> Option<Range<usize>> {
    let value = request.body?;
    if value.len() < SMALL || consumed != input.len() || 2 * value.len() < input.capacity() {
        return None;
    }
    let start = input.bytes().element_offset(value.first()?)?;
    Some(start..start + value.len())
}

/// The same request without its value, and with its key and line copied to `storage`.
#[inline]
fn copy_without_value<'a>(request: &Request, storage: &'a mut Buffer) -> Request<'a> {
    let Query { key, line, expect } = request.query;
    storage.put_all(&[key, line]);
    let (key, line) = storage.bytes().split_at(key.len());
    Request {
        query: Query { key, line, expect },
        body: None,
        shape: request.shape,
    }
}

fn start_broadcast(
    command: Broadcast,
    shape: Shape,
    id: RequestId,
    replies: &mut Replies,
    routes: &mut Routes,
    now: Time,
) -> Result<(), Wait> {
    // A broadcast acts on every key, so it waits until no earlier read can be sent again.
    if !replies.is_empty() {
        return Err(Wait::Replies);
    }
    if routes.broadcast(command, shape, id, now) == Submitted::Held {
        return Err(Wait::Route);
    }
    replies.push_keyless(shape, Effect::Write, Some(Verb::of_broadcast(command)));
    Ok(())
}

/// Checks a client's password, and gives the client the reply.
fn answer_login(
    login: Login,
    logins: &mut Logins,
    replies: &mut Replies,
    now: Time,
) -> LoginVerdict {
    let verdict = logins.judge(login, now);
    let mut answer = Buffer::default();
    login::render(login, verdict, &mut answer);
    replies.push_uncounted_answer(answer.bytes());
    verdict
}

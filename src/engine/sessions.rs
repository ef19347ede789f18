//! An engine's sessions: which of them can go on, which wait, and which must give up memory.

use std::collections::VecDeque;
use std::io;
use std::mem;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slab::Slab;
use tracing::warn;

use super::budget::{Budget, SMALL};
use super::completion::{Completer, Completion, RequestId, SessionId};
use super::event::Event;
use super::key_lists::KeyLists;
use super::logins::Logins;
use super::routes::Routes;
use super::session::shortage::{Remedy, Shortage};
use super::session::{Observer, Session, SessionContext, SessionState, TlsInput, Wait};
use super::settings::Settings;
use super::status::ProxyStatus;
use super::traffic::{ClientName, Recorder, Visit};
use crate::buffer;
use crate::protocol::{Decoder, KeyList, Outcome, Query, Scratch};
use crate::queue::IdQueue;
use crate::time::{Throttle, Time};

/// How often sessions that wait for a route or for memory are tried again.
const HOLD_RETRY_INTERVAL: Duration = Duration::from_millis(2);
/// The longest that a reply waits for the rest of its batch, which a slow member may be holding up.
const MAX_LINGER: Duration = Duration::from_millis(10);
/// At most this much of the time between two looks at the sessions counts against a client. This
/// process may have been paused for the rest.
const MAX_LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// A client that does not read loses the replies beyond its quota after this long.
const SURPLUS_TIMEOUT: Duration = Duration::from_millis(500);
/// With more sessions than this, each gives back its bookkeeping after every burst, or is charged
/// for it.
const MANY_SESSIONS: usize = 256;

/// What stands under a session's id.
enum SessionEntry {
    Open(Box<Session>),
    /// The id is not used again until the driver has closed the session, and the members have given
    /// the `owed` replies.
    Gone {
        owed: usize,
        is_closed: bool,
    },
}

/// All of one engine's sessions, by id.
pub struct Sessions {
    entries: Slab<SessionEntry>,
    /// The sessions that the driver is to be told of.
    ready: IdQueue,
    /// The sessions that wait for a route or for memory.
    held: IdQueue,
    /// The sessions with output that waits for the rest of its batch.
    lingering: IdQueue,
    /// Some session has had to wait for memory since the last tick.
    is_short_of_memory: bool,
    /// Some session had to wait for memory between the last two ticks.
    was_short_of_memory: bool,
    /// When [`Self::look`] last ran.
    last_look: Time,
    warnings: Throttle,
    key_lists: KeyLists,
    logins: Logins,
    events: VecDeque<Event>,
    scratch: Scratch,
    budget: Budget,
    is_ordered: bool,
    recorder: Rc<Recorder>,
    status: Arc<ProxyStatus>,
    thread: usize,
}

impl Sessions {
    pub fn new(
        settings: &Settings,
        thread: usize,
        status: Arc<ProxyStatus>,
        recorder: Rc<Recorder>,
    ) -> Self {
        let budget = Budget::of(settings);
        Self {
            entries: Slab::new(),
            ready: IdQueue::default(),
            held: IdQueue::default(),
            lingering: IdQueue::default(),
            is_short_of_memory: false,
            was_short_of_memory: false,
            last_look: Time::LONG_AGO,
            warnings: Throttle::default(),
            key_lists: KeyLists::new(settings.allow_key_listing, budget),
            events: VecDeque::new(),
            logins: Logins::new(settings.password_check.clone(), status.clone()),
            scratch: Scratch::default(),
            budget,
            is_ordered: settings.ordered,
            recorder,
            status,
            thread,
        }
    }

    pub fn open(&mut self, client: ClientName) -> SessionId {
        let decoder = if self.logins.are_needed() {
            Decoder::locked(self.budget.max_value_size)
        } else {
            Decoder::new(self.budget.max_value_size)
        };
        let id = self.entries.vacant_key();
        let observer = Observer::new(self.recorder.clone(), client);
        let session = Session::new(id, decoder, self.budget, self.is_ordered, observer);
        self.entries.insert(SessionEntry::Open(Box::new(session)))
    }

    pub fn close(&mut self, id: SessionId) {
        let owed = match self.entries.get(id) {
            Some(SessionEntry::Open(session)) => session.replies.in_flight(),
            Some(SessionEntry::Gone { owed, .. }) => *owed,
            None => return,
        };
        if owed == 0 {
            self.entries.remove(id);
        } else {
            self.entries[id] = SessionEntry::Gone {
                owed,
                is_closed: true,
            };
        }
    }

    #[inline]
    fn get(&self, id: SessionId) -> Option<&Session> {
        match self.entries.get(id)? {
            SessionEntry::Open(session) => Some(session),
            SessionEntry::Gone { .. } => None,
        }
    }

    #[inline]
    fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        match self.entries.get_mut(id)? {
            SessionEntry::Open(session) => Some(session),
            SessionEntry::Gone { .. } => None,
        }
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Session> {
        self.entries
            .iter_mut()
            .filter_map(|(_, entry)| match entry {
                SessionEntry::Open(session) => Some(&mut **session),
                SessionEntry::Gone { .. } => None,
            })
    }

    #[inline]
    pub fn state(&self, id: SessionId) -> SessionState {
        match self.get(id) {
            Some(session) => session.state(),
            None => SessionState::Evicted,
        }
    }

    pub fn is_locked(&self, id: SessionId) -> bool {
        self.get(id).is_some_and(Session::is_locked)
    }

    pub fn is_waiting_for_room(&self, id: SessionId) -> bool {
        self.get(id)
            .is_some_and(|session| matches!(session.wait(), Wait::Room(_)))
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The next session that has something new for the driver. Its commands that were waiting are
    /// run first.
    #[inline]
    pub fn poll(&mut self, routes: &mut Routes, now: Time) -> Option<SessionId> {
        let id = self.ready.pop()?;
        self.update(id, routes, now, |session| {
            !matches!(session.wait(), Wait::Input { .. }) || session.has_unsent_requests()
        });
        Some(id)
    }

    #[inline]
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Room for the client's next bytes, or `None` while the session must wait.
    #[inline]
    pub fn input_room(&mut self, id: SessionId) -> Option<&mut [u8]> {
        let SessionEntry::Open(session) = self.entries.get_mut(id)? else {
            return None;
        };
        let size = session.plan_read(self.is_short_of_memory || self.was_short_of_memory);
        if matches!(session.wait(), Wait::Room(_)) {
            self.is_short_of_memory = true;
            self.held.push(id);
        }
        Some(session.input_room(size?))
    }

    #[inline]
    pub fn handle_input(&mut self, id: SessionId, count: usize, routes: &mut Routes, now: Time) {
        self.update(id, routes, now, |session| {
            session.handle_input(count, now);
            true
        });
    }

    pub fn handle_tls_input(&mut self, id: SessionId, input: TlsInput) {
        if let Some(session) = self.get_mut(id) {
            session.handle_tls_input(input);
        }
    }

    pub fn handle_end(&mut self, id: SessionId) {
        if let Some(session) = self.get_mut(id) {
            session.end();
        }
    }

    #[inline]
    pub fn output(&mut self, id: SessionId) -> &[u8] {
        match self.get_mut(id) {
            Some(session) => session.replies.output(),
            None => &[],
        }
    }

    #[inline]
    pub fn handle_written(&mut self, id: SessionId, count: usize, routes: &mut Routes, now: Time) {
        self.update(id, routes, now, |session| {
            session.handle_written(count);
            count > 0 && (session.wait() == Wait::Replies || session.has_unsent_requests())
        });
    }

    /// Makes a `change` to a session, runs its commands if that returns true, and notes what it
    /// then waits for.
    #[inline]
    fn update(
        &mut self,
        id: SessionId,
        routes: &mut Routes,
        now: Time,
        change: impl FnOnce(&mut Session) -> bool,
    ) {
        let are_many = self.entries.len() > MANY_SESSIONS;
        let Some(SessionEntry::Open(session)) = self.entries.get_mut(id) else {
            return;
        };
        if change(session) {
            session.process(&mut SessionContext {
                routes,
                key_lists: &mut self.key_lists,
                logins: &mut self.logins,
                events: &mut self.events,
                scratch: &mut self.scratch,
                now,
            });
            let waits_for_memory = matches!(session.wait(), Wait::Memory(_));
            if waits_for_memory || session.waits_for_route() {
                self.is_short_of_memory |= waits_for_memory;
                self.held.push(id);
            }
        }
        if session.replies.is_lingering() {
            self.lingering.push(id);
        }
        if are_many || session.replies.has_many_slots() {
            session.replies.shrink();
        }
    }

    /// Ends a key list that the driver has written. If the driver could not start it, the client
    /// gets the error and is closed.
    pub fn handle_key_list_end(&mut self, request: RequestId, result: io::Result<()>) {
        self.key_lists.finish(request);
        let mut answer = String::new();
        if let Err(error) = result {
            answer = KeyList::error_line(format!("cannot list keys: {error}"));
            self.handle_end(request.session());
        }
        self.complete(request, &Query::NONE, Completion::Bytes(answer.as_bytes()));
    }

    /// The sessions, with a way to write a large value to a client without copying it.
    #[inline]
    pub fn with_writer(
        &mut self,
        write: impl FnMut(SessionId, [&[u8]; 3]) -> usize,
    ) -> impl Completer {
        WithWriter {
            sessions: self,
            write,
        }
    }

    #[inline]
    pub fn next_tick(&self, last_tick: Time) -> Time {
        if !self.held.is_empty() {
            last_tick + HOLD_RETRY_INTERVAL
        } else if !self.lingering.is_empty() {
            last_tick + MAX_LINGER
        } else {
            Time::NEVER
        }
    }

    /// Relieves a shortage of memory, tries the held sessions again, and ends all lingering.
    pub fn tick(&mut self, now: Time) {
        self.was_short_of_memory = mem::take(&mut self.is_short_of_memory);
        if self.was_short_of_memory {
            self.relieve_shortage(now);
        }
        self.wake_held();
        while let Some(id) = self.lingering.pop() {
            if let Some(session) = self.get_mut(id)
                && session.replies.is_lingering()
            {
                session.replies.stop_lingering();
                self.ready.push(id);
            }
        }
        self.status.buffered[self.thread].store(buffer::used(), Relaxed);
    }

    /// Gives back memory that is no longer needed.
    pub fn sweep(&mut self, now: Time) {
        self.look(now);
        for session in self.iter_mut() {
            session.replies.shrink();
        }
    }

    /// Finds out who holds the memory. Clients that do not read lose the replies beyond their
    /// quota. Returns `None` if that has freed any, since the shortage may then be over.
    fn look(&mut self, now: Time) -> Option<Shortage> {
        let since_last_look = now.since(self.last_look).min(MAX_LOOK_INTERVAL);
        self.last_look = now;
        let mut shortage = Shortage::default();
        let mut has_freed = false;
        for session in self.iter_mut() {
            if session.look(since_last_look, &mut shortage) >= SURPLUS_TIMEOUT {
                has_freed |= session.replies.drop_surplus();
            }
        }
        if has_freed { None } else { Some(shortage) }
    }

    fn relieve_shortage(&mut self, now: Time) {
        let Some(shortage) = self.look(now) else {
            return;
        };
        match shortage.remedy(self.budget) {
            Some(Remedy::Evict { id, bytes, reason }) => {
                if self.warnings.allows(reason, now) {
                    warn!(
                        bytes,
                        reason, "closed a client that held memory which others wait for"
                    );
                }
                self.evict(id);
            }
            Some(Remedy::GiveRoom(ids)) => {
                for id in ids {
                    if let Some(session) = self.get_mut(id) {
                        session.take_room();
                    }
                }
            }
            None => {}
        }
    }

    /// Frees a session's memory at once, and tells the driver to close its client.
    fn evict(&mut self, id: SessionId) {
        self.status.clients_evicted.fetch_add(1, Relaxed);
        let owed = self
            .get_mut(id)
            .map_or(0, |session| session.replies.in_flight());
        self.entries[id] = SessionEntry::Gone {
            owed,
            is_closed: false,
        };
        self.ready.push(id);
    }
}

impl Completer for Sessions {
    #[inline]
    fn has_room(&mut self, request: RequestId, size: usize, wins: bool) -> bool {
        self.get_mut(request.session())
            .is_some_and(|session| session.replies.has_room(request.sequence, size, wins))
    }

    #[inline(always)]
    fn complete(&mut self, request: RequestId, query: &Query, completion: Completion) {
        match self.entries.get_mut(request.session()) {
            Some(SessionEntry::Open(session)) => {
                session
                    .replies
                    .complete(request.sequence, query, completion);
                self.ready.push(request.session());
            }
            Some(SessionEntry::Gone { owed, is_closed }) => {
                *owed = owed.saturating_sub(1);
                if *owed == 0 && *is_closed {
                    self.entries.remove(request.session());
                }
            }
            None => {}
        }
    }

    #[inline(always)]
    fn is_watched(&self) -> bool {
        self.recorder.is_watched()
    }

    fn add_visit(&mut self, request: RequestId, visit: &Visit) {
        if let Some(session) = self.get_mut(request.session()) {
            session.replies.add_visit(request.sequence, visit);
        }
    }

    fn wake_held(&mut self) {
        while let Some(id) = self.held.pop() {
            self.ready.push(id);
        }
    }
}

/// See [`Sessions::with_writer`].
struct WithWriter<'a, W> {
    sessions: &'a mut Sessions,
    write: W,
}

impl<W: FnMut(SessionId, [&[u8]; 3]) -> usize> Completer for WithWriter<'_, W> {
    #[inline]
    fn has_room(&mut self, request: RequestId, size: usize, wins: bool) -> bool {
        self.sessions.has_room(request, size, wins)
    }

    #[inline(always)]
    fn complete(&mut self, request: RequestId, query: &Query, completion: Completion) {
        let id = request.session();
        if let Completion::Outcome(Outcome::Reply { reply, salt }) = &completion
            && reply.size() >= SMALL
            && let Some(Session { replies, .. }) = self.sessions.get_mut(id)
        {
            let write = |parts: [&[u8]; 3]| (self.write)(id, parts);
            if replies.write_through(request.sequence, query, reply, *salt, write) {
                self.sessions.ready.push(id);
                return;
            }
        }
        self.sessions.complete(request, query, completion);
    }

    #[inline(always)]
    fn is_watched(&self) -> bool {
        self.sessions.is_watched()
    }

    fn add_visit(&mut self, request: RequestId, visit: &Visit) {
        self.sessions.add_visit(request, visit);
    }

    fn wake_held(&mut self) {
        self.sessions.wake_held();
    }
}

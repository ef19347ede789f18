//! Moves bytes between the clients' sockets and their sessions.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::event::Event;
use mio::{Registry, Token};
use tracing::{debug, trace, warn};

use super::mailbox::KeyListChunk;
use super::transport::Transport;
use crate::clock;
use crate::engine::traffic::ClientName;
use crate::engine::{Engine, ProxyStatus, SessionId, SessionState};
use crate::queue::IdQueue;
use crate::time::{Throttle, Time};

/// Bounds the time that one client keeps the others waiting.
const READS_PER_TURN: usize = 4;
/// A client has this long for its handshake and its password.
const ADMISSION_TIMEOUT: Duration = Duration::from_secs(10);
/// The time-out while more than [`CROWD`] clients have yet to be admitted.
const CROWDED_ADMISSION_TIMEOUT: Duration = Duration::from_secs(1);
const CROWD: usize = 512;

/// One worker's connections to its clients.
pub(super) struct Clients {
    /// Indexed by [`SessionId`], which is also the poll token.
    transports: Vec<Option<Transport>>,
    count: usize,
    /// What is left to write of the latest part of each key list.
    chunks: BTreeMap<SessionId, KeyListChunk>,
    /// The clients that may not have finished their handshake or given their password, and when
    /// they came.
    unadmitted: BTreeMap<SessionId, Time>,
    /// The clients that are to get a turn.
    ready: IdQueue,
    /// Each client is closed as soon as it is idle.
    is_draining: bool,
    warnings: Throttle,
    status: Arc<ProxyStatus>,
}

impl Clients {
    pub fn new(status: Arc<ProxyStatus>) -> Self {
        Self {
            transports: Vec::new(),
            count: 0,
            chunks: BTreeMap::new(),
            unadmitted: BTreeMap::new(),
            ready: IdQueue::default(),
            is_draining: false,
            warnings: Throttle::default(),
            status,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    #[inline]
    pub fn transport(&mut self, id: SessionId) -> Option<&mut Transport> {
        self.transports.get_mut(id)?.as_mut()
    }

    /// Opens a session for a new client, which has already been counted in the status.
    pub fn add(
        &mut self,
        mut transport: Transport,
        name: ClientName,
        registry: &Registry,
        engine: &mut Engine,
        now: Time,
    ) {
        let id = engine.open_session(name);
        if transport.is_handshaking() || engine.is_session_locked(id) {
            self.unadmitted.insert(id, now);
        }
        let registered = transport.socket.register(registry, Token(id));
        if id >= self.transports.len() {
            self.transports.resize_with(id + 1, || None);
        }
        self.transports[id] = Some(transport);
        self.count += 1;
        if let Err(error) = registered {
            debug!(%error, "cannot watch a client's socket");
            self.close(id, engine);
        } else if self.is_draining {
            self.ready.push(id);
        }
    }

    #[inline]
    pub fn handle_event(&mut self, id: SessionId, event: &Event) {
        if let Some(transport) = self.transport(id) {
            transport.socket.handle_event(event);
            self.ready.push(id);
        }
    }

    /// Queues a part of a key list. The session has no output of its own until its key list has
    /// ended.
    pub fn write_chunk(&mut self, id: SessionId, chunk: KeyListChunk) {
        if self.transport(id).is_some() {
            self.chunks.insert(id, chunk);
            self.ready.push(id);
        }
    }

    /// Closes the clients that are late with their handshake or their password, since they hold a
    /// place and memory.
    pub fn close_unadmitted(&mut self, engine: &mut Engine, now: Time) {
        let is_handshaking = |id: SessionId| {
            self.transports[id]
                .as_ref()
                .is_some_and(Transport::is_handshaking)
        };
        self.unadmitted
            .retain(|&id, _| is_handshaking(id) || engine.is_session_locked(id));
        for (&id, came) in &mut self.unadmitted {
            // A client is not late while the proxy has no memory to read it.
            if engine.is_session_waiting_for_room(id) {
                *came = now;
            }
        }
        let timeout = if self.unadmitted.len() > CROWD {
            CROWDED_ADMISSION_TIMEOUT
        } else {
            ADMISSION_TIMEOUT
        };
        let is_late = |_: &SessionId, came: &mut Time| now.since(*came) >= timeout;
        let late: Vec<_> = self.unadmitted.extract_if(.., is_late).collect();
        for (id, _) in late {
            let reason = "it did not finish its handshake or give its password in time";
            self.refuse(id, reason, engine, now);
        }
    }

    fn refuse(&mut self, id: SessionId, reason: &str, engine: &mut Engine, now: Time) {
        if self.warnings.allows(reason, now) {
            warn!(reason, "refused a client");
        }
        self.close(id, engine);
    }

    /// From now on, closes each client as soon as it is idle.
    pub fn drain(&mut self) {
        self.is_draining = true;
        for id in 0..self.transports.len() {
            self.ready.push(id);
        }
    }

    /// Gives one turn to each client whose socket or session is ready. Returns the latest time that
    /// the engine was told.
    pub fn serve(&mut self, engine: &mut Engine, registry: &Registry, mut now: Time) -> Time {
        while let Some(id) = engine.poll_session(now) {
            self.ready.push(id);
        }
        for _ in 0..self.ready.len() {
            let Some(id) = self.ready.pop() else { break };
            let Some(Some(transport)) = self.transports.get_mut(id) else {
                continue;
            };
            let mut result = Ok(());
            if !self.chunks.is_empty() {
                result = write_chunk(transport, id, &mut self.chunks);
            }
            if result.is_ok() {
                result = take_turn(transport, id, engine, &mut now);
            }
            if let Some(input) = transport.tls_input() {
                engine.handle_session_tls_input(id, input);
            }
            if result.is_ok() {
                result = transport.socket.watch_if_full(registry, Token(id));
            }

            match result.map(|()| engine.session_state(id)) {
                Ok(SessionState::Idle | SessionState::Reading) if transport.is_readable() => {
                    self.ready.push(id);
                }
                Ok(SessionState::Idle) if self.is_draining => self.close(id, engine),
                Ok(SessionState::Idle | SessionState::Reading | SessionState::Waiting) => {}
                Ok(SessionState::Finished) => {
                    discard_input(transport);
                    self.close(id, engine);
                }
                Ok(SessionState::Evicted) => self.close(id, engine),
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    self.status.handshakes_refused.fetch_add(1, Relaxed);
                    self.refuse(id, &error.to_string(), engine, now);
                }
                Err(error) => {
                    trace!(%error, "a client's connection broke");
                    self.close(id, engine);
                }
            }
        }
        now
    }

    pub fn close(&mut self, id: SessionId, engine: &mut Engine) {
        if self.transports.get_mut(id).and_then(Option::take).is_some() {
            self.count -= 1;
            self.chunks.remove(&id);
            self.unadmitted.remove(&id);
            engine.close_session(id);
            self.status.clients.fetch_sub(1, Relaxed);
        }
    }
}

/// Writes a client's replies, reads its requests, and writes what those have brought. Each read
/// moves `now` on.
#[inline]
fn take_turn(
    transport: &mut Transport,
    id: SessionId,
    engine: &mut Engine,
    now: &mut Time,
) -> io::Result<()> {
    write(transport, id, engine, *now)?;
    let mut reads = 0;
    while reads < READS_PER_TURN
        && transport.is_readable()
        && let Some(room) = engine.session_input(id)
    {
        reads += 1;
        let count = transport.read(room)?;
        *now = clock::now();
        match count {
            Some(count) => engine.handle_session_input(id, count, *now),
            None => engine.handle_session_end(id),
        }
    }
    if reads > 0 {
        write(transport, id, engine, *now)?;
    }
    Ok(())
}

/// Writes a session's output until that is empty or the socket is full.
#[inline]
fn write(
    transport: &mut Transport,
    id: SessionId,
    engine: &mut Engine,
    now: Time,
) -> io::Result<()> {
    while transport.is_writable() {
        let output = engine.session_output(id);
        if output.is_empty() {
            break;
        }
        let count = transport.write(output)?;
        engine.handle_session_written(id, count, now);
    }
    Ok(())
}

/// Writes what it can of the client's key list, and asks for the next part once this one is out.
fn write_chunk(
    transport: &mut Transport,
    id: SessionId,
    chunks: &mut BTreeMap<SessionId, KeyListChunk>,
) -> io::Result<()> {
    let Some(chunk) = chunks.get_mut(&id) else {
        return Ok(());
    };
    if !transport.is_writable() {
        return Ok(());
    }

    let count = transport.write(&chunk.bytes)?;
    chunk.bytes.drain(..count);
    if chunk.bytes.is_empty()
        && let Some(chunk) = chunks.remove(&id)
        && chunk.written.send(()).is_err()
    {
        trace!("a key list had given up on its client");
    }
    Ok(())
}

/// Reads and drops up to 1 MiB. Closing a socket with unread input resets the connection, which
/// could destroy the last reply.
fn discard_input(transport: &mut Transport) {
    let mut sink = [0; 4096];
    for _ in 0..256 {
        if !transport.is_readable() || transport.read(&mut sink).is_err() {
            break;
        }
    }
}

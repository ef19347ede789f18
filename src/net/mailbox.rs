//! How other threads reach a worker.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use mio::Waker;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tracing::warn;

use super::acceptor::Acceptor;
use super::connector::Connector;
use super::transport::Transport;
use crate::engine::traffic::ClientName;
use crate::engine::{Call, CallReply, LocalCopies, PoolId, PoolStatus, RequestId, RouteTable};
use crate::membership::Identity;
use crate::ring::Ring;

/// What a worker is told by other threads.
pub(super) enum WorkerMessage {
    /// A new pool, with the time-out for its members and the way to reach them.
    Pool(Arc<PoolStatus>, Duration, Connector),
    Routes(Arc<RouteTable>),
    /// Discovery's ring for a pool, and the members that are leaving it.
    Listing(PoolId, Arc<Ring>, Vec<Identity>),
    /// A ring that the engine asked for has been built.
    Ring(PoolId, Arc<Ring>),
    /// The listeners, for the first worker.
    Listen(Acceptor),
    /// A new client, which the first worker has accepted.
    Client(Transport, ClientName),
    KeyListChunk(RequestId, KeyListChunk),
    /// A key list has been written to its client, or else the client is to be closed.
    KeyListEnd {
        request: RequestId,
        is_whole: bool,
    },
    Calls(Vec<(Call, Responder)>),
    /// The members of a pool whose keepers are to be looked for.
    CheckPulses(PoolId, Vec<Identity>),
    /// A key, and where to say what the worker has of it.
    DescribeCopies(Vec<u8>, oneshot::Sender<LocalCopies>),
    Stop,
}

/// A part of a key list. The next one comes when `written` has been told.
pub(super) struct KeyListChunk {
    pub bytes: Vec<u8>,
    pub written: oneshot::Sender<()>,
}

/// Where the reply to a call goes.
pub(super) struct Responder {
    sender: oneshot::Sender<CallReply>,
    /// Keeps the room of the call's batch taken until the call is answered.
    _permit: Arc<OwnedSemaphorePermit>,
}

impl Responder {
    pub fn new(sender: oneshot::Sender<CallReply>, permit: Arc<OwnedSemaphorePermit>) -> Self {
        Self {
            sender,
            _permit: permit,
        }
    }

    /// Returns `false` if the caller no longer waits.
    pub fn respond(self, reply: CallReply) -> bool {
        self.sender.send(reply).is_ok()
    }
}

/// Sends messages to one worker, and wakes it.
#[derive(Clone)]
pub(super) struct Mailbox {
    sender: mpsc::Sender<WorkerMessage>,
    waker: Arc<Waker>,
}

impl Mailbox {
    pub fn channel(waker: Waker) -> (Self, mpsc::Receiver<WorkerMessage>) {
        let (sender, receiver) = mpsc::channel();
        let waker = Arc::new(waker);
        (Self { sender, waker }, receiver)
    }

    /// Drops the message if the worker has stopped.
    pub fn send(&self, message: WorkerMessage) {
        if self.sender.send(message).is_ok()
            && let Err(error) = self.waker.wake()
        {
            warn!(%error, "cannot wake a proxy thread");
        }
    }
}

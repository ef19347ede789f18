//! Takes copies from old owners, for one handoff at a time.
//!
//! A stream has only a small buffer of its own. Values wait for room under one cap, and all go
//! through one connection to memcached. Only whole messages enter that connection, so it never
//! waits for a sender.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::stream::{self, Peekable};
use futures::{FutureExt, Stream, StreamExt};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{RwLock, watch};
use tokio::task::JoinSet;
use tracing::{debug, warn};

use super::arrival::Arrival;
use super::copy_store::{CopyStore, LostCopies};
use super::value_room::ValueRoom;
use crate::handoff::{self, EpochId};
use crate::keeper::link::port::Port;
use crate::keeper::link::transfer::{ACK, FirstLine, Hello, MessageKind};
use crate::keeper::memcached::Memcached;
use crate::keeper::status::KeeperStatus;
use crate::membership::{Identity, MAX_MEMBERS};
use crate::net::tcp;
use crate::sync::lock;

/// Each stream has a buffer of this size.
const READ_SIZE: usize = 4 << 10;
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// One time for which the inbox is open. A stream belongs to the opening that accepted it, and ends
/// with that, even if the inbox is opened again for the same handoff.
struct Opening {
    handoff: EpochId,
    /// `None` before the first copy, and after a failure.
    store: tokio::sync::Mutex<Option<CopyStore>>,
}

pub struct Inbox {
    memcached: Memcached,
    port: Arc<Port>,
    status: Arc<KeeperStatus>,
    room: ValueRoom,
    /// `None` while the inbox is closed.
    opening: watch::Sender<Option<Arc<Opening>>>,
    /// A stream holds this for reading while a batch is on its way into memcached.
    storing: RwLock<()>,
    /// Each sender that has connected since the inbox was opened, and whether it has said "done".
    senders: Mutex<BTreeMap<Identity, bool>>,
}

impl Inbox {
    pub fn new(memcached: Memcached, port: Arc<Port>, status: Arc<KeeperStatus>) -> Self {
        Self {
            room: ValueRoom::new(memcached.options.max_item_size),
            memcached,
            port,
            status,
            opening: watch::Sender::new(None),
            storing: RwLock::default(),
            senders: Mutex::default(),
        }
    }

    /// Begins to take copies for `handoff`, also from the senders that have been waiting for that.
    pub fn open(&self, handoff: EpochId) {
        lock(&self.senders).clear();
        let opening = Opening {
            handoff,
            store: tokio::sync::Mutex::new(None),
        };
        self.opening.send_replace(Some(Arc::new(opening)));
    }

    /// Stops taking copies, and waits for those on their way into memcached. Returns the senders,
    /// and whether each has said "done".
    pub async fn close(&self) -> BTreeMap<Identity, bool> {
        self.opening.send_replace(None);
        let _all_stored = self.storing.write().await;
        lock(&self.senders).clone()
    }

    /// Takes no new stream from `members`. Returns the senders as [`Self::close`] does. A member
    /// that never connected counts as done, since none of its copies can be out of date.
    pub fn bar(&self, members: &BTreeSet<Identity>) -> BTreeMap<Identity, bool> {
        let mut senders = lock(&self.senders);
        for member in members {
            senders.entry(member.clone()).or_insert(true);
        }
        senders.clone()
    }

    /// Serves the handoff port, with a task for each connection.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut streams = JoinSet::new();
        loop {
            let accepted = listener.accept().await;
            while let Some(ended) = streams.try_join_next() {
                if let Err(error) = ended {
                    warn!(%error, "a stream from another keeper failed");
                }
            }

            match accepted {
                Ok((stream, _)) if streams.len() < MAX_MEMBERS => {
                    streams.spawn(self.clone().serve_connection(stream));
                }
                Ok((_, peer)) => {
                    debug!(%peer, "refusing a connection: there are more than a ring has members");
                }
                Err(error) => {
                    warn!(%error, "cannot accept another keeper's connection");
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                }
            }
        }
    }

    /// If a stream fails, its sender never counts as done, and the settle discards what it sent.
    async fn serve_connection(self: Arc<Self>, stream: TcpStream) {
        let Some(accepted) = self.port.accept(stream, &self.status).await else {
            return;
        };

        let mut lost = LostCopies::default();
        let result = match FirstLine::decode(&accepted.first_line) {
            Ok(FirstLine::PulseQuery) => self.send_pulse(accepted.stream).await,
            Ok(FirstLine::Hello(hello)) => self.receive(accepted.stream, &hello, &mut lost).await,
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            match error.kind() {
                ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe => {
                    debug!("a keeper closed its stream");
                }
                _ => warn!(%error, "cannot take keys from their old owner"),
            }
        }
        lost.report(&self.status.losses);
    }

    async fn send_pulse(&self, mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        // A keeper that cannot reach its memcached is of no use to the others.
        let state = self.status.state();
        if state.reachable {
            stream.write_all(&handoff::encode(&state.pulse)).await?;
        }
        stream.shutdown().await
    }

    /// Takes one sender's copies, until its stream ends or the inbox is closed.
    async fn receive(
        &self,
        mut stream: impl AsyncBufRead + AsyncWrite + Unpin,
        hello: &Hello,
        lost: &mut LostCopies,
    ) -> io::Result<()> {
        let mut openings = self.opening.subscribe();
        let is_awaited = |opening: &Option<Arc<Opening>>| {
            opening
                .as_ref()
                .is_some_and(|opening| opening.handoff == hello.handoff)
        };
        let opening = tokio::select! {
            opened = openings.wait_for(is_awaited) => opened.map_err(io::Error::other)?.clone(),
            // A sender says nothing before the first ACK, so this means that it has given up.
            _ = stream.fill_buf() => None,
        };
        let Some(opening) = opening else {
            return Ok(());
        };

        // A sender gets only one stream, since copies on an old one could overtake newer ones.
        let earlier = lock(&self.senders).insert(hello.from.clone(), false);
        if earlier.is_some() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        debug!(from = %hello.from, epoch = %hello.handoff, "taking keys");

        let (reader, mut writer) = tokio::io::split(stream);
        let mut arrivals = pin!(self.arrivals(reader).peekable());
        tcp::send(&mut writer, &[ACK]).await?;
        loop {
            let first = tokio::select! {
                biased;
                Some(arrival) = arrivals.next() => arrival?,
                _ = openings.changed() => return Ok(()),
            };
            let batch = self.store_batch(first, arrivals.as_mut(), &opening, &hello.from, lost);
            let Some(last) = batch.await? else {
                return Ok(());
            };

            if last == MessageKind::Done {
                debug!(from = %hello.from, "has sent all its keys");
            }
            if last.needs_ack() {
                tcp::send(&mut writer, &[ACK]).await?;
            }
        }
    }

    /// The messages on a connection. One that has arrived in part stays in the returned stream, so
    /// waiting for the next message can be given up.
    fn arrivals(&self, reader: impl AsyncRead + Unpin) -> impl Stream<Item = io::Result<Arrival>> {
        let reader = BufReader::with_capacity(READ_SIZE, reader);
        stream::unfold(reader, move |mut reader| async move {
            let arrival = Arrival::read(&mut reader, &self.room).await;
            Some((arrival, reader))
        })
    }

    /// Stores the `first` message, and those of the `rest` that have already arrived. Returns the
    /// kind of the last one, or `None` if the inbox has been closed.
    async fn store_batch(
        &self,
        first: Arrival,
        mut rest: Pin<&mut Peekable<impl Stream<Item = io::Result<Arrival>>>>,
        opening: &Arc<Opening>,
        from: &Identity,
        lost: &mut LostCopies,
    ) -> io::Result<Option<MessageKind>> {
        // The store is put back only after a success, so that a failure drops it.
        let mut shared = opening.store.lock().await;
        let mut store = match shared.take() {
            Some(store) => store,
            None if self.is_open(opening) => CopyStore::connect(&self.memcached).await?,
            None => return Ok(None),
        };

        // `close` either waits for this lock, or has already made the check fail.
        let _storing = self.storing.read().await;
        if !self.is_open(opening) {
            return Ok(None);
        }

        let mut last = first.header.kind;
        let mut arrival = first;
        while !last.needs_ack() {
            store.queue(arrival, lost);
            if store.is_full() {
                break;
            }
            // An error of this sender stays in its stream, so that the shared store outlasts it.
            let ready = rest.as_mut().next_if(Result::is_ok).now_or_never();
            let Some(Ok(next)) = ready.flatten() else {
                break;
            };
            last = next.header.kind;
            arrival = next;
        }

        let confirmed = store.run(lost).await?;
        *shared = Some(store);
        self.status
            .keys_received
            .fetch_add(confirmed.stored, Relaxed);
        lock(&self.senders).insert(from.clone(), last == MessageKind::Done);
        Ok(Some(last))
    }

    fn is_open(&self, opening: &Arc<Opening>) -> bool {
        match &*self.opening.borrow() {
            Some(current) => Arc::ptr_eq(current, opening),
            None => false,
        }
    }
}

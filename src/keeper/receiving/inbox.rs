//! Takes copies from old owners, for one handoff at a time.
//!
//! A stream has only a small buffer of its own. Values wait for room under one cap, and all go through one connection
//! to memcached. Only whole messages enter that connection, so it never waits for a sender.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::stream::{self, Peekable};
use futures::{FutureExt, Stream, StreamExt};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{RwLock, watch};
use tokio::task::JoinSet;
use tracing::{debug, warn};

use super::arrival::Arrival;
use super::copy_store::{CopyStore, Lost};
use super::value_room::ValueRoom;
use crate::handoff::{self, EpochId};
use crate::keeper::link::port::{Accepted, Port};
use crate::keeper::link::transfer::{ACK, FirstLine, MessageHeader, MessageKind};
use crate::keeper::memcached::Memcached;
use crate::keeper::status::KeeperStatus;
use crate::keeper::status::losses::Loss;
use crate::membership::{Identity, MAX_MEMBERS};
use crate::net::tcp;
use crate::sync::lock;

/// Each stream has a buffer of this size.
const READ_SIZE: usize = 4 << 10;
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// It is new each time the inbox is opened.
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
    open: watch::Sender<Option<Arc<Opening>>>,
    /// Held for reading while a batch is on its way into memcached.
    storing: RwLock<()>,
    /// Who has connected, and whether they have sent everything.
    senders: Mutex<BTreeMap<Identity, bool>>,
}

impl Inbox {
    pub fn new(memcached: Memcached, port: Arc<Port>, status: Arc<KeeperStatus>) -> Self {
        let room = ValueRoom::new(memcached.options.max_item_size);
        let (open, storing, senders) = Default::default();
        Self {
            memcached,
            port,
            status,
            room,
            open,
            storing,
            senders,
        }
    }

    pub fn open(&self, handoff: EpochId) {
        lock(&self.senders).clear();
        self.open.send_replace(Some(Arc::new(Opening {
            handoff,
            store: Default::default(),
        })));
    }

    /// Stops taking copies, and waits for those on their way. Returns the senders, and whether each sent everything.
    pub async fn close(&self) -> BTreeMap<Identity, bool> {
        self.open.send_replace(None);
        let _stored = self.storing.write().await;
        lock(&self.senders).clone()
    }

    /// Takes no new stream from `members`. Returns the senders as [`Self::close`] does, with those as done that never came.
    pub fn bar(&self, members: &BTreeSet<Identity>) -> BTreeMap<Identity, bool> {
        let mut senders = lock(&self.senders);
        for member in members {
            senders.entry(member.clone()).or_insert(true);
        }
        senders.clone()
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut streams = JoinSet::new();
        loop {
            let accepted = listener.accept().await;
            while let Some(ended) = streams.try_join_next() {
                ended.unwrap_or_else(|error| warn!(%error, "a stream from another keeper failed"));
            }
            match accepted {
                Ok((stream, _)) if streams.len() < MAX_MEMBERS => {
                    _ = streams.spawn(self.clone().receive(stream))
                }
                Ok((_, peer)) => {
                    debug!(%peer, "refusing a connection: there are more than a ring has members")
                }
                Err(error) => {
                    warn!(%error, "cannot accept another keeper's connection");
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                }
            }
        }
    }

    /// Serves one stream. If it fails, the sender notices too, and the handoff discards what it sent.
    async fn receive(self: Arc<Self>, stream: TcpStream) {
        let mut lost = Lost::default();
        match self.converse(stream, &mut lost).await {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe
                ) =>
            {
                debug!("a keeper closed its stream")
            }
            Err(error) => warn!(%error, "cannot take keys from their old owner"),
            Ok(()) => {}
        }
        self.status.losses.report(Loss::Refused, lost.refused);
        self.status.losses.report(Loss::NoRoom, lost.no_room);
        self.status.losses.report(Loss::Undelivered, lost.stalled);
    }

    async fn converse(&self, stream: TcpStream, lost: &mut Lost) -> io::Result<()> {
        let Some(Accepted {
            mut stream,
            first_line,
        }) = self.port.accept(stream, &self.status).await
        else {
            return Ok(());
        };
        let FirstLine::Hello(hello) = FirstLine::decode(&first_line)? else {
            // A keeper that cannot reach its memcached is of no use to the others.
            let state = self.status.state();
            if state.reachable {
                stream.write_all(&handoff::encode(&state.pulse)).await?;
            }
            return stream.shutdown().await;
        };
        let mut open = self.open.subscribe();
        let is_awaited = |open: &Option<Arc<Opening>>| {
            open.as_ref()
                .is_some_and(|open| open.handoff == hello.handoff)
        };
        let opening = tokio::select! {
            opened = open.wait_for(is_awaited) => opened.map_err(io::Error::other)?.clone(),
            _ = stream.fill_buf() => None,
        };
        let Some(opening) = opening else {
            return Ok(());
        };
        if lock(&self.senders)
            .insert(hello.from.clone(), false)
            .is_some()
        {
            return Err(ErrorKind::AlreadyExists.into());
        }
        debug!(from = %hello.from, epoch = %hello.handoff, "taking keys");
        let (reader, mut writer) = tokio::io::split(stream);
        let mut messages = pin!(self.messages(reader).peekable());
        tcp::send(&mut writer, &[ACK]).await?;
        loop {
            let first = tokio::select! {
                biased;
                Some(message) = messages.next() => message?,
                _ = open.changed() => return Ok(()),
            };
            let Some(last) = self
                .store(first, messages.as_mut(), &opening, &hello.from, lost)
                .await?
            else {
                return Ok(());
            };
            if last.kind == MessageKind::Done {
                debug!(from = %hello.from, "has sent all its keys");
            }
            if last.kind.needs_ack() {
                tcp::send(&mut writer, &[ACK]).await?;
            }
        }
    }

    /// A message that has arrived in part stays in this stream, so waiting for the next one can be given up.
    fn messages(&self, reader: impl AsyncRead + Unpin) -> impl Stream<Item = io::Result<Arrival>> {
        stream::unfold(
            BufReader::with_capacity(READ_SIZE, reader),
            move |mut reader| async move {
                let message = Arrival::read(&mut reader, &self.room).await;
                Some((message, reader))
            },
        )
    }

    /// Stores one batch: the `first` message, and those of the `rest` that have already arrived. Returns the header of
    /// the last, or `None` if the inbox has been closed.
    async fn store(
        &self,
        first: Arrival,
        mut rest: Pin<&mut Peekable<impl Stream<Item = io::Result<Arrival>>>>,
        opening: &Arc<Opening>,
        from: &Identity,
        lost: &mut Lost,
    ) -> io::Result<Option<MessageHeader>> {
        let mut shared = opening.store.lock().await;
        let mut store = match shared.take() {
            Some(store) => store,
            None if self.is_open(opening) => CopyStore::connect(&self.memcached).await?,
            None => return Ok(None),
        };
        let _storing = self.storing.read().await;
        if !self.is_open(opening) {
            return Ok(None);
        }
        let mut last = first.header;
        let mut next = Some(first);
        while let Some(message) = next.take() {
            last = message.header;
            if last.kind.needs_ack() {
                break;
            }
            store.queue(message, lost);
            // An error of this sender stays in its stream, so that the shared store outlasts it.
            if !store.is_full()
                && let Some(Some(Ok(message))) = rest.as_mut().next_if(Result::is_ok).now_or_never()
            {
                next = Some(message);
            }
        }
        let confirmed = store.run().await?;
        *shared = Some(store);
        lost.refused += confirmed.refused;
        self.status
            .keys_received
            .fetch_add(confirmed.stored, Relaxed);
        lock(&self.senders).insert(from.clone(), last.kind == MessageKind::Done);
        Ok(Some(last))
    }

    fn is_open(&self, opening: &Arc<Opening>) -> bool {
        self.open
            .borrow()
            .as_ref()
            .is_some_and(|open| Arc::ptr_eq(open, opening))
    }
}

//! Takes copies from old owners, for one handoff at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{RwLock, watch};
use tokio::task::JoinSet;
use tracing::{debug, warn};

use super::admission::Admission;
use super::batch::Batch;
use super::losses::Loss;
use super::memcached::Memcached;
use super::port::Port;
use super::status::KeeperStatus;
use super::transfer::{ACK, Header, Hello, Kind, PULSE_QUERY};
use crate::handoff::{self, EpochId};
use crate::membership::{Identity, MAX_MEMBERS};
use crate::net::{Stream, tcp};
use crate::sync::lock;

const BATCH: usize = 64 << 10;
/// After this many bytes, memcached is asked again which of its slab classes are full.
const ADMISSION_REFRESH_BYTES: usize = 128 << 10;
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
/// There is no time-out for storing copies. Giving up on a frozen memcached would leave them in its socket, and it
/// could store them much later.
const NO_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// The copies of one stream that were not stored. They are reported when it ends.
#[derive(Default)]
struct Lost {
    refused: u64,
    no_room: u64,
}

pub struct Inbox {
    memcached: Memcached,
    port: Arc<Port>,
    status: Arc<KeeperStatus>,
    /// The handoff that copies are taken for, with a number that is new each time the inbox is opened.
    open: watch::Sender<Option<(EpochId, u64)>>,
    /// Held for reading while a batch is on its way into memcached.
    storing: RwLock<()>,
    /// Who has connected, and whether they have sent everything.
    senders: Mutex<BTreeMap<Identity, bool>>,
}

impl Inbox {
    pub fn new(memcached: Memcached, port: Arc<Port>, status: Arc<KeeperStatus>) -> Self {
        let (open, storing, senders) = Default::default();
        Self { memcached, port, status, open, storing, senders }
    }

    pub fn open(&self, handoff: EpochId) {
        lock(&self.senders).clear();
        self.open.send_replace(Some((handoff, fastrand::u64(..))));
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
                Ok((stream, _)) if streams.len() < MAX_MEMBERS => _ = streams.spawn(self.clone().receive(stream)),
                Ok((_, peer)) => debug!(%peer, "refusing a connection: there are more than a ring has members"),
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
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe) => {
                debug!("a keeper closed its stream")
            }
            Err(error) => warn!(%error, "cannot take keys from their old owner"),
            Ok(()) => {}
        }
        self.status.losses.report(Loss::Refused, lost.refused);
        self.status.losses.report(Loss::NoRoom, lost.no_room);
    }

    async fn converse(&self, stream: TcpStream, lost: &mut Lost) -> io::Result<()> {
        let Some((mut stream, mut body)) = self.port.accept(stream, BATCH, &self.status).await else { return Ok(()) };
        if body == PULSE_QUERY {
            // A keeper that cannot reach its memcached is of no use to the others.
            let state = self.status.state();
            if state.reachable {
                stream.write_all(&handoff::encode(&state.pulse)).await?;
            }
            return stream.shutdown().await;
        }
        let hello: Hello = handoff::decode(&body).map_err(io::Error::other)?;
        let mut open = self.open.subscribe();
        let is_awaited = |open: &Option<(EpochId, u64)>| open.is_some_and(|(handoff, _)| handoff == hello.handoff);
        let opening = tokio::select! {
            opened = open.wait_for(is_awaited) => *opened.map_err(io::Error::other)?,
            _ = stream.fill_buf() => return Ok(()),
        };
        if lock(&self.senders).insert(hello.from.clone(), false).is_some() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        debug!(from = %hello.from, epoch = %hello.handoff, "taking keys");
        let mut batch = Batch::connect(&self.memcached, NO_TIMEOUT).await?;
        let mut admission = Admission::default();
        admission.refresh(batch.connection()).await?;
        tcp::send(&mut stream, &[ACK]).await?;
        let mut bytes_since_refresh = 0;
        loop {
            let header = tokio::select! {
                biased;
                header = Header::read(&mut stream) => header?,
                _ = open.changed() => return Ok(()),
            };
            let needs_ack = matches!(header.kind, Kind::Sync | Kind::Done);
            if !needs_ack {
                let (key, value) = self.read_item(header, &mut stream, &mut body).await?;
                bytes_since_refresh += key.len() + value.map_or(0, <[u8]>::len);
                match value {
                    _ if header.kind == Kind::Delete => batch.delete(key),
                    Some(value)
                        if header.usage.is_none_or(|usage| admission.admits(key.len() + value.len(), usage)) =>
                    {
                        batch.store(header, key, value);
                    }
                    _ => {
                        *if value.is_some() { &mut lost.no_room } else { &mut lost.refused } += 1;
                        batch.delete(key);
                    }
                }
            }
            if needs_ack || batch.bytes() >= BATCH || stream.buffer().is_empty() {
                let _storing = self.storing.read().await;
                if *self.open.borrow() != opening {
                    return Ok(());
                }
                let confirmed = batch.run().await?;
                lost.refused += confirmed.refused;
                self.status.keys_received.fetch_add(confirmed.stored, Relaxed);
                lock(&self.senders).insert(hello.from.clone(), header.kind == Kind::Done);
                if bytes_since_refresh >= ADMISSION_REFRESH_BYTES {
                    bytes_since_refresh = 0;
                    admission.refresh(batch.connection()).await?;
                }
            }
            if header.kind == Kind::Done {
                debug!(from = %hello.from, "has sent all its keys");
            }
            if needs_ack {
                tcp::send(&mut stream, &[ACK]).await?;
            }
        }
    }

    /// The key, and the value if it is within memcached's limit.
    async fn read_item<'a>(
        &self,
        header: Header,
        stream: &mut BufReader<Box<dyn Stream>>,
        body: &'a mut Vec<u8>,
    ) -> io::Result<(&'a [u8], Option<&'a [u8]>)> {
        let (key_length, value_length) = (usize::from(header.key_length), header.value_length as usize);
        let fits = value_length <= self.memcached.options.max_item_size;
        body.resize(key_length + if fits { value_length } else { 0 }, 0);
        stream.read_exact(body).await?;
        if !fits {
            tokio::io::copy_buf(&mut stream.take(header.value_length.into()), &mut tokio::io::sink()).await?;
        }
        let (key, value) = body.split_at(key_length);
        if !handoff::is_application_key(key) {
            return Err(ErrorKind::InvalidData.into());
        }
        Ok((key, fits.then_some(value)))
    }
}

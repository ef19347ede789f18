//! The streams from an old owner's keeper to the new owners' keepers.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;
use tracing::{debug, warn};

use crate::clock;
use crate::handoff::{Delivery, EpochId, Patience, Pulse, Retries, Work};
use crate::keeper::context::JobContext;
use crate::keeper::link::port::Port;
use crate::keeper::link::transfer::{FirstLine, Hello, MessageHeader, MessageKind, read_ack};
use crate::membership::Identity;
use crate::net::{Stream, tcp};
use crate::ring::Ring;
use crate::sync::lock;

const TIMEOUT: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Messages are sent when this much is queued for all new owners together.
const SEND_THRESHOLD: usize = 256 << 10;
/// The most bytes that new owners have yet to confirm. On a slow link, the switch has to wait for these.
const MAX_UNCONFIRMED_BYTES: usize = 1 << 20;
/// memcached may store a larger value in chunks.
const MAX_UNCHUNKED_SIZE: usize = 16 << 10;
/// How often a send that waits asks whether it should go on waiting.
const PATIENCE_STEP: Duration = Duration::from_millis(50);

/// The stream to one new owner.
#[derive(Default)]
struct OwnerStream {
    /// `None` if the new owner has no keeper.
    port: Option<u16>,
    is_legacy: bool,
    socket: Option<Box<dyn Stream>>,
    queue: Vec<u8>,
    queued_values: u64,
    /// The bytes and the values of each write that awaits its ACK.
    unconfirmed: VecDeque<(usize, u64)>,
    failed: bool,
    /// Values that it did not confirm before it failed, or that came afterwards.
    undelivered: u64,
    retries: Retries,
}

impl OwnerStream {
    fn new(pulse: Option<&Pulse>, retries: Retries) -> Self {
        let port = pulse.map(|pulse| pulse.handoff_port);
        Self {
            port,
            is_legacy: pulse.is_none_or(Pulse::is_legacy),
            retries,
            ..Self::default()
        }
    }

    async fn open(
        &mut self,
        own: &Port,
        owner: &Identity,
        hello: &[u8],
    ) -> io::Result<Box<dyn Stream>> {
        let port = self
            .port
            .ok_or_else(|| io::Error::other("it has no keeper"))?;
        self.retries.handle_opening();
        let explain = |error| {
            io::Error::other(format!(
                "cannot connect to its handoff port {port}: {error}"
            ))
        };
        let mut socket = own
            .connect(owner.address, port, CONNECT_TIMEOUT)
            .await
            .map_err(explain)?;
        debug!(to = %owner, port, "sending keys");
        tcp::send(&mut socket, hello).await?;
        // The new owner purges first, which takes as long as it takes.
        read_ack(&mut socket).await?;
        self.retries.handle_accepted();
        Ok(socket)
    }

    /// Sends the queue with `closing` behind it, and waits until at most `window` bytes are unconfirmed.
    async fn send(
        &mut self,
        socket: Box<dyn Stream>,
        closing: MessageKind,
        window: usize,
    ) -> io::Result<()> {
        let socket = self.socket.insert(socket);
        MessageHeader::of(closing).put(b"", b"", &mut self.queue);
        tcp::within(TIMEOUT, tcp::send(socket, &self.queue)).await?;
        self.unconfirmed
            .push_back((self.queue.len(), std::mem::take(&mut self.queued_values)));
        while self
            .unconfirmed
            .iter()
            .map(|(bytes, _)| bytes)
            .sum::<usize>()
            > window
        {
            tcp::within(TIMEOUT, read_ack(socket)).await?;
            self.unconfirmed.pop_front();
        }
        Ok(())
    }

    fn fail(&mut self) {
        self.failed = true;
        self.socket = None;
        self.undelivered = self.queued_values
            + self
                .unconfirmed
                .iter()
                .map(|(_, values)| values)
                .sum::<u64>();
    }

    fn delivery(&self, pulse: Option<&Pulse>) -> Delivery {
        if self.failed {
            self.retries.delivery(pulse.is_some())
        } else {
            Delivery::Final
        }
    }
}

/// Returns when the keys for the other new owners have waited long enough for `owner`.
async fn lose_patience(owner: &Identity, context: &JobContext, work: &Mutex<Work>) -> io::Error {
    let mut patience = Patience::default();
    loop {
        sleep(PATIENCE_STEP).await;
        let has_pulse = lock(&context.pulses).contains_key(owner);
        if patience.has_run_out(PATIENCE_STEP, has_pulse, &lock(work), clock::now()) {
            return io::Error::other(
                "it does not answer, and the other members cannot wait any longer",
            );
        }
    }
}

pub struct OwnerStreams {
    to: Arc<Ring>,
    hello: Vec<u8>,
    /// By index in the new ring.
    by_owner: BTreeMap<usize, OwnerStream>,
    queued: usize,
    work: Arc<Mutex<Work>>,
    context: Arc<JobContext>,
}

impl OwnerStreams {
    pub fn new(
        context: Arc<JobContext>,
        work: Arc<Mutex<Work>>,
        handoff: EpochId,
        to: Arc<Ring>,
    ) -> Self {
        let hello = FirstLine::Hello(Hello {
            handoff,
            from: context.me.clone(),
        })
        .encode();
        Self {
            to,
            hello,
            by_owner: BTreeMap::new(),
            queued: 0,
            work,
            context,
        }
    }

    pub fn undelivered(&self) -> u64 {
        self.by_owner
            .values()
            .map(|stream| stream.undelivered)
            .sum()
    }

    /// Starts afresh with the streams that are [resendable](Delivery::Resendable), and returns the new owners that accept.
    pub async fn reopen(&mut self) -> BTreeSet<Identity> {
        let mut reopened = Vec::new();
        for (&index, stream) in &mut self.by_owner {
            let pulse = lock(&self.context.pulses)
                .get(&self.to.roster().members[index].identity)
                .cloned();
            if stream.delivery(pulse.as_ref()) == Delivery::Resendable {
                reopened.push((index, stream.undelivered));
                *stream = OwnerStream::new(pulse.as_ref(), std::mem::take(&mut stream.retries));
            }
        }
        self.confirm(MessageKind::Sync).await;
        let mut accepted = BTreeSet::new();
        for (index, undelivered) in reopened {
            match self.by_owner.get_mut(&index) {
                Some(stream) if stream.failed => stream.undelivered = undelivered,
                _ => _ = accepted.insert(self.to.roster().members[index].identity.clone()),
            }
        }
        accepted
    }

    pub async fn store(&mut self, mut header: MessageHeader, key: &[u8], value: &[u8]) {
        if self.stream(key).is_some_and(|stream| stream.is_legacy) {
            header.usage = None;
            // A keeper of the first version does not notice when memcached refuses a large value and keeps the old one.
            // So the key is deleted first.
            if value.len() > MAX_UNCHUNKED_SIZE {
                self.push(MessageHeader::of(MessageKind::Delete), key, b"");
            }
        }
        self.push(header, key, value);
        self.send_if_due().await;
    }

    pub async fn delete(&mut self, key: &[u8]) {
        self.push(MessageHeader::of(MessageKind::Delete), key, b"");
        self.send_if_due().await;
    }

    /// The stream to the key's new owner.
    fn stream(&mut self, key: &[u8]) -> Option<&mut OwnerStream> {
        let index = self.to.owner(key)?;
        let owner = &self.to.roster().members[index].identity;
        let new = || OwnerStream::new(lock(&self.context.pulses).get(owner), Retries::default());
        Some(self.by_owner.entry(index).or_insert_with(new))
    }

    fn push(&mut self, header: MessageHeader, key: &[u8], value: &[u8]) {
        let Some(stream) = self.stream(key) else {
            return;
        };
        let values = u64::from(header.kind != MessageKind::Delete);
        if stream.failed {
            stream.undelivered += values;
            return;
        }
        header.put(key, value, &mut stream.queue);
        stream.queued_values += values;
        self.queued += size_of::<MessageHeader>() + key.len() + value.len();
    }

    async fn send_if_due(&mut self) {
        if self.queued >= SEND_THRESHOLD {
            self.flush().await;
        }
    }

    pub async fn flush(&mut self) {
        self.send(
            MessageKind::Sync,
            MAX_UNCONFIRMED_BYTES / self.by_owner.len().max(1),
            |stream| !stream.queue.is_empty(),
        )
        .await;
    }

    /// Waits until every new owner has stored all that it was sent, or its stream has failed.
    pub async fn confirm(&mut self, kind: MessageKind) -> Delivery {
        self.send(kind, 0, |_| true).await;
        let pulses = lock(&self.context.pulses);
        let members = &self.to.roster().members;
        let deliveries = self
            .by_owner
            .iter()
            .map(|(&index, stream)| stream.delivery(pulses.get(&members[index].identity)));
        deliveries.max().unwrap_or_default()
    }

    async fn send(
        &mut self,
        closing: MessageKind,
        window: usize,
        is_due: impl Fn(&OwnerStream) -> bool,
    ) {
        let Self {
            to,
            hello,
            by_owner,
            queued,
            work,
            context,
        } = self;
        let members = &to.roster().members;
        let hello = &*hello;
        let work = &**work;
        let context = &**context;
        let due = by_owner
            .iter_mut()
            .filter(|(_, stream)| !stream.failed && is_due(stream));
        let sends = due.map(|(&owner, stream)| async move {
            let owner = &members[owner].identity;
            let send = async {
                let socket = match stream.socket.take() {
                    Some(socket) => socket,
                    None => stream.open(&context.port, owner, hello).await?,
                };
                stream.send(socket, closing, window).await
            };
            let result = tokio::select! {
                biased;
                result = send => result,
                error = lose_patience(owner, context, work) => Err(error),
            };
            stream.queue = Vec::new();
            if let Err(error) = result {
                warn!(member = %owner, %error, "cannot give keys to their new owner");
                stream.fail();
            }
        });
        join_all(sends.collect::<Vec<_>>()).await;
        *queued = 0;
    }
}

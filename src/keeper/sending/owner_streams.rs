//! Passes each copy to the stream of its new owner, and keeps a sick one from holding up the rest.
//!
//! No call here returns an error. A stream that fails costs only the keys of its new owner.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;
use tracing::warn;

use super::owner_stream::OwnerStream;
use crate::clock;
use crate::handoff::{Delivery, EpochId, Patience, Work};
use crate::keeper::context::JobContext;
use crate::keeper::link::transfer::{FirstLine, Hello, MessageHeader, MessageKind};
use crate::membership::Identity;
use crate::ring::Ring;
use crate::sync::lock;

/// Messages are sent when this much is queued for all new owners together.
const SEND_THRESHOLD: usize = 256 << 10;
/// The most bytes that new owners have yet to confirm. On a slow link, the switch has to wait for
/// these.
const MAX_UNCONFIRMED_BYTES: usize = 1 << 20;
/// memcached may store a larger value in chunks.
const MAX_UNCHUNKED_SIZE: usize = 16 << 10;
/// How often a send that waits asks whether it should go on waiting.
const PATIENCE_STEP: Duration = Duration::from_millis(50);

/// What a send to any of the new owners needs.
struct StreamSetup {
    new_ring: Arc<Ring>,
    /// The first line of each stream.
    hello: Vec<u8>,
    work: Arc<Mutex<Work>>,
    context: Arc<JobContext>,
}

impl StreamSetup {
    fn owner(&self, index: usize) -> &Identity {
        &self.new_ring.roster().members[index].identity
    }

    /// Sends what `stream` has queued, or gives the stream up.
    async fn send(
        &self,
        index: usize,
        stream: &mut OwnerStream,
        closing: MessageKind,
        window: usize,
    ) {
        let owner = self.owner(index);
        let send = async {
            stream.open(&self.context.port, owner, &self.hello).await?;
            stream.send(closing, window).await
        };
        let result = tokio::select! {
            biased;
            result = send => result,
            error = self.lose_patience(owner) => Err(error),
        };
        if let Err(error) = result {
            warn!(member = %owner, %error, "cannot give keys to their new owner");
            stream.fail();
        }
    }

    /// Returns when the keys for the other new owners have waited long enough for `owner`.
    async fn lose_patience(&self, owner: &Identity) -> io::Error {
        let mut patience = Patience::default();
        loop {
            sleep(PATIENCE_STEP).await;
            let has_pulse = self.context.has_pulse(owner);
            if patience.has_run_out(PATIENCE_STEP, has_pulse, &lock(&self.work), clock::now()) {
                return io::Error::other(
                    "it does not answer, and the other members cannot wait any longer",
                );
            }
        }
    }
}

/// The streams of one handoff. Only a new owner that is sent some key gets one.
pub struct OwnerStreams {
    setup: StreamSetup,
    /// The streams, by their new owner's index in the new ring.
    by_owner: BTreeMap<usize, OwnerStream>,
    /// The bytes that all streams have queued.
    queued: usize,
}

impl OwnerStreams {
    pub fn new(
        context: Arc<JobContext>,
        work: Arc<Mutex<Work>>,
        handoff: EpochId,
        new_ring: Arc<Ring>,
    ) -> Self {
        let from = context.me.clone();
        let hello = FirstLine::Hello(Hello { handoff, from }).encode();
        Self {
            setup: StreamSetup {
                new_ring,
                hello,
                work,
                context,
            },
            by_owner: BTreeMap::new(),
            queued: 0,
        }
    }

    #[cfg(test)]
    pub(super) fn insert(&mut self, index: usize, stream: OwnerStream) {
        self.by_owner.insert(index, stream);
    }

    /// How many values have not reached their new owner, because its stream has failed.
    pub fn undelivered(&self) -> u64 {
        self.by_owner.values().map(OwnerStream::undelivered).sum()
    }

    /// Starts afresh with the streams that are [resendable](Delivery::Resendable), and returns the
    /// new owners that accept. Each comes with the number of values that its last stream has not
    /// delivered.
    pub async fn reopen(&mut self) -> BTreeMap<Identity, u64> {
        let mut undelivered_before = BTreeMap::new();
        for (&index, stream) in &mut self.by_owner {
            let pulse = self.setup.context.pulse_of(self.setup.owner(index));
            if stream.delivery(pulse.is_some()) == Delivery::Resendable {
                undelivered_before.insert(index, stream.undelivered());
                stream.restart(pulse.as_ref());
            }
        }
        self.confirm(MessageKind::Sync).await;

        let mut accepted = BTreeMap::new();
        for (index, undelivered) in undelivered_before {
            if let Some(stream) = self.by_owner.get_mut(&index)
                && stream.has_failed()
            {
                stream.restore_undelivered(undelivered);
            } else {
                accepted.insert(self.setup.owner(index).clone(), undelivered);
            }
        }
        accepted
    }

    /// Queues a copy, and sends all queues if they are long enough.
    pub async fn store(&mut self, mut header: MessageHeader, key: &[u8], value: &[u8]) {
        if let Some(stream) = self.stream_for(key) {
            let mut bytes = 0;
            if stream.is_legacy() {
                header.usage = None;
                // A keeper of format 1.0 does not notice when memcached refuses a large value and
                // keeps the old one. So the key is deleted first.
                if value.len() > MAX_UNCHUNKED_SIZE {
                    bytes += stream.push(MessageHeader::of(MessageKind::Delete), key, b"");
                }
            }
            bytes += stream.push(header, key, value);
            self.queued += bytes;
        }
        self.flush_if_due().await;
    }

    /// Queues the delete of any earlier copy, and sends all queues if they are long enough.
    pub async fn delete(&mut self, key: &[u8]) {
        if let Some(stream) = self.stream_for(key) {
            let bytes = stream.push(MessageHeader::of(MessageKind::Delete), key, b"");
            self.queued += bytes;
        }
        self.flush_if_due().await;
    }

    /// The stream to the key's new owner, or `None` if the new ring is empty.
    fn stream_for(&mut self, key: &[u8]) -> Option<&mut OwnerStream> {
        let index = self.setup.new_ring.owner(key)?;
        let stream = self.by_owner.entry(index).or_insert_with(|| {
            let pulse = self.setup.context.pulse_of(self.setup.owner(index));
            OwnerStream::new(pulse.as_ref())
        });
        Some(stream)
    }

    async fn flush_if_due(&mut self) {
        if self.queued >= SEND_THRESHOLD {
            self.flush().await;
        }
    }

    /// Sends what is queued, and waits only for a new owner that has fallen far behind.
    pub async fn flush(&mut self) {
        let window = MAX_UNCONFIRMED_BYTES / self.by_owner.len().max(1);
        self.send(MessageKind::Sync, window, OwnerStream::has_queued)
            .await;
    }

    /// Sends `closing` on every stream. Then waits until each new owner has stored all that it was
    /// sent, or its stream has failed.
    pub async fn confirm(&mut self, closing: MessageKind) -> Delivery {
        self.send(closing, 0, |_| true).await;
        let mut delivery = Delivery::Final;
        for (&index, stream) in &self.by_owner {
            let has_pulse = self.setup.context.has_pulse(self.setup.owner(index));
            delivery = delivery.max(stream.delivery(has_pulse));
        }
        delivery
    }

    /// Sends on all streams that are due, at the same time.
    async fn send(
        &mut self,
        closing: MessageKind,
        window: usize,
        is_due: fn(&OwnerStream) -> bool,
    ) {
        let mut sends = Vec::new();
        for (&index, stream) in &mut self.by_owner {
            if !stream.has_failed() && is_due(stream) {
                sends.push(self.setup.send(index, stream, closing, window));
            }
        }
        join_all(sends).await;
        self.queued = 0;
    }
}

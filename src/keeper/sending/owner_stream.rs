//! The stream from this keeper to one new owner's keeper.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use tracing::debug;

use crate::handoff::{Delivery, Pulse, Retries};
use crate::keeper::link::port::Port;
use crate::keeper::link::transfer::{MessageHeader, MessageKind, read_ack};
use crate::membership::Identity;
use crate::net::{Stream, tcp};

/// The time-out for each write, and for each ACK but the first.
const TIMEOUT: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A write to the socket that awaits its ACK.
struct UnconfirmedWrite {
    bytes: usize,
    values: u64,
}

/// A stream connects at its first send. Once it has failed, it only counts what it is given.
#[derive(Default)]
pub struct OwnerStream {
    /// The pulse of the new owner's keeper. `None` if it has no keeper.
    pulse: Option<Pulse>,
    socket: Option<Box<dyn Stream>>,
    /// The messages that have not been sent yet.
    queue: Vec<u8>,
    queued_values: u64,
    unconfirmed: VecDeque<UnconfirmedWrite>,
    has_failed: bool,
    /// The values that were not confirmed before the stream failed, or that came afterwards.
    undelivered: u64,
    retries: Retries,
}

impl OwnerStream {
    /// `pulse` is the pulse of the new owner's keeper.
    pub fn new(pulse: Option<&Pulse>) -> Self {
        Self {
            pulse: pulse.cloned(),
            ..Self::default()
        }
    }

    /// A stream that its new owner has already accepted.
    #[cfg(test)]
    pub fn accepted(pulse: &Pulse, socket: impl Stream + 'static) -> Self {
        let mut stream = Self::new(Some(pulse));
        stream.retries.handle_opening();
        stream.retries.handle_accepted();
        stream.socket = Some(Box::new(socket));
        stream
    }

    /// Starts afresh after a failure. Only the count of attempts is kept.
    pub fn restart(&mut self, pulse: Option<&Pulse>) {
        *self = Self {
            retries: std::mem::take(&mut self.retries),
            ..Self::new(pulse)
        };
    }

    /// Whether the new owner's keeper speaks format 1.0.
    pub fn is_legacy(&self) -> bool {
        self.pulse.as_ref().is_none_or(Pulse::is_legacy)
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn has_queued(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn undelivered(&self) -> u64 {
        self.undelivered
    }

    /// Counts the values of an earlier attempt again, if a restart has failed too.
    pub fn restore_undelivered(&mut self, undelivered: u64) {
        self.undelivered = undelivered;
    }

    /// What can still be done if the stream has failed.
    pub fn delivery(&self, has_pulse: bool) -> Delivery {
        if self.has_failed {
            self.retries.delivery(has_pulse)
        } else {
            Delivery::Final
        }
    }

    /// Queues a store or a delete, and returns about how many bytes that takes.
    pub fn push(&mut self, header: MessageHeader, key: &[u8], value: &[u8]) -> usize {
        let values = u64::from(header.kind != MessageKind::Delete);
        if self.has_failed {
            self.undelivered += values;
            return 0;
        }
        header.put(key, value, &mut self.queue);
        self.queued_values += values;
        size_of::<MessageHeader>() + key.len() + value.len()
    }

    /// Connects unless that has been done, and waits until the new owner takes copies.
    pub async fn open(&mut self, own: &Port, owner: &Identity, hello: &[u8]) -> io::Result<()> {
        if self.socket.is_some() {
            return Ok(());
        }
        let Some(pulse) = &self.pulse else {
            return Err(io::Error::other("it has no keeper"));
        };
        let keeper = pulse.handoff_address(owner.address);

        self.retries.handle_opening();
        let connected = own.connect(owner.address, keeper, CONNECT_TIMEOUT).await;
        let mut socket = connected.map_err(|error| {
            io::Error::other(format!(
                "cannot connect to its handoff port at {keeper}: {error}"
            ))
        })?;
        debug!(to = %owner, %keeper, "sending keys");
        tcp::send(&mut socket, hello).await?;
        // The new owner purges first, which takes as long as it takes.
        read_ack(&mut socket).await?;

        self.retries.handle_accepted();
        self.socket = Some(socket);
        Ok(())
    }

    /// Sends the queue with `closing` behind it, and waits until at most `window` bytes are
    /// unconfirmed. The stream must be open.
    pub async fn send(&mut self, closing: MessageKind, window: usize) -> io::Result<()> {
        let socket = self.socket.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        MessageHeader::of(closing).put(b"", b"", &mut self.queue);
        tcp::within(TIMEOUT, tcp::send(socket, &self.queue)).await?;
        self.unconfirmed.push_back(UnconfirmedWrite {
            bytes: self.queue.len(),
            values: std::mem::take(&mut self.queued_values),
        });

        while unconfirmed_bytes(&self.unconfirmed) > window {
            tcp::within(TIMEOUT, read_ack(socket)).await?;
            self.unconfirmed.pop_front();
        }
        self.queue = Vec::new();
        Ok(())
    }

    /// Gives the stream up. The new owner will hear no "done" on it, and so discard its copies.
    pub fn fail(&mut self) {
        self.has_failed = true;
        self.socket = None;
        self.queue = Vec::new();
        let unconfirmed: u64 = self.unconfirmed.iter().map(|write| write.values).sum();
        self.undelivered = self.queued_values + unconfirmed;
    }
}

fn unconfirmed_bytes(writes: &VecDeque<UnconfirmedWrite>) -> usize {
    writes.iter().map(|write| write.bytes).sum()
}

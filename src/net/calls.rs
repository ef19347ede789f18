//! Carries a program's calls to a worker's engine and the replies back, and bounds the bytes that
//! are on their way.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::mailbox::{Mailbox, Responder, WorkerMessage};
use crate::engine::{Call, CallReply};

/// The most bytes of values and expected replies that the engine has at a time. Further calls wait.
const MAX_BYTES: usize = 32 << 20;
/// Every batch counts as at least this much, which limits their number.
const MIN_BATCH_BYTES: usize = 32 << 10;
/// A multi-get's first batch has this many calls at most, since its values may be large.
const MAX_FIRST_CALLS: usize = 128;
/// A batch of reads has as many calls as are expected to take this much.
const MAX_BATCH_BYTES: usize = 4 << 20;
/// A read counts as at least this much, which limits their number.
const MIN_READ_BYTES: usize = 1 << 10;

/// The way from any task to one worker's engine.
pub struct Calls {
    mailbox: Mailbox,
    /// One permit for each of [`MAX_BYTES`].
    bytes: Arc<Semaphore>,
    /// About the largest of the recent replies.
    reply_size: AtomicUsize,
}

/// Room for one batch. The worker holds it, so a call that is cancelled still counts until it is
/// answered.
pub struct BatchRoom(OwnedSemaphorePermit);

impl Calls {
    pub(super) fn new(mailbox: Mailbox) -> Self {
        Self {
            mailbox,
            bytes: Arc::new(Semaphore::new(MAX_BYTES)),
            reply_size: AtomicUsize::new(0),
        }
    }

    /// Waits for room for `bytes`. A value is copied only after this, so a call that waits holds no
    /// memory.
    pub async fn reserve(&self, bytes: usize) -> io::Result<BatchRoom> {
        let bytes = bytes.clamp(MIN_BATCH_BYTES, MAX_BYTES) as u32;
        let permit = self.bytes.clone().acquire_many_owned(bytes).await;
        permit.map(BatchRoom).map_err(|_| stopped())
    }

    /// Makes one call. Fails only if the worker has stopped.
    pub async fn call(&self, room: BatchRoom, call: impl Into<Call>) -> io::Result<CallReply> {
        let mut replies = self.send(room, vec![call.into()]).await?;
        replies.pop().ok_or_else(stopped)
    }

    /// Makes calls that return a value, in batches. The replies are in the order of the calls.
    pub async fn read(&self, calls: Vec<impl Into<Call>>) -> io::Result<Vec<CallReply>> {
        let mut replies = Vec::with_capacity(calls.len());
        let mut calls = calls.into_iter();
        while calls.len() > 0 {
            let mut reply_size = self.reply_size.load(Relaxed);
            let read_bytes = reply_size.max(MIN_READ_BYTES);
            let mut count = (MAX_BATCH_BYTES / read_bytes).clamp(1, calls.len());
            if replies.is_empty() {
                count = count.min(MAX_FIRST_CALLS);
            }
            let room = self.reserve(count * read_bytes).await?;
            let batch = calls.by_ref().take(count).map(Into::into).collect();

            for reply in self.send(room, batch).await? {
                reply_size -= reply_size / 32;
                if let CallReply::Value { data, .. } = &reply {
                    reply_size = reply_size.max(data.len());
                }
                replies.push(reply);
            }
            self.reply_size.store(reply_size, Relaxed);
        }
        Ok(replies)
    }

    async fn send(
        &self,
        BatchRoom(permit): BatchRoom,
        calls: Vec<Call>,
    ) -> io::Result<Vec<CallReply>> {
        let permit = Arc::new(permit);
        let mut batch = Vec::with_capacity(calls.len());
        let mut receivers = Vec::with_capacity(calls.len());
        for call in calls {
            let (sender, receiver) = oneshot::channel();
            batch.push((call, Responder::new(sender, permit.clone())));
            receivers.push(receiver);
        }
        // From here on only the responders hold the room, which is free once the last has answered.
        drop(permit);
        self.mailbox.send(WorkerMessage::Calls(batch));

        let mut replies = Vec::with_capacity(receivers.len());
        for receiver in receivers {
            replies.push(receiver.await.map_err(|_| stopped())?);
        }
        Ok(replies)
    }
}

fn stopped() -> io::Error {
    io::Error::new(io::ErrorKind::BrokenPipe, "its thread has stopped")
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use mio::{Poll, Token, Waker};

    use super::*;

    fn calls() -> (Calls, std::sync::mpsc::Receiver<WorkerMessage>, Poll) {
        let poll = Poll::new().unwrap();
        let (mailbox, messages) = Mailbox::channel(Waker::new(poll.registry(), Token(0)).unwrap());
        (Calls::new(mailbox), messages, poll)
    }

    fn call() -> Call {
        Call::Check(Vec::new())
    }

    #[test]
    fn cancelled_calls_keep_their_room_until_they_are_answered() {
        let (calls, messages, _poll) = calls();
        let room = || calls.reserve(1 << 20).now_or_never().map(Result::unwrap);
        let cancelled =
            std::iter::from_fn(room).map(|room| calls.call(room, call()).now_or_never());
        assert_eq!(cancelled.count(), 32);
        drop(messages.recv());
        assert!(room().is_some());
    }

    /// The batches in which `count` values of this `size` are read.
    fn batches(count: usize, size: usize) -> Vec<usize> {
        let (calls, messages, _poll) = calls();
        let mut read = Box::pin(calls.read(vec![call(); count]));
        let mut sizes = Vec::new();
        while (&mut read).now_or_never().is_none() {
            let Ok(WorkerMessage::Calls(batch)) = messages.try_recv() else {
                unreachable!("it waits for a batch")
            };
            sizes.push(batch.len());
            for (_, responder) in batch {
                let reply = CallReply::Value {
                    data: vec![0; size],
                    flags: 0,
                    cas: 0,
                    seconds_left: None,
                };
                assert!(responder.respond(reply));
            }
        }
        sizes
    }

    #[test]
    fn batches_follow_the_size_of_the_replies() {
        assert_eq!(batches(138, 1 << 20), [128, 4, 4, 2]);
        assert_eq!(batches(2000, 100), [128, 1872]);
    }
}

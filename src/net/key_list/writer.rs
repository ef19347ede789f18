//! Passes a key list to the worker that has its client's connection.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::sync::oneshot;

use crate::engine::RequestId;
use crate::net::mailbox::{KeyListChunk, Mailbox, WorkerMessage};
use crate::net::tcp;

const CHUNK_SIZE: usize = 32 << 10;
/// A client that does not take a chunk within this time is closed.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);

/// The way to the client that has asked for a list.
pub(in crate::net) struct KeyListWriter {
    pub request: RequestId,
    pub mailbox: Mailbox,
}

impl KeyListWriter {
    /// Returns once the client's socket has taken all of `bytes`.
    pub async fn write(&self, bytes: &[u8]) -> io::Result<()> {
        for part in bytes.chunks(CHUNK_SIZE) {
            let (written, receiver) = oneshot::channel();
            let chunk = KeyListChunk {
                bytes: part.into(),
                written,
            };
            self.mailbox
                .send(WorkerMessage::KeyListChunk(self.request, chunk));

            // The worker drops the chunk if it closes the client.
            let taken = async { receiver.await.map_err(|_| ErrorKind::BrokenPipe.into()) };
            tcp::within(CLIENT_TIMEOUT, taken).await?;
        }
        Ok(())
    }

    /// Ends the list. Unless it `is_whole`, the client is closed.
    pub fn finish(&self, is_whole: bool) {
        self.mailbox.send(WorkerMessage::KeyListEnd {
            request: self.request,
            is_whole,
        });
    }
}

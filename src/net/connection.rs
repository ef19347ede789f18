//! An asynchronous connection that speaks the text protocol, for everything off the proxy's data path.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::meter::{Meter, Tap};
use super::tcp::{send, within};
use super::tls::MAX_WHOLE_WRITE;
use crate::protocol::reply::{Garbled, Head, Reply};
use crate::protocol::{CRLF, Expect, MetaVerb};
use crate::security::{Login, name_cause};
use crate::stats::Stats;

const READ_ROOM: usize = 16 << 10;
const ROOM_BEHIND_VALUE: usize = 1 << 10;
const MAX_LINE_LENGTH: usize = 8 << 10;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send + Sync> Stream for S {}

/// After an error, or a call that was cancelled, the connection is out of step and must be dropped.
pub struct Connection {
    stream: Box<dyn Stream>,
    /// The time-out for each read and each write.
    timeout: Duration,
    output: Vec<u8>,
    input: Vec<u8>,
    consumed: usize,
    tap: Option<Tap>,
    /// See [`MAX_WHOLE_WRITE`].
    pub(super) is_tls: bool,
}

impl Connection {
    pub fn new(stream: impl Stream + 'static, timeout: Duration) -> Self {
        Self {
            stream: Box::new(stream),
            timeout,
            output: Vec::new(),
            input: Vec::new(),
            consumed: 0,
            tap: None,
            is_tls: false,
        }
    }

    pub async fn log_in(&mut self, mut login: Login) -> io::Result<()> {
        let mut request = Some(Login::FIRST_REQUEST.to_vec());
        while let Some(bytes) = request {
            self.output = bytes;
            request = login.handle_reply(self.line().await?)?;
        }
        Ok(())
    }

    /// Counts the commands from here on, each of which must be pushed by itself.
    pub fn metered(self, meter: Arc<Meter>) -> Self {
        Self {
            tap: Some(Tap::new(meter)),
            ..self
        }
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Moves what is queued to the `new` connection. Neither may owe a reply.
    pub fn move_to(&mut self, new: Self) {
        self.stream = new.stream;
    }

    /// Queues a request, which the next read sends.
    pub fn push(&mut self, line: impl AsRef<[u8]>, body: Option<&[u8]>) -> &mut Self {
        self.tap
            .iter_mut()
            .for_each(|tap| tap.handle_command(line.as_ref()));
        // Growing step by step would double the buffer for the few bytes that follow a large value.
        self.output
            .reserve(line.as_ref().len() + body.map_or(0, |body| body.len() + ROOM_BEHIND_VALUE));
        for part in [line.as_ref()].into_iter().chain(body) {
            self.output.extend_from_slice(part);
            self.output.extend_from_slice(CRLF);
        }
        self
    }

    pub fn queued(&self) -> usize {
        self.output.len()
    }

    async fn fill(&mut self, room: usize) -> io::Result<()> {
        if !self.output.is_empty() {
            let last_record = usize::from(self.is_tls && self.output.len() > MAX_WHOLE_WRITE);
            let (front, back) = self.output.split_at(self.output.len() - last_record);
            for part in [front, back].into_iter().filter(|part| !part.is_empty()) {
                within(self.timeout, send(&mut self.stream, part)).await?;
            }
            self.output.clear();
            self.output.shrink_to(16 * READ_ROOM);
        }
        self.input.drain(..std::mem::take(&mut self.consumed));
        if self.input.is_empty() {
            self.input.shrink_to(16 * READ_ROOM);
        }
        self.input.reserve(room.max(READ_ROOM));
        match within(self.timeout, self.stream.read_buf(&mut self.input))
            .await
            .map_err(name_cause)?
        {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }

    pub async fn reply(&mut self, expect: Expect) -> io::Result<Reply<'_>> {
        loop {
            let unread = &self.input[self.consumed..];
            match Head::parse(unread, expect)?.map(|head| head.size.saturating_sub(unread.len())) {
                Some(0) => break,
                missing => self.fill(missing.unwrap_or(0)).await?,
            }
        }
        let unread = &self.input[self.consumed..];
        let reply = Head::parse(unread, expect)?
            .map(|head| head.complete(unread))
            .transpose()?
            .flatten();
        let reply = reply.ok_or(Garbled::Unexpected)?;
        self.consumed += reply.raw.len();
        self.tap
            .iter_mut()
            .for_each(|tap| tap.handle_reply(expect, &reply));
        Ok(reply)
    }

    /// With extstore, a memcached that has no memory to read a value sends the line of the hit twice, and then a miss.
    /// The `mg` must have a random opaque, so that no value can begin with that line.
    pub async fn skip_false_hit(&mut self) -> io::Result<()> {
        loop {
            let unread = &self.input[self.consumed..];
            if let Some(head) = Head::parse(unread, Expect::Meta(MetaVerb::Get))? {
                let (line, rest) = unread.split_at(head.line.len() + CRLF.len());
                if head.size < 2 * line.len() || !rest.iter().zip(line).all(|(a, b)| a == b) {
                    return Ok(());
                } else if rest.len() >= line.len() {
                    self.consumed += 2 * line.len();
                    return Ok(());
                }
            }
            self.fill(0).await?;
        }
    }

    /// A meta reply that is not an error.
    pub async fn meta(&mut self, verb: MetaVerb) -> io::Result<Reply<'_>> {
        let reply = self.reply(Expect::Meta(verb)).await?;
        if reply.is_error() {
            Err(refusal(reply.line))
        } else {
            Ok(reply)
        }
    }

    pub async fn ok(&mut self) -> io::Result<()> {
        let line = self.line().await?;
        if line == b"OK" {
            Ok(())
        } else {
            Err(refusal(line))
        }
    }

    pub async fn line(&mut self) -> io::Result<&[u8]> {
        self.line_within(MAX_LINE_LENGTH).await
    }

    pub async fn line_within(&mut self, max_length: usize) -> io::Result<&[u8]> {
        loop {
            let start = self.consumed;
            match memchr::memchr(b'\n', &self.input[start..]) {
                Some(length) => {
                    self.consumed += length + 1;
                    return Ok(self.input[start..start + length].trim_ascii_end());
                }
                None if self.input.len() - start > max_length => {
                    return Err(Garbled::Unexpected.into());
                }
                None => self.fill(4 * READ_ROOM).await?,
            }
        }
    }

    /// Some of the numbers in `stats`.
    pub async fn counters<const N: usize>(&mut self, names: [&str; N]) -> io::Result<[u64; N]> {
        let reply = self.push("stats", None).reply(Expect::Stats).await?;
        let mut numbers = [0; N];
        for (number, name) in numbers.iter_mut().zip(names) {
            let value = reply
                .stats()
                .find(|(found, _)| *found == name)
                .and_then(|(_, value)| value.parse().ok());
            *number = value.ok_or_else(|| refusal(reply.line))?;
        }
        Ok(numbers)
    }

    pub async fn stats(&mut self, command: &str) -> io::Result<Stats> {
        self.push(command, None).stats_reply().await
    }

    pub async fn stats_reply(&mut self) -> io::Result<Stats> {
        let reply = self.reply(Expect::Stats).await?;
        if reply.is_error() {
            return Err(refusal(reply.line));
        }
        Ok(reply
            .stats()
            .map(|(name, value)| (name.into(), value.into()))
            .collect())
    }
}

pub fn refusal(line: &[u8]) -> io::Error {
    io::Error::other(format!("memcached answered {}", line.escape_ascii()))
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn a_hit_whose_value_extstore_could_not_read_is_a_miss() -> io::Result<()> {
        let (near, mut far) = tokio::io::duplex(7);
        let replies =
            "VA 400000 O17 f0\r\nVA 400000 O17 f0\r\nEN O17\r\nVA 1 O17 f0\r\nV\r\nEN O17\r\n";
        tokio::spawn(async move { far.write_all(replies.as_bytes()).await });
        let mut connection = Connection::new(near, Duration::from_secs(5));
        for value in [None, Some(&b"V"[..]), None] {
            connection.skip_false_hit().await?;
            assert_eq!(connection.meta(MetaVerb::Get).await?.value, value);
        }
        Ok(())
    }
}

//! An asynchronous connection that speaks the text protocol, for everything off the proxy's data
//! path.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::meter::{Meter, Tap};
use super::tcp::{send, within};
use super::tls::MAX_WHOLE_WRITE;
use crate::protocol::reply::{Garbled, Head, Reply};
use crate::protocol::{CRLF, Expect, MetaVerb};
use crate::security::{LoginExchange, name_cause};
use crate::stats::Stats;

/// The least room that a read is given.
const READ_ROOM: usize = 16 << 10;
/// An empty buffer gives back what it has beyond this.
const MAX_IDLE_CAPACITY: usize = 16 * READ_ROOM;
const ROOM_BEHIND_VALUE: usize = 1 << 10;
const MAX_LINE_LENGTH: usize = 8 << 10;

/// An asynchronous socket, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send + Sync> Stream for S {}

/// A connection to a memcached or a proxy. Requests are [pushed](Self::push), and sent when a reply
/// is awaited.
///
/// After an error, or a call that was cancelled, the connection is out of step and must be dropped.
pub struct Connection {
    stream: Box<dyn Stream>,
    /// The time-out for each read and each write.
    timeout: Duration,
    output: Vec<u8>,
    input: Vec<u8>,
    /// How many bytes at the start of `input` have been returned already.
    consumed: usize,
    tap: Option<Tap>,
    /// With TLS, a long write needs care: see [`MAX_WHOLE_WRITE`].
    is_tls: bool,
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

    /// Says whether the stream has TLS.
    pub(super) fn with_tls(self, is_tls: bool) -> Self {
        Self { is_tls, ..self }
    }

    /// Gives a password, if the other side wants one.
    pub async fn log_in(&mut self, mut login: LoginExchange) -> io::Result<()> {
        let mut request = Some(LoginExchange::FIRST_REQUEST.to_vec());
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

    /// Goes on over the socket of `new`, and keeps the requests that are queued. Neither connection
    /// may owe a reply.
    pub fn move_to(&mut self, new: Self) {
        self.stream = new.stream;
    }

    /// Queues a request, which the next read sends.
    pub fn push(&mut self, line: impl AsRef<[u8]>, body: Option<&[u8]>) -> &mut Self {
        let line = line.as_ref();
        if let Some(tap) = &mut self.tap {
            tap.handle_command(line);
        }

        // Growing step by step would double the buffer for the few bytes that follow a large value.
        let room_for_body = body.map_or(0, |body| body.len() + ROOM_BEHIND_VALUE);
        self.output.reserve(line.len() + room_for_body);
        self.output.extend_from_slice(line);
        self.output.extend_from_slice(CRLF);
        if let Some(body) = body {
            self.output.extend_from_slice(body);
            self.output.extend_from_slice(CRLF);
        }
        self
    }

    /// The bytes of requests that have not been sent.
    pub fn queued(&self) -> usize {
        self.output.len()
    }

    async fn send_queued(&mut self) -> io::Result<()> {
        let last_record = usize::from(self.is_tls && self.output.len() > MAX_WHOLE_WRITE);
        let (front, back) = self.output.split_at(self.output.len() - last_record);
        for part in [front, back] {
            if !part.is_empty() {
                within(self.timeout, send(&mut self.stream, part)).await?;
            }
        }
        self.output.clear();
        self.output.shrink_to(MAX_IDLE_CAPACITY);
        Ok(())
    }

    /// Sends what is queued, and then reads once, with at least `room` bytes to read into.
    async fn fill(&mut self, room: usize) -> io::Result<()> {
        if !self.output.is_empty() {
            self.send_queued().await?;
        }

        self.input.drain(..self.consumed);
        self.consumed = 0;
        if self.input.is_empty() {
            self.input.shrink_to(MAX_IDLE_CAPACITY);
        }
        self.input.reserve(room.max(READ_ROOM));

        let read = within(self.timeout, self.stream.read_buf(&mut self.input)).await;
        if read.map_err(name_cause)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    /// The next reply, which must be of the expected kind or a refusal.
    pub async fn reply(&mut self, expect: Expect) -> io::Result<Reply<'_>> {
        loop {
            let unread = &self.input[self.consumed..];
            let missing = match Head::parse(unread, expect)? {
                Some(head) if head.size <= unread.len() => break,
                Some(head) => head.size - unread.len(),
                None => 0,
            };
            self.fill(missing).await?;
        }

        let reply = Reply::parse(&self.input[self.consumed..], expect)?;
        let reply = reply.ok_or(Garbled::Unexpected)?;
        self.consumed += reply.size();
        if let Some(tap) = &mut self.tap {
            tap.handle_reply(expect, &reply);
        }
        Ok(reply)
    }

    /// Skips a false hit, if the next reply begins with one.
    ///
    /// With extstore, a memcached that has no memory to read a value sends the line of the hit
    /// twice, and then a miss. The `mg` must have a random opaque, so that no value can begin with
    /// that line.
    pub async fn skip_false_hit(&mut self) -> io::Result<()> {
        loop {
            let unread = &self.input[self.consumed..];
            if let Some(head) = Head::parse(unread, Expect::Meta(MetaVerb::Get))? {
                let (line, rest) = unread.split_at(head.line.len() + CRLF.len());
                let has_room_for_repeat = head.size >= 2 * line.len();
                let repeats_so_far = rest.iter().zip(line).all(|(a, b)| a == b);
                if !has_room_for_repeat || !repeats_so_far {
                    return Ok(());
                }
                if rest.len() >= line.len() {
                    self.consumed += 2 * line.len();
                    return Ok(());
                }
            }
            self.fill(0).await?;
        }
    }

    /// The next reply, to a meta command. A refusal is an error.
    pub async fn meta(&mut self, verb: MetaVerb) -> io::Result<Reply<'_>> {
        let reply = self.reply(Expect::Meta(verb)).await?;
        if reply.is_error() {
            return Err(refusal(reply.line));
        }
        Ok(reply)
    }

    /// Reads the next line, and fails unless that is `OK`.
    pub async fn ok(&mut self) -> io::Result<()> {
        let line = self.line().await?;
        if line != b"OK" {
            return Err(refusal(line));
        }
        Ok(())
    }

    /// The next line, without its ending.
    pub async fn line(&mut self) -> io::Result<&[u8]> {
        self.line_within(MAX_LINE_LENGTH).await
    }

    /// Like [`Self::line`], for a line of up to `max_length` bytes.
    pub async fn line_within(&mut self, max_length: usize) -> io::Result<&[u8]> {
        loop {
            let start = self.consumed;
            if let Some(length) = memchr::memchr(b'\n', &self.input[start..]) {
                self.consumed += length + 1;
                return Ok(self.input[start..start + length].trim_ascii_end());
            }
            if self.input.len() - start > max_length {
                return Err(Garbled::Unexpected.into());
            }
            self.fill(4 * READ_ROOM).await?;
        }
    }

    /// Sends `command`, and gives `each` the lines of its reply up to `END`. Every line must begin
    /// with `start`.
    pub(super) async fn list_lines(
        &mut self,
        command: &str,
        start: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        self.push(command, None);
        loop {
            match self.line().await? {
                b"END" => return Ok(()),
                line if line.starts_with(start) => each(line),
                line => return Err(refusal(line)),
            }
        }
    }

    /// Asks for `stats`, and returns the numbers with these `names`.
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

    /// Sends a `stats` command, and returns its reply.
    pub async fn stats(&mut self, command: &str) -> io::Result<Stats> {
        self.push(command, None).stats_reply().await
    }

    /// The next reply, to a `stats` command that has been pushed.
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

/// The error for a reply whose `line` is not the one that was hoped for.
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

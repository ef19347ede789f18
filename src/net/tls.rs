//! TLS on a non-blocking socket. The handshake goes on in each read, so it keeps no other
//! connection waiting.
//!
//! Bytes that have to wait do so in this thread's buffers, and never in rustls. There they count
//! towards the memory cap, and go back to the system afterwards.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::mem;

use rustls::Connection;
use tracing::trace;

use super::socket::Socket;
use super::tls_records::whole_length;
use crate::buffer::Buffer;
use crate::engine::{MAX_READ_SIZE, TlsInput};
use crate::security::explain;

/// The most that is encrypted ahead of the socket. Those bytes take memory, and a proxy may have
/// many clients.
const MAX_WRITE_TO_CLIENT: usize = 16 << 10;
const MAX_WRITE_TO_MEMBER: usize = 64 << 10;
const MIN_READ_SIZE: usize = 8 << 10;
/// The buffer that rustls keeps for every connection.
const IDLE_BUFFER_SIZE: usize = 4 << 10;
/// The longest write to a member that goes in one record, and fits memcached's buffer.
///
/// memcached can take in part of a record, and then wait for its socket with the rest unread. So
/// the last byte of a longer write goes in a record of its own, which keeps the socket readable
/// until all before it is used.
pub(super) const MAX_WHOLE_WRITE: usize = 16_000;

/// The TLS state of one connection, to a client or to a member.
pub(super) struct Tls {
    connection: Connection,
    /// Bytes from the socket that rustls has not been given. Between reads that is at most the
    /// start of one record.
    received: Buffer,
    /// What the last read had no room for.
    decrypted: Buffer,
    /// What the socket had no room for.
    encrypted: Buffer,
    /// How many bytes rustls has been given during the handshake. It may hold all of them.
    handshake_bytes: usize,
    /// The next read has something to report, even if the socket has not.
    has_input: bool,
    /// How many of the caller's bytes are encrypted, but not all on the socket. They count as
    /// written only once they are.
    accepted: usize,
    /// The last write was cut short, so the next one starts in the middle of a request.
    is_mid_write: bool,
    /// The other side has closed.
    is_at_end: bool,
}

impl Tls {
    pub fn new(mut connection: Connection) -> Self {
        // `write` keeps to limits of its own.
        connection.set_buffer_limit(None);
        Self {
            connection,
            received: Buffer::default(),
            decrypted: Buffer::default(),
            encrypted: Buffer::default(),
            handshake_bytes: 0,
            has_input: false,
            accepted: 0,
            is_mid_write: false,
            is_at_end: false,
        }
    }

    #[inline]
    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Whether [`Self::read`] has something to do. A read also sends what TLS itself has to say.
    pub fn is_readable(&self, socket: &Socket) -> bool {
        if self.has_input {
            return true;
        }
        let has_own_output = self.accepted == 0 && socket.is_writable() && self.has_output();
        !self.is_at_end && (socket.is_readable() || has_own_output)
    }

    fn has_output(&self) -> bool {
        !self.encrypted.is_empty() || self.connection.wants_write()
    }

    /// The memory for input, beyond what an idle connection has.
    pub fn input(&self) -> TlsInput {
        let has_long_handshake = self.is_handshaking() && self.handshake_bytes > IDLE_BUFFER_SIZE;
        TlsInput {
            buffered: self.received.capacity() + self.decrypted.capacity(),
            handshake: if has_long_handshake {
                self.handshake_bytes
            } else {
                0
            },
        }
    }

    /// Like [`Socket::read`]. The socket is read at most once.
    pub fn read(&mut self, socket: &mut Socket, room: &mut [u8]) -> io::Result<Option<usize>> {
        let mut count = room.len().min(self.decrypted.len());
        room[..count].copy_from_slice(&self.decrypted.bytes()[..count]);
        self.decrypted.consume(count);

        if count < room.len() && !self.is_at_end && socket.is_readable() {
            let read_size = room.len().clamp(MIN_READ_SIZE, MAX_READ_SIZE);
            let arrived = socket.read(self.received.room(read_size))?;
            self.received.commit(arrived.unwrap_or(0));
            count += self.decrypt(socket, &mut room[count..])?;
            self.is_at_end |= arrived.is_none();
        }
        self.received.shrink();

        // The end is reported by a call of its own.
        self.has_input = !self.decrypted.is_empty() || (self.is_at_end && count > 0);
        if self.accepted == 0 && !self.is_at_end {
            self.flush(socket)?;
        }
        if count == 0 && self.is_at_end {
            Ok(None)
        } else {
            Ok(Some(count))
        }
    }

    /// Decrypts all whole records that were received. Returns how much of that is in `room`.
    fn decrypt(&mut self, socket: &mut Socket, room: &mut [u8]) -> io::Result<usize> {
        let mut count = 0;
        let mut whole = whole_length(self.received.bytes());
        while whole > 0 && !self.is_at_end {
            let taken = self
                .connection
                .read_tls(&mut &self.received.bytes()[..whole])?;
            self.received.consume(taken);
            whole -= taken;
            if self.is_handshaking() {
                self.handshake_bytes += taken;
            }
            if let Err(error) = self.connection.process_new_packets() {
                self.close(socket);
                return Err(explain(&error));
            }
            count += self.take_plaintext(&mut room[count..])?;
        }
        // rustls keeps a buffer as large as the last record until it next reads, so it is made to
        // read from nothing.
        let _would_block = self.connection.read_tls(&mut NothingYet);
        Ok(count)
    }

    /// Takes all that rustls has decrypted. Returns how much of that is in `room`.
    fn take_plaintext(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let mut reader = self.connection.reader();
        let mut count = 0;
        loop {
            let plaintext = match reader.fill_buf() {
                Ok([]) => {
                    self.is_at_end = true;
                    return Ok(count);
                }
                Ok(plaintext) => plaintext,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(count),
                Err(error) => return Err(error),
            };
            let length = plaintext.len();
            let (fitting, rest) = plaintext.split_at(length.min(room.len() - count));
            room[count..count + fitting.len()].copy_from_slice(fitting);
            count += fitting.len();
            self.decrypted.put(rest);
            reader.consume(length);
        }
    }

    /// Like [`Socket::write`]. The next call must begin with the bytes that are left, since some of
    /// them may be encrypted already.
    pub fn write(&mut self, socket: &mut Socket, bytes: &[u8]) -> io::Result<usize> {
        let is_to_member = matches!(self.connection, Connection::Client(_));
        let most = if is_to_member {
            MAX_WRITE_TO_MEMBER
        } else {
            MAX_WRITE_TO_CLIENT
        };
        // See `MAX_WHOLE_WRITE`.
        let splits_last_byte = is_to_member && (self.is_mid_write || bytes.len() > MAX_WHOLE_WRITE);

        let mut count = 0;
        while !self.is_handshaking() && self.flush(socket)? {
            count = bytes.len().min(count + mem::take(&mut self.accepted));
            let end = bytes.len().min(count + most);
            let part = &bytes[count..end];
            if part.is_empty() {
                break;
            }
            let last_record = usize::from(splits_last_byte && end == bytes.len());
            let (front, back) = part.split_at(part.len() - last_record);
            self.connection.writer().write_all(front)?;
            self.connection.writer().write_all(back)?;
            self.accepted = part.len();
        }
        self.is_mid_write = count < bytes.len();
        Ok(count)
    }

    /// Writes what is encrypted, and keeps what the socket does not take. Returns whether the
    /// socket has taken everything.
    fn flush(&mut self, socket: &mut Socket) -> io::Result<bool> {
        if !self.encrypted.is_empty() && socket.is_writable() {
            let count = socket.write(self.encrypted.bytes())?;
            self.encrypted.consume(count);
        }
        while self.connection.wants_write() && socket.is_writable() {
            socket.write_with(|stream| self.connection.write_tls(stream))?;
        }
        while self.connection.wants_write() {
            self.connection
                .write_tls(&mut Appender(&mut self.encrypted))?;
        }
        Ok(self.encrypted.is_empty())
    }

    /// Sends the last alert, if the socket takes it at once.
    pub fn close(&mut self, socket: &mut Socket) {
        self.connection.send_close_notify();
        if let Err(error) = self.flush(socket) {
            trace!(%error, "cannot end a TLS connection in order");
        }
    }
}

/// A source that has no bytes, and has not ended.
struct NothingYet;

impl Read for NothingYet {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(ErrorKind::WouldBlock.into())
    }
}

/// Lets rustls write to the end of a buffer.
struct Appender<'a>(&'a mut Buffer);

impl Write for Appender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.put(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! A non-blocking socket that remembers whether it is ready, so that no call is made only to be
//! refused.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::SocketAddr;

use mio::event::Event;
use mio::net::{TcpStream, UnixStream};
use mio::{Interest, Registry, Token};

const BOTH: Interest = Interest::READABLE.add(Interest::WRITABLE);
/// The kernel would otherwise queue megabytes of large values ahead of a small request.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 256 << 10;

enum SocketStream {
    Tcp(TcpStream),
    Unix(UnixStream),
}

/// Runs `$call` on the stream, whichever kind it is.
macro_rules! with_stream {
    ($stream:expr, $name:ident => $call:expr) => {
        match $stream {
            SocketStream::Tcp($name) => $call,
            SocketStream::Unix($name) => $call,
        }
    };
}

/// A TCP or Unix socket of the event loop.
#[expect(
    clippy::struct_excessive_bools,
    reason = "each is a separate fact about the socket"
)]
pub struct Socket {
    stream: SocketStream,
    is_readable: bool,
    is_writable: bool,
    /// The peer has closed its side. Reading must then go on until it says so, since no further
    /// event will come.
    has_hung_up: bool,
    /// The socket is registered for room to write, as well as for input.
    watches_writes: bool,
}

impl Socket {
    /// Begins to connect. A failure shows at the first read.
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
        Ok(Self {
            is_readable: false,
            is_writable: false,
            ..Self::from(stream)
        })
    }

    fn new(stream: SocketStream) -> Self {
        Self {
            stream,
            is_readable: true,
            is_writable: true,
            has_hung_up: false,
            watches_writes: false,
        }
    }

    /// `None` for a Unix socket.
    pub fn local_address(&self) -> Option<SocketAddr> {
        match &self.stream {
            SocketStream::Tcp(stream) => stream.local_addr().ok(),
            SocketStream::Unix(_) => None,
        }
    }

    pub fn is_connected(&self) -> bool {
        with_stream!(&self.stream, stream => stream.peer_addr().is_ok())
    }

    /// Has the socket watched for events.
    ///
    /// A socket that takes writes is watched only for input, so [`Self::watch_if_full`] must follow
    /// its writes. Watching for room would give an event at once, and on a Unix socket another
    /// whenever the peer reads.
    pub fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        self.watches_writes = !self.is_writable;
        let interest = if self.watches_writes {
            BOTH
        } else {
            Interest::READABLE
        };
        with_stream!(&mut self.stream, stream => registry.register(stream, token, interest))
    }

    /// Once a write has been cut short, the socket is watched for room too.
    #[inline]
    pub fn watch_if_full(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        if self.is_writable || self.watches_writes {
            return Ok(());
        }
        self.watches_writes = true;
        with_stream!(&mut self.stream, stream => registry.reregister(stream, token, BOTH))
    }

    #[inline]
    pub fn handle_event(&mut self, event: &Event) {
        self.has_hung_up |= event.is_read_closed() || event.is_error();
        self.is_readable |= event.is_readable() || self.has_hung_up;
        self.is_writable |= event.is_writable() || event.is_error();
    }

    /// Has the next read and the next write tried, whatever the events have said.
    pub fn assume_ready(&mut self) {
        self.is_readable = true;
        self.is_writable = true;
    }

    #[inline]
    pub fn is_readable(&self) -> bool {
        self.is_readable
    }

    #[inline]
    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// Returns the count, which is zero if nothing has arrived, or `None` at the end of the stream.
    #[inline]
    pub fn read(&mut self, room: &mut [u8]) -> io::Result<Option<usize>> {
        let count = match with_stream!(&mut self.stream, stream => stream.read(room)) {
            Ok(0) => None,
            Ok(count) => Some(count),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Some(0),
            Err(error) => return Err(error),
        };
        // A read that leaves room has drained the socket, apart from the end of the stream.
        self.is_readable = match count {
            Some(count) => count == room.len() || (count > 0 && self.has_hung_up),
            None => false,
        };
        Ok(count)
    }

    /// Returns the count, which is zero if the socket is full.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let result = with_stream!(&mut self.stream, stream => stream.write(bytes));
        self.handle_written(result, bytes.len())
    }

    /// A write that takes less than it was `offered` has filled the socket.
    #[inline]
    fn handle_written(&mut self, result: io::Result<usize>, offered: usize) -> io::Result<usize> {
        let count = match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            result => result?,
        };
        self.is_writable = count == offered;
        Ok(count)
    }

    /// Lets `write` write once.
    pub fn write_with(
        &mut self,
        write: impl FnOnce(&mut dyn Write) -> io::Result<usize>,
    ) -> io::Result<()> {
        match with_stream!(&mut self.stream, stream => write(stream)) {
            Ok(0) => Err(ErrorKind::WriteZero.into()),
            Ok(_) => Ok(()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.is_writable = false;
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    /// Writes once, and returns the count. The count is zero after an error or if the socket is
    /// full, which the next [`Self::write`] then reports.
    pub fn write_parts(&mut self, parts: [&[u8]; 3]) -> usize {
        let slices = parts.map(IoSlice::new);
        with_stream!(&mut self.stream, stream => stream.write_vectored(&slices)).unwrap_or(0)
    }

    /// Like [`Self::write`], for bytes in several parts.
    pub fn write_vectored<const N: usize>(&mut self, parts: [&[u8]; N]) -> io::Result<usize> {
        let slices = parts.map(IoSlice::new);
        let result = with_stream!(&mut self.stream, stream => stream.write_vectored(&slices));
        self.handle_written(result, parts.iter().map(|part| part.len()).sum())
    }
}

impl From<TcpStream> for Socket {
    fn from(stream: TcpStream) -> Self {
        Self::new(SocketStream::Tcp(stream))
    }
}

impl From<UnixStream> for Socket {
    fn from(stream: UnixStream) -> Self {
        Self::new(SocketStream::Unix(stream))
    }
}

//! A connection of the event loop, in plain text or with TLS.

use std::io;

use super::socket::Socket;
use super::tls::Tls;
use crate::engine::{PARTS, TlsInput};

/// A socket, and its TLS state if it has one.
pub struct Transport {
    pub socket: Socket,
    tls: Option<Box<Tls>>,
}

impl Transport {
    pub fn new(socket: Socket, tls: Option<rustls::Connection>) -> Self {
        Self {
            socket,
            tls: tls.map(|connection| Box::new(Tls::new(connection))),
        }
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// The memory that TLS holds for input, or `None` in plain text.
    #[inline]
    pub fn tls_input(&self) -> Option<TlsInput> {
        self.tls.as_ref().map(|tls| tls.input())
    }

    /// Whether [`Self::read`] has something to do.
    #[inline]
    pub fn is_readable(&self) -> bool {
        match &self.tls {
            None => self.socket.is_readable(),
            Some(tls) => tls.is_readable(&self.socket),
        }
    }

    /// Whether [`Self::write`] may take bytes. A read can make this true, by finishing the
    /// handshake.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.socket.is_writable() && !self.is_handshaking()
    }

    /// Returns the count, which is zero if nothing has arrived, or `None` at the end of the stream.
    #[inline]
    pub fn read(&mut self, room: &mut [u8]) -> io::Result<Option<usize>> {
        match &mut self.tls {
            None => self.socket.read(room),
            Some(tls) => tls.read(&mut self.socket, room),
        }
    }

    /// Returns the count, which is zero if the socket is full. The next call must begin with the
    /// bytes that are left.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.write(bytes),
            Some(tls) => tls.write(&mut self.socket, bytes),
        }
    }

    /// Like [`Self::write`], for bytes in several parts. With TLS, only the first part is taken.
    #[inline]
    pub fn write_vectored(&mut self, parts: [&[u8]; PARTS]) -> io::Result<usize> {
        if self.tls.is_some() || parts[1].is_empty() {
            self.write(parts[0])
        } else {
            self.socket.write_vectored(parts)
        }
    }

    /// Like [`Socket::write_parts`]. With TLS nothing is written, since the bytes must be copied
    /// anyway.
    pub fn write_parts(&mut self, parts: [&[u8]; 3]) -> usize {
        if self.tls.is_some() {
            0
        } else {
            self.socket.write_parts(parts)
        }
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.close(&mut self.socket);
        }
    }
}

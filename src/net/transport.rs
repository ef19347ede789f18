//! A connection of the event loop, in plain text or with TLS.

use std::io;

use super::socket::Socket;
use super::tls::Tls;
use crate::engine::{PARTS, TlsInput};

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

    /// `None` in plain text.
    #[inline]
    pub fn tls_input(&self) -> Option<TlsInput> {
        self.tls.as_ref().map(|tls| tls.input())
    }

    /// Whether [`Self::read`] has something to do.
    #[inline]
    pub fn is_readable(&self) -> bool {
        self.tls.as_ref().map_or(self.socket.is_readable(), |tls| {
            tls.is_readable(&self.socket)
        })
    }

    /// A read can make this true, by finishing the handshake.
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

    /// Returns the count, which is zero if the socket is full. The next call must begin with the bytes that are left.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.write(bytes),
            Some(tls) => tls.write(&mut self.socket, bytes),
        }
    }

    /// Like [`Self::write`]. With TLS it takes only the first part.
    #[inline]
    pub fn write_vectored(&mut self, parts: [&[u8]; PARTS]) -> io::Result<usize> {
        if self.tls.is_some() || parts[1].is_empty() {
            self.write(parts[0])
        } else {
            self.socket.write_vectored(parts)
        }
    }

    /// Returns the count. With TLS that is zero: the bytes are copied anyway.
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
        self.tls
            .iter_mut()
            .for_each(|tls| tls.close(&mut self.socket));
    }
}

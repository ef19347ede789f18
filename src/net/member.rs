//! The event loop's connection to one member: the TLS handshake, then the password, and then the engine's bytes.

use std::net::SocketAddr;

use rustls::ClientConnection;

use super::clients::Clients;
use super::connector::Connector;
use super::socket::Socket;
use super::transport::Transport;
use crate::buffer::Buffer;
use crate::clock;
use crate::engine::{ConnectionId, Engine, Fault, MAX_READ_SIZE};
use crate::protocol::reply::Garbled;
use crate::security::{Login, explain};
use crate::time::Time;

const MIN_READ_SIZE: usize = 16 << 10;
/// Bounds the time that one member's replies keep the others waiting.
const READS_PER_TURN: usize = 16;
const MAX_LOGIN_REPLY: usize = 1 << 10;

pub(super) struct MemberConnection {
    pub id: ConnectionId,
    pub transport: Transport,
    /// Until the member has taken a password: the exchange, and what is left to write of its request.
    login: Option<(Login, Vec<u8>)>,
    input: Buffer,
    /// It follows the size of recent replies. Reading a large one in a single call saves a call and a copy.
    read_size: usize,
}

impl MemberConnection {
    pub fn open(
        id: ConnectionId,
        member: SocketAddr,
        connector: &Connector,
    ) -> Result<Self, Fault> {
        let tls = connector.tls().map(|tls| tls.for_member(member));
        let tls = tls
            .map(|(config, name)| ClientConnection::new(config, name))
            .transpose();
        let tls = tls.map_err(|error| explain(&error))?.map(Into::into);
        Ok(Self {
            id,
            transport: Transport::new(Socket::connect(connector.socket_address(member))?, tls),
            login: connector
                .users()
                .map(|users| (Login::new(users), Login::FIRST_REQUEST.into())),
            input: Buffer::default(),
            read_size: MIN_READ_SIZE,
        })
    }

    /// Whether it would take the engine's output now.
    #[inline]
    pub fn can_send(&self) -> bool {
        self.login.is_none() && self.transport.is_writable()
    }

    #[inline]
    pub fn send(&mut self, engine: &mut Engine, now: Time) -> Result<(), Fault> {
        while self.can_send()
            && let Some(parts) = engine.member_output(self.id)
        {
            let count = self.transport.write_vectored(parts)?;
            engine.handle_member_written(self.id, count, self.transport.is_writable(), now);
        }
        Ok(())
    }

    #[inline]
    pub fn receive(&mut self, engine: &mut Engine, clients: &mut Clients) -> Result<(), Fault> {
        if self.login.is_some() || self.transport.is_handshaking() {
            return self.set_up(engine);
        }
        for _ in 0..READS_PER_TURN {
            if !self.transport.is_readable() || self.read()? == 0 {
                break;
            }
            let write_through = |session, parts: [&[u8]; 3]| {
                clients
                    .transport(session)
                    .map_or(0, |client| client.write_parts(parts))
            };
            let received = engine.handle_member_input(
                self.id,
                self.input.bytes(),
                clock::now(),
                write_through,
            );
            if received.missing == 0 {
                self.read_size = (self.input.len() + 1)
                    .max(self.read_size / 8 * 7)
                    .clamp(MIN_READ_SIZE, MAX_READ_SIZE);
            }
            self.input.consume(received.consumed);
            self.input.reserve(
                received
                    .missing
                    .max(if self.input.is_empty() { 0 } else { 1024 }),
            );
        }
        Ok(())
    }

    #[inline]
    fn read(&mut self) -> Result<usize, Fault> {
        let room = self.input.room(if self.input.is_empty() {
            self.read_size
        } else {
            1
        });
        let count = self.transport.read(room)?.ok_or(Fault::Closed)?;
        self.input.commit(count);
        Ok(count)
    }

    /// Each step takes a round trip, and gets a whole time-out for it.
    #[cold]
    fn set_up(&mut self, engine: &mut Engine) -> Result<(), Fault> {
        let was_handshaking = self.transport.is_handshaking();
        if self.transport.is_readable() {
            self.read()?;
        }
        if was_handshaking && !self.transport.is_handshaking()
            || self.input.bytes().ends_with(b"\r\n")
        {
            engine.handle_member_progress(self.id, clock::now());
        }
        let Some((login, request)) = &mut self.login else {
            return Ok(());
        };
        if let Some(line) = self.input.bytes().strip_suffix(b"\r\n") {
            let next = login.handle_reply(line)?;
            self.input.clear();
            match next {
                Some(next) if request.is_empty() => *request = next,
                Some(_) => return Err(Garbled::Unexpected.into()),
                None => {
                    self.login = None;
                    return Ok(());
                }
            }
        } else if self.input.len() > MAX_LOGIN_REPLY {
            return Err(Garbled::Unexpected.into());
        }
        if !request.is_empty() && self.transport.is_writable() {
            request.drain(..self.transport.write(request)?);
        }
        Ok(())
    }
}

//! The event loop's connection to one member: the TLS handshake, then the password, and then the
//! engine's bytes.

use std::net::SocketAddr;

use rustls::ClientConnection;

use super::clients::Clients;
use super::connector::Connector;
use super::socket::Socket;
use super::transport::Transport;
use crate::buffer::Buffer;
use crate::clock;
use crate::engine::{ConnectionId, Engine, Fault, MAX_READ_SIZE};
use crate::protocol::CRLF;
use crate::protocol::reply::Garbled;
use crate::security::{LoginExchange, explain};
use crate::time::Time;

const MIN_READ_SIZE: usize = 16 << 10;
/// The least room that is kept behind the start of a reply, for the next read.
const MIN_ROOM_FOR_REST: usize = 1 << 10;
/// Bounds the time that one member's replies keep the others waiting.
const READS_PER_TURN: usize = 16;
const MAX_LOGIN_REPLY: usize = 1 << 10;

/// The socket behind one of the engine's connections.
pub(super) struct MemberConnection {
    pub id: ConnectionId,
    pub transport: Transport,
    /// `Some` until the member has taken a password, or has shown that it wants none.
    login: Option<PendingLogin>,
    input: Buffer,
    /// The room for a read into an empty buffer, which follows the size of recent replies. Reading
    /// a large reply in a single call saves a call and a copy.
    read_size: usize,
}

struct PendingLogin {
    exchange: LoginExchange,
    /// What is left to write of the exchange's latest request.
    unwritten: Vec<u8>,
}

impl MemberConnection {
    /// Begins to connect.
    pub fn open(
        id: ConnectionId,
        member: SocketAddr,
        connector: &Connector,
    ) -> Result<Self, Fault> {
        let mut tls = None;
        if let Some(client) = connector.tls() {
            let (config, name) = client.for_member(member);
            let connection =
                ClientConnection::new(config, name).map_err(|error| explain(&error))?;
            tls = Some(connection.into());
        }
        let socket = Socket::connect(connector.socket_address(member))?;
        let login = connector.users().map(|users| PendingLogin {
            exchange: LoginExchange::new(users),
            unwritten: LoginExchange::FIRST_REQUEST.into(),
        });
        Ok(Self {
            id,
            transport: Transport::new(socket, tls),
            login,
            input: Buffer::default(),
            read_size: MIN_READ_SIZE,
        })
    }

    /// Whether the connection would take the engine's output now.
    #[inline]
    pub fn can_send(&self) -> bool {
        self.login.is_none() && self.transport.is_writable()
    }

    /// Writes the engine's output until that is empty or the socket is full.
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

    /// Reads the member's replies, and gives them to the engine. A large value may be written to
    /// one of the `clients` at once.
    #[inline]
    pub fn receive(&mut self, engine: &mut Engine, clients: &mut Clients) -> Result<(), Fault> {
        if self.login.is_some() || self.transport.is_handshaking() {
            return self.set_up(engine);
        }
        for _ in 0..READS_PER_TURN {
            if !self.transport.is_readable() || self.read()? == 0 {
                break;
            }
            let write_through = |session, parts: [&[u8]; 3]| match clients.transport(session) {
                Some(client) => client.write_parts(parts),
                None => 0,
            };
            let received = engine.handle_member_input(
                self.id,
                self.input.bytes(),
                clock::now(),
                write_through,
            );

            if received.missing == 0 {
                // One byte more than the replies need shows that a read has drained the socket.
                let wanted = (self.input.len() + 1).max(self.read_size / 8 * 7);
                self.read_size = wanted.clamp(MIN_READ_SIZE, MAX_READ_SIZE);
            }
            self.input.consume(received.consumed);
            let least_room = if self.input.is_empty() {
                0
            } else {
                MIN_ROOM_FOR_REST
            };
            self.input.reserve(received.missing.max(least_room));
        }
        Ok(())
    }

    /// Reads the socket once, and returns the count.
    #[inline]
    fn read(&mut self) -> Result<usize, Fault> {
        let least_room = if self.input.is_empty() {
            self.read_size
        } else {
            1
        };
        let room = self.input.room(least_room);
        let count = self.transport.read(room)?.ok_or(Fault::Closed)?;
        self.input.commit(count);
        Ok(count)
    }

    /// Goes on with the handshake and the password. Each step takes a round trip, and gets a whole
    /// time-out for it.
    #[cold]
    fn set_up(&mut self, engine: &mut Engine) -> Result<(), Fault> {
        let was_handshaking = self.transport.is_handshaking();
        if self.transport.is_readable() {
            self.read()?;
        }
        let has_ended_handshake = was_handshaking && !self.transport.is_handshaking();
        if has_ended_handshake || self.input.bytes().ends_with(CRLF) {
            engine.handle_member_progress(self.id, clock::now());
        }

        let Some(login) = &mut self.login else {
            return Ok(());
        };
        if let Some(line) = self.input.bytes().strip_suffix(CRLF) {
            let next = login.exchange.handle_reply(line)?;
            self.input.clear();
            match next {
                Some(request) if login.unwritten.is_empty() => login.unwritten = request,
                // The member has answered a request that it has not been sent in full.
                Some(_) => return Err(Garbled::Unexpected.into()),
                None => {
                    self.login = None;
                    return Ok(());
                }
            }
        } else if self.input.len() > MAX_LOGIN_REPLY {
            return Err(Garbled::Unexpected.into());
        }

        if !login.unwritten.is_empty() && self.transport.is_writable() {
            let count = self.transport.write(&login.unwritten)?;
            login.unwritten.drain(..count);
        }
        Ok(())
    }
}

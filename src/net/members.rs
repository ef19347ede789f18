//! The connections to the members: which of them have something to do.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use mio::event::Event;
use mio::{Registry, Token};
use slab::Slab;

use super::clients::Clients;
use super::connector::{Connector, no_handshake};
use super::member::MemberConnection;
use crate::engine::{ConnectionId, Engine, Fault};
use crate::queue::IdQueue;
use crate::time::Time;

/// Poll tokens from here on are the members'.
pub(super) const FIRST_TOKEN: usize = 1 << 30;

/// One worker's connections to the members of all pools.
#[derive(Default)]
pub(super) struct MemberConnections {
    /// A connection's poll token follows from its index here.
    connections: Slab<MemberConnection>,
    indexes: BTreeMap<ConnectionId, usize>,
    peak: usize,
    /// The connections with something to write, or with more to read.
    ready: IdQueue,
}

impl MemberConnections {
    /// The most connections that have been open at a time.
    pub fn peak(&self) -> usize {
        self.peak
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn connect(
        &mut self,
        id: ConnectionId,
        address: SocketAddr,
        connector: &Connector,
        registry: &Registry,
    ) -> Result<(), Fault> {
        let mut connection = MemberConnection::open(id, address, connector)?;
        let token = Token(FIRST_TOKEN + self.connections.vacant_key());
        connection.transport.socket.register(registry, token)?;
        let index = self.connections.insert(connection);
        self.indexes.insert(id, index);
        self.peak = self.peak.max(self.connections.len());
        Ok(())
    }

    pub fn disconnect(&mut self, id: ConnectionId) {
        if let Some(index) = self.indexes.remove(&id) {
            self.connections.remove(index);
        }
    }

    #[inline]
    pub fn handle_event(
        &mut self,
        event: &Event,
        engine: &mut Engine,
        clients: &mut Clients,
        now: Time,
    ) {
        let index = event.token().0 - FIRST_TOKEN;
        self.with_connection(index, engine, now, |connection, engine| {
            connection.transport.socket.handle_event(event);
            connection.receive(engine, clients)
        });
    }

    /// Tries the sockets of the members that are about to time out, in case an event is waiting
    /// behind this turn.
    pub fn retry_stalled(&mut self, engine: &mut Engine, clients: &mut Clients, now: Time) {
        for id in engine.stalled_connections(now) {
            let Some(&index) = self.indexes.get(&id) else {
                continue;
            };
            self.with_connection(index, engine, now, |connection, engine| {
                connection.transport.socket.assume_ready();
                connection.receive(engine, clients)?;
                if connection.transport.is_handshaking()
                    && connection.transport.socket.is_connected()
                {
                    return Err(no_handshake().into());
                }
                connection.send(engine, now)
            });
        }
    }

    /// Writes once to each member that has requests, and reads on where the last turn stopped.
    #[inline]
    pub fn flush(&mut self, engine: &mut Engine, clients: &mut Clients, now: Time) {
        while let Some(id) = engine.poll_transmit(now) {
            if let Some(&index) = self.indexes.get(&id) {
                self.ready.push(index);
            }
        }
        for _ in 0..self.ready.len() {
            let Some(index) = self.ready.pop() else { break };
            self.with_connection(index, engine, now, |connection, engine| {
                connection.send(engine, now)?;
                connection.receive(engine, clients)
            });
        }
    }

    /// Does `work` on a connection, and reports a failure to the engine. A connection that has more
    /// to read, or can send again, gets another turn.
    #[inline]
    fn with_connection(
        &mut self,
        index: usize,
        engine: &mut Engine,
        now: Time,
        work: impl FnOnce(&mut MemberConnection, &mut Engine) -> Result<(), Fault>,
    ) {
        let Some(connection) = self.connections.get_mut(index) else {
            return;
        };
        let id = connection.id;
        let could_send = connection.can_send();
        if let Err(fault) = work(connection, engine) {
            engine.handle_member_error(id, &fault, now);
            self.disconnect(id);
            return;
        }
        let can_send_again = !could_send && connection.can_send();
        if can_send_again || connection.transport.is_readable() {
            self.ready.push(index);
        }
    }
}

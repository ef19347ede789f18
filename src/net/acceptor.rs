//! Accepts clients, up to the limit on connections and on open files.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::{Registry, Token};
use rustix::process::{Resource, getrlimit};
use rustls::ServerConnection;
use tracing::{trace, warn};

use super::listener::Listener;
use super::transport::Transport;
use crate::engine::ProxyStatus;
use crate::security::TlsServer;
use crate::time::Time;

/// Descriptors that clients may not take, because the admin port and discovery need them.
const RESERVED_DESCRIPTORS: usize = 32;
const WARN_INTERVAL: Duration = Duration::from_secs(60);

/// Takes new clients from all of a proxy's listeners.
pub(super) struct Acceptor {
    /// Each listener, with its TLS settings if it has any.
    listeners: Vec<(Listener, Option<Arc<TlsServer>>)>,
    max_clients: usize,
    max_descriptors: usize,
    /// Accepting has failed, so connections may be waiting for which no further event will come.
    has_backlog: bool,
    last_warning: Time,
    status: Arc<ProxyStatus>,
}

impl Acceptor {
    pub fn new(
        listeners: Vec<(Listener, Option<Arc<TlsServer>>)>,
        max_clients: usize,
        status: Arc<ProxyStatus>,
    ) -> Self {
        let max_descriptors = match getrlimit(Resource::Nofile).current {
            Some(limit) => limit as usize,
            None => usize::MAX,
        };
        Self {
            listeners,
            max_clients,
            max_descriptors,
            has_backlog: false,
            last_warning: Time::LONG_AGO,
            status,
        }
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        for (listener, _) in &self.listeners {
            listener.register(registry, token)?;
        }
        Ok(())
    }

    /// Whether [`Self::accept`] must be called again without an event.
    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    /// Counts each waiting client in the status, and gives it to `serve`. `own_descriptors` are
    /// kept free for the workers.
    pub fn accept(
        &mut self,
        own_descriptors: usize,
        now: Time,
        mut serve: impl FnMut(Transport, Option<SocketAddr>),
    ) {
        let descriptors = self
            .max_descriptors
            .saturating_sub(RESERVED_DESCRIPTORS + own_descriptors);
        let limit = self.max_clients.min(descriptors.max(1));

        let mut problem = None;
        self.has_backlog = false;
        for (listener, tls) in &self.listeners {
            loop {
                match accept_one(listener, tls.as_deref()) {
                    Ok((transport, peer)) if self.status.clients.load(Relaxed) < limit => {
                        self.status.clients.fetch_add(1, Relaxed);
                        serve(transport, peer);
                    }
                    Ok((transport, _)) => {
                        self.refuse(transport);
                        problem = Some(format!(
                            "{limit} are open: raise --max-connections, or the limit on open files"
                        ));
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        self.has_backlog = true;
                        problem = Some(error.to_string());
                        break;
                    }
                }
            }
        }

        if let Some(problem) = problem
            && now.since(self.last_warning) >= WARN_INTERVAL
        {
            self.last_warning = now;
            warn!("cannot take more clients: {problem}");
        }
    }

    /// Closes a client for which there is no place, with the line that memcached would send.
    fn refuse(&self, mut transport: Transport) {
        if let Err(error) = transport.write(b"ERROR Too many open connections\r\n") {
            trace!(%error, "cannot tell a client why it is refused");
        }
        self.status.clients_refused.fetch_add(1, Relaxed);
    }
}

fn accept_one(
    listener: &Listener,
    tls: Option<&TlsServer>,
) -> io::Result<(Transport, Option<SocketAddr>)> {
    let (socket, peer) = listener.accept()?;
    let Some(tls) = tls else {
        return Ok((Transport::new(socket, None), peer));
    };
    let connection = ServerConnection::new(tls.config()).map_err(io::Error::other)?;
    Ok((Transport::new(socket, Some(connection.into())), peer))
}

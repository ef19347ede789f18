//! Accepts clients, up to the limit on connections and on open files.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::{Registry, Token};
use rustix::process::{Resource, getrlimit};
use rustls::ServerConnection;
use tracing::{trace, warn};

use super::listener::Listener;
use super::socket::Socket;
use super::transport::Transport;
use crate::engine::ProxyStatus;
use crate::security::TlsServer;
use crate::time::Time;

/// Descriptors that clients may not take, because the admin port and discovery need them.
const RESERVED_DESCRIPTORS: usize = 32;
const WARN_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Acceptor {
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
        let max_descriptors = getrlimit(Resource::Nofile)
            .current
            .map_or(usize::MAX, |limit| limit as usize);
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
        self.listeners
            .iter()
            .try_for_each(|(listener, _)| listener.register(registry, token))
    }

    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    /// Counts each waiting client in the status, and gives it to `serve`. The workers need `own_descriptors`.
    pub fn accept(&mut self, own_descriptors: usize, now: Time, mut serve: impl FnMut(Transport)) {
        let limit = self.max_clients.min(
            self.max_descriptors
                .saturating_sub(RESERVED_DESCRIPTORS + own_descriptors)
                .max(1),
        );
        let mut problem = None;
        self.has_backlog = false;
        for (listener, tls) in &self.listeners {
            loop {
                match listener
                    .accept()
                    .and_then(|socket| transport(socket, tls.as_deref()))
                {
                    Ok(transport) if self.status.clients.load(Relaxed) < limit => {
                        self.status.clients.fetch_add(1, Relaxed);
                        serve(transport);
                    }
                    Ok(mut transport) => {
                        if let Err(error) = transport.write(b"ERROR Too many open connections\r\n")
                        {
                            trace!(%error, "cannot tell a client why it is refused");
                        }
                        self.status.clients_refused.fetch_add(1, Relaxed);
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
        if let Some(problem) = problem.filter(|_| now.since(self.last_warning) >= WARN_INTERVAL) {
            self.last_warning = now;
            warn!("cannot take more clients: {problem}");
        }
    }
}

fn transport(socket: Socket, tls: Option<&TlsServer>) -> io::Result<Transport> {
    let connection = tls
        .map(|tls| ServerConnection::new(tls.config()))
        .transpose()
        .map_err(io::Error::other)?;
    Ok(Transport::new(socket, connection.map(Into::into)))
}

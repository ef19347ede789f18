//! Starts and stops the workers, and passes discovery's listings to them.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mio::{Poll, Waker};
use tokio::sync::watch;
use tracing::error;

use super::acceptor::Acceptor;
use super::advertise::Advertised;
use super::calls::Calls;
use super::connector::Connector;
use super::inspector::Inspector;
use super::listener::Listener;
use super::mailbox::{Mailbox, WorkerMessage};
use super::worker::{ProxyResources, WAKER, Worker};
use crate::engine::{PoolStatus, ProxyStatus, RouteTable, Settings};
use crate::membership::{Listing, Status};
use crate::ring::{Placement, RingCache, Roster};
use crate::security::TlsServer;

const FAILURE_POLL_INTERVAL: Duration = Duration::from_secs(2);

/// Running workers, each on a thread of its own. Dropping the proxy stops them.
pub struct Proxy {
    resources: ProxyResources,
    threads: Vec<JoinHandle<()>>,
}

impl Proxy {
    /// Each of the `threads` has an engine with these `settings`.
    pub fn start(settings: Settings, threads: usize, advertised: Advertised) -> io::Result<Self> {
        let mut mailboxes = Vec::new();
        let mut loops = Vec::new();
        for _ in 0..threads {
            let poll = Poll::new()?;
            let (mailbox, messages) = Mailbox::channel(Waker::new(poll.registry(), WAKER)?);
            mailboxes.push(mailbox);
            loops.push((poll, messages));
        }

        let resources = ProxyResources {
            settings,
            status: Arc::new(ProxyStatus::new(threads)),
            rings: RingCache::default(),
            advertised,
            mailboxes,
        };
        // If a thread cannot be started, dropping the proxy stops the earlier ones.
        let mut proxy = Self {
            resources,
            threads: Vec::new(),
        };
        for (index, (poll, messages)) in loops.into_iter().enumerate() {
            let resources = proxy.resources.clone();
            let run = move || {
                if let Err(error) = Worker::new(index, resources, poll, messages).run() {
                    error!(%error, "a proxy thread failed");
                }
            };
            let builder = thread::Builder::new().name(format!("proxy-{index}"));
            proxy.threads.push(builder.spawn(run)?);
        }
        Ok(proxy)
    }

    /// Starts to take clients. Until there are routes, their requests would fail.
    pub fn listen(&self, listeners: Vec<(Listener, Option<Arc<TlsServer>>)>, max_clients: usize) {
        let acceptor = Acceptor::new(listeners, max_clients, self.resources.status.clone());
        self.resources.mailboxes[0].send(WorkerMessage::Listen(acceptor));
    }

    pub fn status(&self) -> &Arc<ProxyStatus> {
        &self.resources.status
    }

    /// Gives every worker a new pool, which gets no key until it is in the routes. The future feeds
    /// it with discovery's listings, until those end.
    pub fn add_pool(
        &self,
        pool: Arc<PoolStatus>,
        timeout: Duration,
        connector: &Connector,
        mut listings: watch::Receiver<Option<Listing>>,
        placement: Placement,
    ) -> impl Future<Output = ()> + use<> {
        let ProxyResources {
            mailboxes, rings, ..
        } = self.resources.clone();
        for mailbox in &mailboxes {
            mailbox.send(WorkerMessage::Pool(
                pool.clone(),
                timeout,
                connector.clone(),
            ));
        }

        async move {
            listings.mark_changed();
            while listings.changed().await.is_ok() {
                let Some(listing) = listings.borrow_and_update().clone() else {
                    continue;
                };
                let roster = Arc::new(Roster::new(placement, listing.with(Status::Ready).cloned()));
                if let Err(why) = roster.check() {
                    error!(pool = pool.name, "the ring stays as it is: {why}");
                    continue;
                }

                let rings = rings.clone();
                let Ok(ring) = tokio::task::spawn_blocking(move || rings.build(&roster)).await
                else {
                    return;
                };
                let leaving: Vec<_> = listing
                    .with(Status::Leaving)
                    .map(|member| member.identity.clone())
                    .collect();
                for mailbox in &mailboxes {
                    mailbox.send(WorkerMessage::Listing(
                        pool.id,
                        ring.clone(),
                        leaving.clone(),
                    ));
                }
            }
        }
    }

    pub fn set_routes(&self, routes: &Arc<RouteTable>) {
        for mailbox in &self.resources.mailboxes {
            mailbox.send(WorkerMessage::Routes(routes.clone()));
        }
    }

    /// A way to make requests of the first worker without a socket.
    pub fn calls(&self) -> Calls {
        Calls::new(self.resources.mailboxes[0].clone())
    }

    pub fn inspector(&self) -> Inspector {
        Inspector::new(self.resources.mailboxes.clone())
    }

    /// Returns if a worker stops by itself.
    pub async fn failed(&self) {
        while !self.threads.iter().any(JoinHandle::is_finished) {
            tokio::time::sleep(FAILURE_POLL_INTERVAL).await;
        }
    }

    /// Stops the workers, and returns when the requests in flight have been answered.
    pub fn stop(mut self) {
        let threads = std::mem::take(&mut self.threads);
        drop(self);

        let mut has_panicked = false;
        for thread in threads {
            has_panicked |= thread.join().is_err();
        }
        if has_panicked {
            error!("a proxy thread panicked");
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        for mailbox in &self.resources.mailboxes {
            mailbox.send(WorkerMessage::Stop);
        }
    }
}

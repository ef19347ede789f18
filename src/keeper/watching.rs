//! Observes the other members and their keepers, and writes fences to their records.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tracing::{debug, warn};

use super::link::port::Port;
use super::link::transfer::{self, FirstLine};
use super::memcached::control::{self, Pinning};
use super::memcached::record_reader::{self, RecordReader};
use super::status::KeeperStatus;
use super::status::losses::Loss;
use crate::clock;
use crate::handoff::{
    KnownEpochs, OBSERVATION_TIMEOUT, Observation, Observed, Pace, Pulse, RECORD_KEY, Record, Write,
};
use crate::membership::{Identity, MAX_MEMBERS};
use crate::net::tcp;
use crate::sync::lock;
use crate::time::jitter;

const KEEPER_TIMEOUT: Duration = Duration::from_millis(250);
/// After a flush, a record is back within milliseconds. So a missing one is read again quickly, up to this many times.
const MAX_FAST_POLLS: u32 = 50;
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(15);

struct Watched {
    task: AbortHandle,
    fences: mpsc::Sender<Write>,
    interval: watch::Sender<Duration>,
}

/// Watches each peer from a task of its own, so that a silent one delays nothing.
pub struct PeerWatchers {
    tasks: JoinSet<()>,
    peers: BTreeMap<Identity, Watched>,
    epochs: Arc<Mutex<KnownEpochs>>,
    sender: mpsc::Sender<(Identity, Observation)>,
    receiver: mpsc::Receiver<(Identity, Observation)>,
    port: Arc<Port>,
    status: Arc<KeeperStatus>,
}

impl PeerWatchers {
    pub fn new(port: Arc<Port>, status: Arc<KeeperStatus>) -> Self {
        let (sender, receiver) = mpsc::channel(4 * MAX_MEMBERS);
        let (tasks, peers, epochs) = Default::default();
        Self {
            tasks,
            peers,
            epochs,
            sender,
            receiver,
            port,
            status,
        }
    }

    pub fn watch(&mut self, peers: BTreeSet<&Identity>, pace: &Pace) {
        self.peers
            .extract_if(.., |identity, _| !peers.contains(identity))
            .for_each(|(_, peer)| peer.task.abort());
        while self.tasks.try_join_next().is_some() {}
        for identity in peers {
            let next = pace.interval(identity);
            let peer = self
                .peers
                .entry(identity.clone())
                .or_insert_with_key(|identity| {
                    let (fences, receiver) = mpsc::channel(1);
                    let interval = watch::Sender::new(next);
                    let watcher = Watcher {
                        reader: RecordReader::new(
                            self.port.connector.endpoint(identity.address),
                            OBSERVATION_TIMEOUT,
                        )
                        .of_peer(identity.clone(), self.epochs.clone()),
                        identity: identity.clone(),
                        keeper_port: None,
                        last_refusal: None,
                        port: self.port.clone(),
                        status: self.status.clone(),
                    };
                    Watched {
                        task: self.tasks.spawn(watcher.run(
                            interval.subscribe(),
                            receiver,
                            self.sender.clone(),
                        )),
                        fences,
                        interval,
                    }
                });
            // A shorter interval ends the present pause.
            peer.interval
                .send_if_modified(|current| std::mem::replace(current, next) > next);
        }
    }

    /// The peers' records mostly have the same rosters as the keeper's `own`.
    pub fn learn(&self, own: &Record) {
        lock(&self.epochs).learn(own);
    }

    pub fn observations(&mut self) -> impl Iterator<Item = (Identity, Observation)> {
        std::iter::from_fn(|| self.receiver.try_recv().ok())
    }

    /// The machine repeats a fence until it sees it in place.
    pub fn fence(&self, write: Write) {
        if let Some(Watched { fences, .. }) = self.peers.get(&write.record.member)
            && fences.try_send(write).is_err()
        {
            debug!("an earlier fence is still on its way");
        }
    }
}

struct Watcher {
    identity: Identity,
    reader: RecordReader,
    /// Where the member's keeper listens, as of its last pulse.
    keeper_port: Option<u16>,
    /// The last fault of a certificate or a password that was logged.
    last_refusal: Option<String>,
    port: Arc<Port>,
    status: Arc<KeeperStatus>,
}

impl Watcher {
    async fn run(
        mut self,
        mut interval: watch::Receiver<Duration>,
        mut fences: mpsc::Receiver<Write>,
        observations: mpsc::Sender<(Identity, Observation)>,
    ) {
        let mut quick_looks = 0;
        let mut was_holding = true;
        loop {
            let observation = self.observation().await;
            let mut pause = *interval.borrow_and_update();
            match &observation.state {
                Observed::Record(published) => {
                    (quick_looks, was_holding) = (0, published.record.is_holding())
                }
                Observed::Unrecorded if quick_looks < MAX_FAST_POLLS => {
                    quick_looks += 1;
                    pause = pause.min(FAST_POLL_INTERVAL);
                }
                _ => {}
            }
            if observations
                .send((self.identity.clone(), observation))
                .await
                .is_err()
            {
                return;
            }
            tokio::select! {
                () = tokio::time::sleep(jitter(pause)) => {}
                _ = interval.changed() => {}
                Some(fence) = fences.recv() => if let Err(error) = self.fence(&fence, was_holding).await {
                    warn!(member = %self.identity, %error, "cannot empty a member");
                    self.reader.disconnect();
                }
            }
        }
    }

    async fn observation(&mut self) -> Observation {
        let asked = clock::now();
        let reused = self.reader.is_connected();
        let mut result = self.reader.read().await;
        if reused
            && result
                .as_ref()
                .is_err_and(|error| error.kind() != ErrorKind::TimedOut)
        {
            self.reader.disconnect();
            result = self.reader.read().await;
        }
        let (mut observation, pulse) = match result {
            Ok((reading, pulse)) => (
                Observation::of(&self.identity, reading, asked, clock::now()),
                pulse,
            ),
            Err(error) => {
                self.reader.disconnect();
                self.log_failure(&error);
                return Observation::silent(
                    error.kind() == ErrorKind::ConnectionRefused,
                    asked,
                    clock::now(),
                );
            }
        };
        match (pulse, self.keeper_port) {
            _ if !observation.is_reachable() => {}
            (None, Some(port)) => match ask_keeper(&self.port, self.identity.address, port).await {
                Ok(pulse) => observation.pulse = Some(pulse),
                Err(error) => {
                    observation.keeper_listens = error.kind() != ErrorKind::ConnectionRefused;
                    self.log_failure(&error);
                }
            },
            // The keeper's port is not known. It may have been paused since before this keeper started.
            (None, None) => observation.keeper_listens = observation.has_serial(),
            (pulse, _) => observation.pulse = pulse.filter(|pulse| pulse.handoff_port != 0),
        }
        self.keeper_port = observation
            .pulse
            .as_ref()
            .map(|pulse| pulse.handoff_port)
            .or(self.keeper_port);
        observation
    }

    fn log_failure(&mut self, error: &io::Error) {
        let cause = Some(error.to_string());
        if error.kind() == ErrorKind::PermissionDenied && self.last_refusal != cause {
            warn!(member = %self.identity, %error, "cannot observe a member");
            self.last_refusal = cause;
        } else {
            debug!(member = %self.identity, %error, "cannot observe a member");
        }
    }

    async fn fence(&mut self, fence: &Write, was_holding: bool) -> io::Result<()> {
        let connection = self.reader.connection().await?;
        // The record is checked first. A fence that lost its compare-and-swap would still replace the serial, and so
        // undo another keeper's fence.
        if record_reader::cas(connection.push(format!("me {RECORD_KEY}"), None)).await? != fence.cas
        {
            return Ok(());
        }
        // Of the keepers that try, one succeeds, and that one reports it.
        if control::write_record(connection, Pinning::Never, fence, &mut 0).await? {
            warn!(member = %self.identity, "emptied a member whose keeper does not take part in the handoff");
            if was_holding {
                self.status
                    .losses
                    .report(Loss::Emptied, control::count_keys(connection).await?);
            }
        }
        Ok(())
    }
}

/// A flush or an eviction can take the pulse, so its absence says nothing of the keeper.
async fn ask_keeper(own: &Port, member: SocketAddr, port: u16) -> io::Result<Pulse> {
    let ask = async {
        let mut stream = own.connect(member, port, KEEPER_TIMEOUT).await?;
        tcp::send(&mut stream, &FirstLine::PulseQuery.encode()).await?;
        transfer::read_pulse(stream).await
    };
    tcp::within(KEEPER_TIMEOUT, ask).await
}

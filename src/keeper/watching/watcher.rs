//! The task that observes one peer, and fences it when the machine says so.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::sleep;
use tracing::{debug, warn};

use crate::clock;
use crate::handoff::{
    KnownEpochs, OBSERVATION_TIMEOUT, Observation, Observed, Pulse, RECORD_KEY, Reading,
    RecordWrite,
};
use crate::keeper::link::port::Port;
use crate::keeper::link::transfer::{self, FirstLine};
use crate::keeper::memcached::control::{self, Pinning};
use crate::keeper::memcached::record_reader::RecordReader;
use crate::keeper::status::KeeperStatus;
use crate::keeper::status::losses::Loss;
use crate::membership::Identity;
use crate::net::tcp;
use crate::protocol::MetaLine;
use crate::time::jitter;

/// The time in which a keeper must answer a query for its pulse.
const KEEPER_TIMEOUT: Duration = Duration::from_millis(250);
/// After a flush, a record is back within milliseconds. So a missing one is read again quickly, up
/// to this many times.
const MAX_FAST_POLLS: u32 = 50;
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(15);

pub struct PeerWatcher {
    peer: Identity,
    reader: RecordReader,
    /// Where the member's keeper listens, as of its last pulse.
    keeper_address: Option<SocketAddr>,
    /// Whether the member held keys, as of its last record. A fence then loses those.
    was_holding: bool,
    /// How many quick readings have been taken since the record was last seen.
    fast_polls: u32,
    /// The last fault of a certificate or a password that was logged.
    last_refusal: Option<String>,
    port: Arc<Port>,
    status: Arc<KeeperStatus>,
}

impl PeerWatcher {
    pub fn new(
        peer: Identity,
        epochs: Arc<Mutex<KnownEpochs>>,
        port: Arc<Port>,
        status: Arc<KeeperStatus>,
    ) -> Self {
        let endpoint = port.connector.endpoint(peer.address);
        let reader = RecordReader::new(endpoint, OBSERVATION_TIMEOUT);
        Self {
            reader: reader.of_peer(peer.clone(), epochs),
            peer,
            keeper_address: None,
            was_holding: true,
            fast_polls: 0,
            last_refusal: None,
            port,
            status,
        }
    }

    /// Sends an observation to `reports` after each `interval`, and writes `fences` in between.
    pub async fn run(
        mut self,
        mut interval: watch::Receiver<Duration>,
        mut fences: mpsc::Receiver<RecordWrite>,
        reports: mpsc::Sender<(Identity, Observation)>,
    ) {
        loop {
            let observation = self.observe().await;
            let mut pause = *interval.borrow_and_update();
            match &observation.state {
                Observed::Record(published) => {
                    self.fast_polls = 0;
                    self.was_holding = published.record.is_holding();
                }
                Observed::Unrecorded if self.fast_polls < MAX_FAST_POLLS => {
                    self.fast_polls += 1;
                    pause = pause.min(FAST_POLL_INTERVAL);
                }
                _ => {}
            }

            let report = (self.peer.clone(), observation);
            if reports.send(report).await.is_err() {
                return;
            }

            tokio::select! {
                () = sleep(jitter(pause)) => {}
                _ = interval.changed() => {}
                Some(fence) = fences.recv() => {
                    if let Err(error) = self.fence(&fence).await {
                        warn!(member = %self.peer, %error, "cannot empty a member");
                        self.reader.disconnect();
                    }
                }
            }
        }
    }

    async fn observe(&mut self) -> Observation {
        let asked = clock::now();
        let (reading, pulse) = match self.read().await {
            Ok(read) => read,
            Err(error) => {
                self.reader.disconnect();
                self.log_failure(&error);
                let is_refused = error.kind() == ErrorKind::ConnectionRefused;
                return Observation::silent(is_refused, asked, clock::now());
            }
        };

        let mut observation = Observation::of(&self.peer, reading, asked, clock::now());
        if observation.is_reachable() {
            self.observe_keeper(pulse, &mut observation).await;
        }
        if let Some(pulse) = &observation.pulse {
            self.keeper_address = Some(pulse.handoff_address(self.peer.address));
        }
        observation
    }

    /// An old connection that has broken says nothing of the member, so a new one is tried at once.
    async fn read(&mut self) -> io::Result<(Reading, Option<Pulse>)> {
        let was_connected = self.reader.is_connected();
        match self.reader.read().await {
            Err(error) if was_connected && error.kind() != ErrorKind::TimedOut => {
                self.reader.disconnect();
                self.reader.read().await
            }
            result => result,
        }
    }

    /// Adds to `observation` whether the member's keeper lives, given the pulse in its memcached.
    async fn observe_keeper(&mut self, pulse: Option<Pulse>, observation: &mut Observation) {
        if let Some(pulse) = pulse {
            // A keeper has no port until it has found its member, and takes no part before that.
            if pulse.handoff_port != 0 {
                observation.pulse = Some(pulse);
            }
            return;
        }

        let Some(keeper) = self.keeper_address else {
            // The member's keeper may have been paused since before this keeper started.
            observation.keeper_listens = observation.has_serial();
            return;
        };
        // A flush or an eviction can take the pulse, so its absence says nothing of the keeper.
        match ask_keeper(&self.port, self.peer.address, keeper).await {
            Ok(pulse) => observation.pulse = Some(pulse),
            Err(error) => {
                observation.keeper_listens = error.kind() != ErrorKind::ConnectionRefused;
                self.log_failure(&error);
            }
        }
    }

    /// Warns only of a fault of a certificate or a password, and of each only once in a row.
    fn log_failure(&mut self, error: &io::Error) {
        let cause = Some(error.to_string());
        if error.kind() == ErrorKind::PermissionDenied && self.last_refusal != cause {
            warn!(member = %self.peer, %error, "cannot observe a member");
            self.last_refusal = cause;
        } else {
            debug!(member = %self.peer, %error, "cannot observe a member");
        }
    }

    async fn fence(&mut self, fence: &RecordWrite) -> io::Result<()> {
        // The record is checked first. A fence that lost its compare-and-swap would still replace
        // the serial, and so undo another keeper's fence.
        let connection = self.reader.connection().await?;
        connection.push(MetaLine::debug(RECORD_KEY), None);
        let record = control::read_details(connection).await?;
        if record.map(|record| record.cas) != fence.cas {
            return Ok(());
        }

        // Of the keepers that try, one succeeds, and that one reports the loss.
        if !control::write_record(connection, Pinning::Never, fence, None, &mut 0).await? {
            return Ok(());
        }
        warn!(
            member = %self.peer,
            "emptied a member whose keeper does not take part in the handoff"
        );
        if self.was_holding {
            let keys = control::count_keys(connection).await?;
            self.status.losses.report(Loss::Emptied, keys);
        }
        Ok(())
    }
}

/// Asks the keeper of `member`, which listens at `keeper`, for its pulse.
async fn ask_keeper(own: &Port, member: SocketAddr, keeper: SocketAddr) -> io::Result<Pulse> {
    let ask = async {
        let mut stream = own.connect(member, keeper, KEEPER_TIMEOUT).await?;
        tcp::send(&mut stream, &FirstLine::PulseQuery.encode()).await?;
        transfer::read_pulse(stream).await
    };
    tcp::within(KEEPER_TIMEOUT, ask).await
}

//! Observes the other members and their keepers, for the machine.
//!
//! Keepers tell each other nothing. Each reads the record and the pulse in the others' memcached,
//! and that is how proposals, votes, seals and releases spread.
//!
//! [`PeerWatchers`] runs one task for each peer, so that a silent one delays nothing. `watcher` is
//! that task. It also writes the *fence*: an empty record for a member whose keeper does not take
//! part, so that proxies stop using that member.

mod watcher;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tracing::debug;

use self::watcher::PeerWatcher;
use super::link::port::Port;
use super::status::KeeperStatus;
use crate::handoff::{KnownEpochs, Observation, Pace, Record, RecordWrite};
use crate::membership::{Identity, MAX_MEMBERS};
use crate::sync::lock;

/// The means to steer one peer's task.
struct WatcherHandle {
    task: AbortHandle,
    fences: mpsc::Sender<RecordWrite>,
    /// The pause between two observations.
    interval: watch::Sender<Duration>,
}

impl WatcherHandle {
    /// Only a shorter interval ends the watcher's present pause.
    fn set_interval(&self, interval: Duration) {
        self.interval.send_if_modified(|current| {
            let is_shorter = interval < *current;
            *current = interval;
            is_shorter
        });
    }
}

pub struct PeerWatchers {
    tasks: JoinSet<()>,
    peers: BTreeMap<Identity, WatcherHandle>,
    epochs: Arc<Mutex<KnownEpochs>>,
    /// Each task is given a clone of this end of `observations`.
    reports: mpsc::Sender<(Identity, Observation)>,
    observations: mpsc::Receiver<(Identity, Observation)>,
    port: Arc<Port>,
    status: Arc<KeeperStatus>,
}

impl PeerWatchers {
    pub fn new(port: Arc<Port>, status: Arc<KeeperStatus>) -> Self {
        let (reports, observations) = mpsc::channel(4 * MAX_MEMBERS);
        Self {
            tasks: JoinSet::new(),
            peers: BTreeMap::new(),
            epochs: Arc::default(),
            reports,
            observations,
            port,
            status,
        }
    }

    /// Watches exactly these `peers` from now on, each as often as `pace` says.
    pub fn watch(&mut self, peers: BTreeSet<&Identity>, pace: &Pace) {
        let unwanted = self.peers.extract_if(.., |peer, _| !peers.contains(peer));
        for (_, handle) in unwanted {
            handle.task.abort();
        }
        // The set keeps each task that has ended until its result is taken.
        while self.tasks.try_join_next().is_some() {}

        for peer in peers {
            let interval = pace.interval(peer);
            match self.peers.get(peer) {
                Some(handle) => handle.set_interval(interval),
                None => self.start_watcher(peer, interval),
            }
        }
    }

    fn start_watcher(&mut self, peer: &Identity, interval: Duration) {
        let watcher = PeerWatcher::new(
            peer.clone(),
            self.epochs.clone(),
            self.port.clone(),
            self.status.clone(),
        );
        let (fences, fence_receiver) = mpsc::channel(1);
        let (interval, interval_receiver) = watch::channel(interval);
        let run = watcher.run(interval_receiver, fence_receiver, self.reports.clone());
        let handle = WatcherHandle {
            task: self.tasks.spawn(run),
            fences,
            interval,
        };
        self.peers.insert(peer.clone(), handle);
    }

    /// Remembers the rosters in the keeper's `own` record, which the peers' records mostly share.
    pub fn learn(&self, own: &Record) {
        lock(&self.epochs).learn(own);
    }

    /// The oldest observation that has not been taken yet, and the peer that it is of.
    pub fn next_observation(&mut self) -> Option<(Identity, Observation)> {
        self.observations.try_recv().ok()
    }

    /// Passes a fence to its member's watcher. A fence may be dropped, since the machine repeats it
    /// until it sees it in place.
    pub fn fence(&self, write: RecordWrite) {
        let Some(handle) = self.peers.get(&write.record.member) else {
            return;
        };
        if handle.fences.try_send(write).is_err() {
            debug!("an earlier fence is still on its way");
        }
    }
}

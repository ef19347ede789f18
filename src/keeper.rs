//! The keeper, which runs beside each memcached and hands its keys over when the ring changes.
//!
//! This module takes no decisions. It runs the state machines of [`crate::handoff`] against real
//! sockets. No keeper leads: each publishes a *record* in its own memcached, reads the records of
//! the others, and draws its own conclusions. Proxies route by the same records, and never talk to
//! a keeper. `docs/handoff-protocol.md` says why all this is safe.
//!
//! # The tasks that run side by side
//!
//! ```text
//! peers' memcached ─► watching ─► driver ─► the record and the pulse, in its own memcached
//!        discovery ─────────────►  │  ▲
//!                            Stage ▼  │ Progress
//!                                  job ─► journal: the gate, and the keys that proxies write
//!                                   │        │ written keys
//!                                   │        ▼
//!                                   ├───► sending ─► link ─► the new owners' keepers
//!                                   └───► receiving ◄─ link ◄─ the old owners' keepers
//! ```
//!
//! # One handoff
//!
//! [`crate::handoff`] describes the steps. Every keeper of the old ring and of the new takes all of
//! them, and one keeper can both send keys and receive others.
//!
//! | Step | Who does what |
//! | --- | --- |
//! | 1. Propose | The [`driver`] writes the record, and starts a [`job`] for it |
//! | 2. Prepare | The job purges and opens [`receiving`], while the [`journal`] stores the gate |
//! | 3. Copy | [`sending`] streams the moving keys, and then those that the journal names |
//! | 4. Vote | The driver writes the record. [`watching`] shows it the others' votes |
//! | 5. Seal | The journal seals the gate, and sending copies the last writes |
//! | 6. Release | The journal ends the reads, sending says "done", the driver writes the record |
//! | 7. Settle | The job closes receiving and drops doubtful copies, the driver writes the record |
//!
//! A miss is always allowed. So wherever a keeper is in doubt of a copy, it deletes the key, and
//! reports a [`Loss`].
//!
//! # The other modules
//!
//! | Module | Job |
//! | --- | --- |
//! | [`memcached`] | The commands that a keeper gives to a memcached, mostly its own |
//! | [`link`] | The connection between two keepers, and what they say on it |
//! | [`status`] | What the probes and the metrics show, and when a stopping member may go |
//! | [`outdated_writers`] | Finds the clients that write to this replica alone |
//! | [`old_member`] | What the keeper of an old member does at its start and its end, in a move |
//! | [`stray_writes`] | Notices a client that has stayed with the old cache after a move |
//! | [`overhead`] | Counts memring's own commands, so that `stats` can leave them out |
//! | [`repair`] | Checks and refills a replica's member that has missed writes |
//! | [`key_sets`] | Queues and sets of keys in bounded memory |

mod context;
mod driver;
#[cfg(any(fuzzing, test))]
mod fuzz;
mod job;
mod journal;
mod key_sets;
mod link;
mod memcached;
pub mod old_member;
mod outdated_writers;
mod overhead;
mod pending_flush;
mod receiving;
mod repair;
mod sending;
mod settings;
mod status;
mod stray_writes;
mod watching;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::{debug, error, warn};

use self::driver::{Driver, IDLE_POLL_INTERVAL, identity};
#[cfg(any(fuzzing, test))]
pub use self::fuzz::fuzz_stream;
use self::link::certificates;
pub use self::link::port::{Port, PortSettings, TlsStage};
use self::memcached::options::{MemcachedOptions, Unsupported};
use self::memcached::{Memcached, control};
use self::overhead::OverheadTracker;
pub use self::repair::Repairs;
pub use self::settings::KeeperSettings;
pub use self::status::KeeperStatus;
pub use self::status::departure::Timeouts;
pub use self::status::losses::Loss;
use crate::discovery::Discovery;
use crate::net::Endpoint;
use crate::security::keep_fresh;

const WITHDRAWAL_TIMEOUT: Duration = Duration::from_millis(500);

/// Runs the keeper, and fails only where a retry could not help.
pub async fn run(
    settings: KeeperSettings,
    discovery: Discovery,
    status: Arc<KeeperStatus>,
) -> anyhow::Result<Infallible> {
    let mut renewals = JoinSet::new();
    let port = settings.port.clone();
    renewals.spawn(keep_fresh(move || port.refresh()));
    renewals.spawn(certificates::renew(
        settings.port.clone(),
        settings.memcached.clone(),
        status.clone(),
    ));

    let unsupported = match MemcachedOptions::inspect(&settings.memcached).await {
        Ok(options) => keep(&settings, options, discovery, &status).await?,
        Err(unsupported) => unsupported,
    };
    refuse(unsupported, &settings, &status).await
}

/// Takes the driver's turns. Returns only if memcached restarts in a way that rules a keeper out.
async fn keep(
    settings: &KeeperSettings,
    options: MemcachedOptions,
    discovery: Discovery,
    status: &Arc<KeeperStatus>,
) -> anyhow::Result<Unsupported> {
    if let Some(move_in) = settings.move_in.filter(|_| settings.is_of_old_cache) {
        old_member::check(settings, move_in.old_placement, discovery.clone()).await?;
    }

    let token = fastrand::u64(..);
    let (found, mut identities) = watch::channel(None);
    let mut tasks = JoinSet::new();
    let search = identity::find(settings.clone(), token, discovery.clone(), found);
    tasks.spawn(search);
    if settings.is_of_old_cache {
        tasks.spawn(stray_writes::watch(status.clone()));
    }

    let is_replica = settings.zones().is_some();
    let mut memcached = Memcached::new(settings.memcached.clone(), options);
    let mut tracker = tasks.spawn(overhead::track(
        memcached.clone(),
        status.clone(),
        is_replica,
    ));
    let mut driver = Driver::new(memcached.clone(), discovery, status.clone(), token);
    let mut was_reachable = true;
    loop {
        if identities.has_changed().unwrap_or(false) {
            let identity = identities.borrow_and_update().clone();
            driver.end().await;
            if let Some(me) = identity {
                driver.begin(me, settings).await?;
            }
        }

        let result = driver.turn().await;
        status.set_reachable(result.is_ok());
        match result {
            Ok(pause) => {
                if !was_reachable {
                    status.count_reconnection();
                }
                was_reachable = true;
                sleep(pause).await;
                continue;
            }
            Err(error) if was_reachable => warn!(%error, "cannot reach this keeper's memcached"),
            Err(error) => debug!(%error, "still cannot reach this keeper's memcached"),
        }
        was_reachable = false;
        driver.disconnect();
        sleep(IDLE_POLL_INTERVAL).await;

        // memcached may have restarted with other options.
        let inspected = MemcachedOptions::inspect(&settings.memcached).await;
        if inspected == Ok(memcached.options) {
            continue;
        }
        driver.end().await;
        tracker.abort();
        memcached.options = match inspected {
            Ok(options) => options,
            Err(unsupported) => {
                tasks.shutdown().await;
                return Ok(unsupported);
            }
        };
        driver.set_memcached(memcached.clone());
        tracker = tasks.spawn(overhead::track(
            memcached.clone(),
            status.clone(),
            is_replica,
        ));
        identities.mark_changed();
    }
}

/// Leaves a memcached that cannot be kept to serve as a plain member.
async fn refuse(
    unsupported: Unsupported,
    settings: &KeeperSettings,
    status: &Arc<KeeperStatus>,
) -> anyhow::Result<Infallible> {
    if let Err(error) = withdraw(&settings.memcached).await {
        debug!(%error, "cannot remove an earlier keeper's record");
    }
    if !settings.stand_by {
        return Err(unsupported.into());
    }

    error!(
        "{unsupported}; until then this member is a plain one, \
         and scaling is neither warm nor fresh"
    );
    status.stand_by();
    let tracker = OverheadTracker::read_only(settings.memcached.clone(), status.clone());
    Ok(tracker.run().await)
}

/// Removes any record that an earlier keeper left, which would hold proxies to its ring for good.
async fn withdraw(memcached: &Endpoint) -> io::Result<()> {
    let mut connection = memcached.connect(WITHDRAWAL_TIMEOUT).await?;
    control::withdraw_record(&mut connection).await
}

//! The keeper, which runs beside each memcached and hands its keys over when the ring changes.
//!
//! `driver` runs the handoff's machine, `watching` observes the other members for it, and `job` does the work that it
//! calls for. An old owner's `sender` streams copies to the new owner's `inbox`.

mod context;
mod driver;
#[cfg(any(fuzzing, test))]
mod fuzz;
mod job;
mod journal;
mod key_sets;
mod link;
mod memcached;
mod overhead;
mod receiving;
mod repair;
mod sending;
mod settings;
mod status;
mod watching;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::OptionFuture;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::{debug, error, warn};

use self::driver::identity;
use self::driver::{Driver, IDLE_POLL_INTERVAL, Participant};
#[cfg(any(fuzzing, test))]
#[allow(unused_imports)]
pub use self::fuzz::fuzz_stream;
use self::link::certificates;
pub use self::link::port::{Port, PortSettings, TlsStage};
use self::memcached::control;
use self::memcached::record_reader::RecordReader;
use self::memcached::{Memcached, Options, Unsupported};
use self::overhead::OverheadTracker;
pub use self::repair::Repairs;
pub use self::settings::Settings;
pub use self::status::KeeperStatus;
pub use self::status::departure::Timeouts;
pub use self::status::losses::Loss;
use crate::discovery::Discovery;
use crate::security::keep_fresh;

const MEMCACHED_TIMEOUT: Duration = Duration::from_secs(5);

/// Runs the keeper. It fails only where a retry could not help.
pub async fn run(
    settings: Settings,
    discovery: Discovery,
    status: Arc<KeeperStatus>,
) -> anyhow::Result<Infallible> {
    let mut renewal = JoinSet::new();
    let port = settings.port.clone();
    renewal.spawn(keep_fresh(move || port.refresh()));
    renewal.spawn(certificates::renew(
        settings.port.clone(),
        settings.memcached.clone(),
    ));
    let memcached = match Options::inspect(&settings.memcached).await {
        Ok(options) => Memcached {
            endpoint: settings.memcached.clone(),
            options,
            meter: Arc::default(),
        },
        Err(unsupported) => return refuse(unsupported, &settings, &status).await,
    };
    let token = fastrand::u64(..);
    let (sender, mut identities) = watch::channel(None);
    let mut tasks = JoinSet::new();
    tasks.spawn(identity::find(
        settings.clone(),
        token,
        discovery.clone(),
        sender,
    ));
    let mut reader = RecordReader::new(memcached.endpoint.clone(), MEMCACHED_TIMEOUT)
        .metered(memcached.meter.clone());
    let mut driver = Driver::new(
        settings.clone(),
        discovery,
        status.clone(),
        memcached,
        token,
    );
    let mut tracker = tasks.spawn(driver.track_overhead());
    let mut participant = None;
    let mut was_reachable = true;
    loop {
        if identities.has_changed().unwrap_or(false) {
            let identity = identities.borrow_and_update().clone();
            OptionFuture::from(participant.take().map(Participant::end)).await;
            participant = OptionFuture::from(identity.map(|me| driver.begin(me)))
                .await
                .transpose()?;
        }
        let result = driver.turn(&mut reader, participant.as_mut()).await;
        status.update(|state| state.reachable = result.is_ok());
        status
            .reconnections
            .fetch_add((result.is_ok() && !was_reachable).into(), Relaxed);
        let is_first_failure = std::mem::replace(&mut was_reachable, result.is_ok());
        match result {
            Ok(pause) => {
                sleep(pause).await;
                continue;
            }
            Err(error) if is_first_failure => warn!(%error, "cannot reach this keeper's memcached"),
            Err(error) => debug!(%error, "still cannot reach this keeper's memcached"),
        }
        reader.disconnect();
        sleep(IDLE_POLL_INTERVAL).await;
        // It may have restarted with other options.
        let inspected = Options::inspect(&settings.memcached).await;
        if inspected != Ok(driver.memcached.options) {
            OptionFuture::from(participant.take().map(Participant::end)).await;
            tracker.abort();
            driver.memcached.options = match inspected {
                Ok(options) => options,
                Err(unsupported) => {
                    tasks.shutdown().await;
                    return refuse(unsupported, &settings, &status).await;
                }
            };
            tracker = tasks.spawn(driver.track_overhead());
            identities.mark_changed();
        }
    }
}

/// Leaves a memcached that cannot be kept to serve as a plain member.
async fn refuse(
    unsupported: Unsupported,
    settings: &Settings,
    status: &Arc<KeeperStatus>,
) -> anyhow::Result<Infallible> {
    // A record that an earlier keeper left would hold the proxies to its ring for good.
    let withdraw = async {
        control::withdraw_record(
            &mut settings
                .memcached
                .connect(Duration::from_millis(500))
                .await?,
        )
        .await
    };
    if let Err(error) = withdraw.await {
        debug!(%error, "cannot remove an earlier keeper's record");
    }
    if !settings.stand_by {
        return Err(unsupported.into());
    }
    error!(
        "{unsupported}; until then this member is a plain one, and scaling is neither warm nor fresh"
    );
    status.update(|state| (state.warm, state.standing_by, state.record) = (true, true, None));
    Ok(OverheadTracker::new(
        settings.memcached.clone(),
        None,
        Arc::default(),
        status.clone(),
    )
    .run()
    .await)
}

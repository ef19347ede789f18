//! `memring keeper`: its flags, and the wiring of its parts.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, value_parser};
use futures::future::OptionFuture;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::config::FileLists;
use super::credentials::PortArgs;
use super::logging::LogArgs;
use super::memcached_address::MemcachedAddress;
use super::output::UsageError;
use super::parsers;
use super::pools::{MembersArgs, OldCacheArgs, PlacementArgs};
use super::startup;
use crate::admin::KeeperAdmin;
use crate::discovery::{Follower, Source};
use crate::handoff::MoveIn;
use crate::keeper::{self, KeeperStatus, Repairs, old_member};
use crate::net::{AddressError, TcpAddress};
use crate::pools::{ConfigError, PoolConfig, PoolSpec, PoolsSpec};

#[derive(Args)]
pub struct KeeperArgs {
    /// A YAML file whose keys are the names of these flags
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// This member's name on the ring: in Kubernetes, the pod's
    #[arg(long)]
    name: String,
    /// This member's memcached. If that is on another host, give the address that the source has
    /// for it
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:11211")]
    memcached: MemcachedAddress,
    /// Where /healthz, /readyz, /drained, /metrics and /ring are served
    #[arg(long, value_name = "ADDRESS", default_value = "localhost:11291")]
    admin: TcpAddress,
    /// Where other keepers send keys [default: the member's IP, or on another host this one's; any
    /// free port]
    #[arg(long, value_name = "[IP:]PORT", value_parser = handoff_address)]
    handoff_listen: Option<HandoffAddress>,
    /// The most keys to copy per second; 0 for no limit
    #[arg(long, value_name = "KEYS", default_value = "0")]
    copy_rate: u32,
    /// After this long, report ready even without having been given any keys
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parsers::duration)]
    warm_timeout: Duration,
    /// After SIGTERM, how long a leaving member may take to hand its keys over
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parsers::duration)]
    drain_timeout: Duration,
    /// The same for a member that is stopped without notice to discovery, as on a node that shuts
    /// down
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parsers::duration)]
    preemption_timeout: Duration,
    /// Beside a memcached whose settings rule a keeper out, report ready and do nothing, instead of
    /// exiting
    #[arg(long)]
    stand_by: bool,
    /// With --replicas: the one that this member belongs to
    #[arg(long)]
    zone: Option<String>,
    /// With --old-member: leave the keys there until so many new members can take them
    #[arg(long, value_name = "N", default_value = "1")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    min_new_members: u16,
    #[command(flatten)]
    members: MembersArgs,
    #[command(flatten)]
    placement: PlacementArgs,
    #[command(flatten)]
    old: OldCacheArgs,
    #[command(flatten)]
    port: PortArgs,
    #[command(flatten)]
    log: LogArgs,
}

/// The value of `--handoff-listen`.
#[derive(Clone, Copy, Default)]
struct HandoffAddress {
    ip: Option<IpAddr>,
    port: u16,
}

fn handoff_address(text: &str) -> Result<HandoffAddress, AddressError> {
    if let Ok(port) = text.parse() {
        return Ok(HandoffAddress { ip: None, port });
    }

    let address = parsers::socket_address(text)?;
    Ok(HandoffAddress {
        ip: Some(address.ip()),
        port: address.port(),
    })
}

impl KeeperArgs {
    /// One config for the cache, or one for each of its replicas.
    fn pool_configs(&self, lists: FileLists) -> Result<Vec<PoolConfig>, UsageError> {
        let spec = PoolsSpec {
            default: PoolSpec {
                placement: self.placement.spec(),
                ..self.members.spec(lists.replicas)?
            },
            named: Vec::new(),
            zone: self.zone.clone(),
        };
        spec.configs().map_err(|error| self.name_file(error.into()))
    }

    /// The keeper's settings, and the source of its own pool's members.
    fn settings(&self, lists: FileLists) -> Result<(keeper::KeeperSettings, Source), UsageError> {
        let pools = self.pool_configs(lists)?;
        let Some(own) = pools.iter().find(|pool| !pool.is_remote_replica()) else {
            let error = UsageError::new("--zone must name the replica that this member belongs to");
            return Err(self.name_file(error));
        };
        let port = Arc::new(self.port.open().map_err(|error| self.name_file(error))?);

        let mut replicas = Vec::new();
        for pool in pools.iter().filter(|pool| pool.replica.is_some()) {
            replicas.push(PoolConfig {
                credentials: port.credentials.clone(),
                ..pool.clone()
            });
        }

        let old = self.old.spec();
        let old_placement = old
            .placement()
            .map_err(|error| self.name_file(error.into()))?;
        let mut source = own.source.clone();
        if old_placement.is_some() {
            if !replicas.is_empty() {
                return Err(self.name_file(ConfigError::OldMembersBesideReplicas.into()));
            }
            source = old.together_with(source, Follower::Keeper);
        }

        let handoff = self.handoff_listen.unwrap_or_default();
        let settings = keeper::KeeperSettings {
            name: self.name.clone(),
            memcached: port.connector.endpoint(self.memcached.resolved),
            port,
            handoff_ip: handoff.ip,
            handoff_port: handoff.port,
            copy_rate: NonZeroU32::new(self.copy_rate),
            placement: own.placement,
            move_in: old_placement.map(|old_placement| MoveIn {
                old_placement,
                min_new_members: self.min_new_members.into(),
            }),
            is_of_old_cache: old
                .members
                .iter()
                .any(|it| it.address() == self.memcached.given),
            replicas,
            stand_by: self.stand_by,
        };
        Ok((settings, source))
    }

    fn timeouts(&self, source: &Source) -> keeper::Timeouts {
        keeper::Timeouts {
            notice: notice(source),
            drain: self.drain_timeout,
            preemption: self.preemption_timeout,
        }
    }

    fn name_file(&self, error: UsageError) -> UsageError {
        error.with_config_file(self.config.as_deref())
    }
}

/// How long to wait after SIGTERM for a sign that the member is leaving.
fn notice(source: &Source) -> Duration {
    match source {
        Source::Moving { new, .. } => notice(new),
        // In a pod, SIGTERM nearly always means that the member is leaving, and the API server may
        // be slow to confirm that.
        Source::Service(_) => Duration::from_secs(30),
        _ => Duration::from_secs(5),
    }
}

pub async fn run(args: KeeperArgs, lists: FileLists) -> anyhow::Result<()> {
    let (settings, source) = args.settings(lists)?;
    let timeouts = args.timeouts(&source);
    let connector = settings.port.connector.clone();

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    startup::prepare(&args.log);

    let (discovery, watch) = source.open(&connector).await.map_err(UsageError::new)?;
    tokio::spawn(watch);
    let admin_listeners = startup::bind_admin(args.admin)?;
    info!(
        version = env!("CARGO_PKG_VERSION"),
        admin = %admin_listeners.addresses()?,
        "keeper started"
    );

    let status = Arc::new(KeeperStatus::new(timeouts));
    let mut repairs = None;
    if !settings.replicas.is_empty() {
        let started = Repairs::start(&settings, status.clone()).await;
        repairs = Some(started.map_err(UsageError::new)?);
    }

    let admin = KeeperAdmin {
        replicas: repairs.as_ref().map(Repairs::pools),
        status: status.clone(),
        discovery: discovery.clone(),
        connector: connector.clone(),
        warm_timeout: args.warm_timeout,
    };
    tokio::spawn(admin.serve(admin_listeners));

    let is_of_old_cache = settings.is_of_old_cache;
    let stop = async {
        terminate.recv().await;
        if is_of_old_cache {
            return old_member::until_needless(discovery.clone(), &status, args.drain_timeout)
                .await;
        }
        drain(args.drain_timeout, &status).await;
        false
    };
    let is_move_over = tokio::select! {
        Err(error) = keeper::run(settings, discovery.clone(), status.clone()) => return Err(error),
        Some(never) = OptionFuture::from(repairs.map(Repairs::run)) => match never {},
        is_move_over = stop => is_move_over,
        error = args.memcached.moved() => return Err(error),
        _ = interrupt.recv() => false,
    };
    if is_move_over {
        old_member::withdraw_records(&discovery, &connector).await;
    }
    Ok(())
}

/// Waits, after SIGTERM, until a leaving member has handed its keys over.
async fn drain(drain_timeout: Duration, status: &KeeperStatus) {
    status.handle_signal();
    info!("stopping, after the handoff if this member is leaving");

    if timeout(drain_timeout, status.drained()).await.is_err() {
        warn!("the handoff did not finish within --drain-timeout: its keys will be misses");
    }
    // A preStop hook waits for the same moment, and must get its answer before the process ends.
    sleep(Duration::from_millis(200)).await;
}

//! `memring keeper`: its flags, and the wiring of its parts.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use clap::Args;
use futures::future::OptionFuture;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use super::config::FileLists;
use super::credentials::PortArgs;
use super::logging::LogArgs;
use super::output::Usage;
use super::parsers;
use super::pools::{MembersArgs, PlacementArgs};
use super::startup;
use crate::admin::KeeperAdmin;
use crate::discovery::Source;
use crate::keeper::{self, KeeperStatus, Repairs};
use crate::net::{AddressError, TcpAddress};
use crate::pools::{PoolConfig, PoolSpec, PoolsSpec};

#[derive(Args)]
pub struct KeeperArgs {
    /// A YAML file whose keys are the names of these flags
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// This member's name on the ring: in Kubernetes, the pod's
    #[arg(long)]
    name: String,
    /// This member's memcached
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:11211", value_parser = parsers::socket_address)]
    memcached: SocketAddr,
    /// Where /healthz, /readyz, /drained, /metrics and /ring are served
    #[arg(long, value_name = "ADDRESS", default_value = "localhost:11291")]
    admin: TcpAddress,
    /// Where other keepers send keys [default: the member's own IP, and any free port]
    #[arg(long, value_name = "[IP:]PORT", value_parser = handoff_address)]
    handoff_listen: Option<(Option<IpAddr>, u16)>,
    /// The most keys to copy per second; 0 for no limit
    #[arg(long, value_name = "KEYS", default_value = "0")]
    copy_rate: u32,
    /// After this long, report ready even without having been given any keys
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parsers::duration)]
    warm_timeout: Duration,
    /// After SIGTERM, how long a leaving member may take to hand its keys over
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parsers::duration)]
    drain_timeout: Duration,
    /// The same for a member that is stopped without notice to discovery, as on a node that shuts down
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parsers::duration)]
    preemption_timeout: Duration,
    /// Beside a memcached whose settings rule a keeper out, report ready and do nothing, instead of exiting
    #[arg(long)]
    stand_by: bool,
    /// With --replicas: the one that this member belongs to
    #[arg(long)]
    zone: Option<String>,
    #[command(flatten)]
    members: MembersArgs,
    #[command(flatten)]
    placement: PlacementArgs,
    #[command(flatten)]
    port: PortArgs,
    #[command(flatten)]
    log: LogArgs,
}

fn handoff_address(text: &str) -> Result<(Option<IpAddr>, u16), AddressError> {
    text.parse().map(|port| (None, port)).or_else(|_| {
        parsers::socket_address(text).map(|address| (Some(address.ip()), address.port()))
    })
}

impl KeeperArgs {
    /// One config for the cache, or one for each of its replicas.
    fn pool_configs(&self, lists: FileLists) -> Result<Vec<PoolConfig>, Usage> {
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

    fn name_file(&self, error: Usage) -> Usage {
        error.with_config_file(self.config.as_deref())
    }
}

pub async fn run(args: KeeperArgs, lists: FileLists) -> anyhow::Result<()> {
    let (handoff_ip, handoff_port) = args.handoff_listen.unwrap_or_default();
    let copy_rate = NonZeroU32::new(args.copy_rate);
    let mut pools = args.pool_configs(lists)?;
    let Some(own) = pools.iter().find(|pool| !pool.is_remote_replica()) else {
        let error = Usage::new("--zone must name the replica that this member belongs to");
        bail!(args.name_file(error));
    };
    let source = own.source.clone();
    let placement = own.placement;
    let port = Arc::new(args.port.open().map_err(|error| args.name_file(error))?);
    pools.retain(|pool| pool.replica.is_some());
    for pool in &mut pools {
        pool.credentials = port.credentials.clone();
    }
    let settings = keeper::Settings {
        name: args.name,
        memcached: port.connector.endpoint(args.memcached),
        port: port.clone(),
        handoff_ip,
        handoff_port,
        copy_rate,
        placement,
        replicas: pools,
        stand_by: args.stand_by,
    };
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // In a pod, SIGTERM nearly always means that the member is leaving, and the API server may be slow to confirm that.
    let notice = Duration::from_secs(if matches!(source, Source::Service(_)) {
        30
    } else {
        5
    });
    startup::prepare(&args.log);
    let (discovery, watch) = source.open(&port.connector).await.map_err(Usage::new)?;
    tokio::spawn(watch);
    let admin = startup::bind_admin(args.admin)?;
    info!(version = env!("CARGO_PKG_VERSION"), admin = %admin.addresses()?, "keeper started");

    let timeouts = keeper::Timeouts {
        notice,
        drain: args.drain_timeout,
        preemption: args.preemption_timeout,
    };
    let status = Arc::new(KeeperStatus::new(timeouts));
    let repairs =
        (!settings.replicas.is_empty()).then(|| Repairs::start(&settings, status.clone()));
    let repairs = OptionFuture::from(repairs)
        .await
        .transpose()
        .map_err(Usage::new)?;
    tokio::spawn(
        KeeperAdmin {
            replicas: repairs.as_ref().map(Repairs::pools),
            status: status.clone(),
            discovery: discovery.clone(),
            connector: port.connector.clone(),
            warm_timeout: args.warm_timeout,
        }
        .serve(admin),
    );
    let drained = async {
        terminate.recv().await;
        status.handle_signal();
        info!("stopping, after the handoff if this member is leaving");
        if tokio::time::timeout(args.drain_timeout, status.drained())
            .await
            .is_err()
        {
            warn!("the handoff did not finish within --drain-timeout: its keys will be misses");
        }
        // Lets a preStop hook that waits for the same moment have its answer.
        tokio::time::sleep(Duration::from_millis(200)).await;
    };
    tokio::select! {
        Err(error) = keeper::run(settings, discovery, status.clone()) => Err(error),
        Some(never) = OptionFuture::from(repairs.map(Repairs::run)) => match never {},
        () = drained => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

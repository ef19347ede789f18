//! `memring proxy`: its flags, and the wiring of its parts.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::bail;
use clap::{Args, value_parser};
use futures::future::OptionFuture;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tracing::info;

use super::config::FileLists;
use super::hot_keys::HotKeyArgs;
use super::listeners::{self, ListenArgs};
use super::logging::LogArgs;
use super::output::UsageError;
use super::parsers;
use super::pools::PoolsArgs;
use super::reload::Reloader;
use super::startup;
use crate::admin::{AdminSettings, ProxyAdmin};
use crate::discovery::HostAndPort;
use crate::engine::{PasswordCheck, ProxyStatus, Settings};
use crate::net::{Advertised, Proxy, TcpAddress};
use crate::pools::PoolSet;
use crate::security::{UserFile, keep_fresh};

const MIN_MEMORY_PER_THREAD: usize = 4 << 20;

#[derive(Args)]
#[expect(clippy::struct_excessive_bools, reason = "each is a flag of its own")]
pub struct ProxyArgs {
    /// A YAML file whose keys are the names of these flags; its pools are reloaded when it changes
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    listen: ListenArgs,
    /// Admit only clients that give a user:password from this file, by SASL PLAIN or as for
    /// memcached's -Y
    #[arg(long, value_name = "FILE")]
    auth_file: Option<PathBuf>,
    /// The node that `config get cluster` names [default: the address that the client has connected
    /// to]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<HostAndPort>,
    /// Where /healthz, /readyz, /metrics and /ring are served
    #[arg(long, value_name = "ADDRESS", default_value = "localhost:11290")]
    admin: TcpAddress,
    /// Threads that serve clients, each with its own connections to the members
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u8).range(1..))]
    threads: u8,
    /// The cap on memory for requests and replies
    #[arg(long, value_name = "SIZE", value_parser = parsers::size)]
    #[arg(default_value = format!("{}MiB", Settings::DEFAULT_MEMORY_LIMIT >> 20))]
    memory_limit: usize,
    /// The largest value [default and maximum: a quarter of a thread's share of --memory-limit]
    #[arg(long, value_name = "SIZE", value_parser = parsers::size)]
    max_value_size: Option<usize>,
    /// The most clients at a time
    #[arg(long, value_name = "N", default_value = "16384")]
    #[arg(value_parser = value_parser!(u32).range(1..=1 << 24))]
    max_connections: u32,
    /// Answer reads for a member that is down with an error instead of a miss
    #[arg(long)]
    read_errors: bool,
    /// Refuse flush_all and cache_memlimit
    #[arg(long)]
    disable_flush_all: bool,
    /// Refuse the commands that list keys
    #[arg(long)]
    disable_key_listing: bool,
    /// Run each write strictly between its client's earlier and later requests, even across members
    #[arg(long)]
    ordered: bool,
    /// After SIGTERM, keep taking connections and requests for this long, until a Service has
    /// stopped sending them
    #[arg(long, value_name = "DURATION", value_parser = parsers::duration)]
    shutdown_delay: Option<Duration>,
    /// Log the requests that take longer than this, with where the time went
    #[arg(long, value_name = "DURATION", value_parser = parsers::duration)]
    slow_request: Option<Duration>,
    /// Show the names of keys to remote callers of the admin port too, and in the slow log
    #[arg(long)]
    expose_hot_keys: bool,
    #[command(flatten)]
    hot_keys: HotKeyArgs,
    #[command(flatten)]
    pools: PoolsArgs,
    #[command(flatten)]
    log: LogArgs,
}

impl ProxyArgs {
    /// Opens `--auth-file`, and keeps reading it for changes.
    fn password_check(&self) -> Result<Option<PasswordCheck>, UsageError> {
        let Some(path) = &self.auth_file else {
            return Ok(None);
        };
        let file = Arc::new(UserFile::open(path).map_err(UsageError::new)?);

        let watched = file.clone();
        tokio::spawn(keep_fresh(move || {
            watched.get();
        }));

        let check = move |user: &[u8], password: &[u8]| file.get().admits(user, password);
        Ok(Some(Arc::new(check)))
    }

    /// The settings of each thread's engine.
    fn settings(&self) -> Result<Settings, UsageError> {
        let share = self.memory_limit / usize::from(self.threads);
        if share < MIN_MEMORY_PER_THREAD {
            return Err(UsageError::new(
                "--memory-limit must be at least 4MiB per thread",
            ));
        }

        let most = Settings::max_value_size_within(share);
        let max_value_size = self.max_value_size.unwrap_or(most);
        if !(1024..=most).contains(&max_value_size) {
            return Err(UsageError::new(format!(
                "--max-value-size must be 1024 to {most} bytes; for more, raise --memory-limit"
            )));
        }

        Ok(Settings {
            password_check: self.password_check()?,
            repair: None,
            memory_limit: share,
            max_value_size,
            read_errors: self.read_errors,
            ordered: self.ordered,
            allow_flush: !self.disable_flush_all,
            allow_key_listing: !self.disable_key_listing,
            hot: self.hot_keys.settings(self.threads.into())?,
        })
    }
}

pub async fn run(
    args: ProxyArgs,
    lists: FileLists,
    reloader: Option<Reloader>,
) -> anyhow::Result<()> {
    let name_file = |error: UsageError| error.with_config_file(args.config.as_deref());
    let settings = args.settings().map_err(name_file)?;
    let spec = args.pools.spec(lists)?;
    let configs = spec
        .configs()
        .map_err(UsageError::from)
        .map_err(name_file)?;

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    startup::prepare(&args.log);

    let advertised = Advertised::new(args.advertise.map(Into::into))
        .with_loopback_ports(args.listen.loopback_ports());
    let proxy = Proxy::start(settings, args.threads.into(), advertised)?;
    let mut pools = PoolSet::new();
    pools
        .apply(configs, &proxy)
        .await
        .map_err(UsageError::new)?;

    let admin_listeners = startup::bind_admin(args.admin)?;
    let tls = args.listen.tls().map_err(name_file)?;
    let listeners = args.listen.bind(tls)?;
    let addresses = listeners::describe(&listeners)?;
    info!(
        version = env!("CARGO_PKG_VERSION"),
        listen = %addresses,
        admin = %admin_listeners.addresses()?,
        "proxy started"
    );

    let (config_error_sender, config_error) = watch::channel(None);
    let admin_settings = AdminSettings {
        memory_limit: args.memory_limit,
        expose_hot_keys: args.expose_hot_keys,
        slow_request: args.slow_request,
    };
    let admin = ProxyAdmin::new(admin_settings, &proxy, pools.list(), config_error);
    tokio::spawn(admin.clone().run(admin_listeners));
    proxy.listen(listeners, args.max_connections as usize);

    let reloading = reloader.map(|reloader| reloader.run(&mut pools, &proxy, &config_error_sender));
    tokio::select! {
        () = terminated(&mut terminate, args.shutdown_delay, proxy.status()) => {}
        Some(never) = OptionFuture::from(reloading) => match never {},
        _ = interrupt.recv() => {}
        () = proxy.failed() => bail!("a proxy thread has stopped"),
    }

    info!("finishing the requests in flight");
    tokio::task::spawn_blocking(|| proxy.stop()).await?;
    admin.look();
    Ok(())
}

/// Waits for SIGTERM, and then for `delay`. During the delay, the proxy reports that it is not
/// ready.
async fn terminated(terminate: &mut Signal, delay: Option<Duration>, status: &ProxyStatus) {
    terminate.recv().await;
    if let Some(delay) = delay {
        info!(
            seconds = delay.as_secs_f64(),
            "serving on until the end of --shutdown-delay"
        );
        status.stopping.store(true, Relaxed);
        tokio::time::sleep(delay).await;
    }
}

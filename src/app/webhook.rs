//! `memring webhook`: its flags, and its start and stop.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;
use tracing::info;

use super::logging::LogArgs;
use super::output::UsageError;
use super::{parsers, startup};
use crate::net::listen_on;
use crate::security::{ClientCheck, KeyPair, TlsServer};
use crate::webhook;

#[derive(Args)]
pub struct WebhookArgs {
    /// Where the API server connects
    #[arg(long, value_name = "ADDRESS", default_value = "[::]:10250")]
    #[arg(value_parser = parsers::socket_address)]
    listen: SocketAddr,
    /// The certificate for it, in PEM form
    #[arg(long, value_name = "FILE")]
    tls_cert: PathBuf,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: PathBuf,
    /// The sidecar and the rules for its annotations, as the chart renders them
    #[arg(long, value_name = "JSON")]
    sidecar: String,
    /// After SIGTERM, keep answering for this long, until the Service has stopped sending requests
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parsers::duration)]
    shutdown_delay: Duration,
    #[command(flatten)]
    log: LogArgs,
}

pub async fn run(args: WebhookArgs) -> anyhow::Result<()> {
    let definition = serde_json::from_str(&args.sidecar)
        .map_err(|error| UsageError::new(format!("--sidecar is not the chart's: {error}")))?;
    let own = KeyPair {
        certificate: args.tls_cert,
        key: args.tls_key,
    };
    let tls = TlsServer::open(&own, ClientCheck::Any).map_err(UsageError::new)?;

    let mut terminate = signal(SignalKind::terminate())?;
    startup::prepare(&args.log);
    let listener = listen_on(args.listen)
        .with_context(|| format!("cannot listen on {} (--listen)", args.listen))?;
    let listener = TcpListener::from_std(listener)?;
    info!(
        version = env!("CARGO_PKG_VERSION"),
        listen = %listener.local_addr()?,
        "webhook started"
    );

    let terminated = async {
        terminate.recv().await;
        sleep(args.shutdown_delay).await;
    };
    tokio::select! {
        never = webhook::serve(listener, tls, definition) => match never {},
        () = terminated => Ok(()),
    }
}

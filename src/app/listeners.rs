//! Where a proxy's clients connect, and with what TLS.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use clap::Args;

use super::output::Usage;
use crate::net::{Address, Listener};
use crate::pools::key_pair;
use crate::security::{ClientCheck, TlsServer, keep_fresh};

#[derive(Args)]
pub struct ListenArgs {
    /// Where clients connect: HOST:PORT or unix:PATH, with localhost for 127.0.0.1 and ::1; repeat or separate with commas
    #[arg(
        long,
        value_name = "ADDRESS",
        value_delimiter = ',',
        default_value = "localhost:11211"
    )]
    listen: Vec<Address>,
    /// Where clients connect with TLS, besides --listen
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',')]
    tls_listen: Vec<Address>,
    /// The certificate for --tls-listen, in PEM form
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// On --tls-listen, admit only clients with a certificate from a CA in this file
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
}

impl ListenArgs {
    fn tls(&self) -> Result<Option<TlsServer>, Usage> {
        let check = self
            .tls_client_ca
            .clone()
            .map_or(ClientCheck::Any, ClientCheck::SignedBy);
        match (
            key_pair("tls", &self.tls_cert, &self.tls_key)?,
            self.tls_listen.is_empty(),
        ) {
            (Some(own), false) => TlsServer::open(&own, check).map(Some).map_err(Usage::new),
            (None, true) if self.tls_client_ca.is_none() => Ok(None),
            _ => Err(Usage::new(
                "TLS for clients needs --tls-listen, --tls-cert and --tls-key; --listen stays plain text",
            )),
        }
    }

    pub fn bind(&self) -> anyhow::Result<Vec<(Listener, Option<Arc<TlsServer>>)>> {
        let mut listeners = Vec::new();
        let tls = self.tls()?.map(Arc::new);
        if let Some(tls) = tls.clone() {
            tokio::spawn(keep_fresh(move || _ = tls.config()));
        }
        for (flag, addresses, tls) in [
            ("listen", &self.listen, None),
            ("tls-listen", &self.tls_listen, tls),
        ] {
            for address in addresses {
                let bound = Listener::bind(address, addresses)
                    .with_context(|| format!("cannot listen on {address} (--{flag})"))?;
                listeners.extend(bound.into_iter().map(|listener| (listener, tls.clone())));
            }
        }
        Ok(listeners)
    }
}

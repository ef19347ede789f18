//! Where a proxy's clients connect, and with what TLS.

use std::fs::{self, Permissions};
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use clap::Args;

use super::output::UsageError;
use super::parsers;
use crate::net::{Address, Listener};
use crate::pools::key_pair;
use crate::security::{ClientCheck, TlsServer, keep_fresh};

#[derive(Args)]
pub struct ListenArgs {
    /// Where clients connect: HOST:PORT or unix:PATH, with localhost for 127.0.0.1 and ::1; repeat
    /// or separate with commas
    #[arg(
        long,
        value_name = "ADDRESS",
        value_delimiter = ',',
        default_value = "localhost:11211"
    )]
    listen: Vec<Address>,
    /// The permissions of a Unix socket, in octal; 666 admits every user [default: by the umask]
    #[arg(long, value_name = "MODE", value_parser = parsers::file_mode)]
    socket_mode: Option<u32>,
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
    /// Reads the certificate for `--tls-listen`, if that is given.
    pub fn tls(&self) -> Result<Option<Arc<TlsServer>>, UsageError> {
        let own = key_pair("tls", &self.tls_cert, &self.tls_key)?;
        let has_address = !self.tls_listen.is_empty();
        if own.is_none() && !has_address && self.tls_client_ca.is_none() {
            return Ok(None);
        }

        let own = match own {
            Some(own) if has_address => own,
            _ => {
                return Err(UsageError::new(
                    "TLS for clients needs --tls-listen, --tls-cert and --tls-key; --listen stays \
                     plain text",
                ));
            }
        };
        let check = match &self.tls_client_ca {
            Some(ca) => ClientCheck::SignedBy(ca.clone()),
            None => ClientCheck::Any,
        };
        let server = TlsServer::open(&own, check).map_err(UsageError::new)?;
        Ok(Some(Arc::new(server)))
    }

    /// Binds all the addresses. Each listener comes with its TLS, if it has any.
    pub fn bind(
        &self,
        tls: Option<Arc<TlsServer>>,
    ) -> anyhow::Result<Vec<(Listener, Option<Arc<TlsServer>>)>> {
        if let Some(tls) = tls.clone() {
            // Asking for the config reads the files again if they have changed.
            tokio::spawn(keep_fresh(move || {
                tls.config();
            }));
        }

        let mut listeners = Vec::new();
        for listener in bind_all("--listen", &self.listen)? {
            listeners.push((listener, None));
        }
        for listener in bind_all("--tls-listen", &self.tls_listen)? {
            listeners.push((listener, tls.clone()));
        }

        for (listener, _) in &listeners {
            if let (Listener::Unix(_, path), Some(mode)) = (listener, self.socket_mode) {
                fs::set_permissions(path, Permissions::from_mode(mode))
                    .with_context(|| format!("cannot set --socket-mode on {}", path.display()))?;
            }
        }
        Ok(listeners)
    }

    /// The ports of `--listen` that take connections to 127.0.0.1.
    pub fn loopback_ports(&self) -> Vec<u16> {
        let mut ports = Vec::new();
        for address in &self.listen {
            if let Address::Tcp(address) = address {
                let address = address.first();
                if address.ip() == Ipv4Addr::LOCALHOST || address.ip().is_unspecified() {
                    ports.push(address.port());
                }
            }
        }
        ports
    }
}

fn bind_all(flag: &str, addresses: &[Address]) -> anyhow::Result<Vec<Listener>> {
    let mut listeners = Vec::new();
    for address in addresses {
        let bound = Listener::bind(address, addresses)
            .with_context(|| format!("cannot listen on {address} ({flag})"))?;
        listeners.extend(bound);
    }
    Ok(listeners)
}

/// The bound addresses, for the log.
pub fn describe(listeners: &[(Listener, Option<Arc<TlsServer>>)]) -> anyhow::Result<String> {
    let mut addresses = Vec::new();
    for (listener, tls) in listeners {
        let scheme = if tls.is_some() { "tls:" } else { "" };
        addresses.push(format!("{scheme}{}", listener.address()?));
    }
    Ok(addresses.join(","))
}

//! The flags that tell a command where a running proxy is, and the connections to it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;

use super::output::UsageError;
use crate::admin::{self, FiguresByAddress, RingReport};
use crate::net::{Address, Connection, TcpAddress};
use crate::security::{LoginExchange, UserFile, Users};

/// Where a command finds a running proxy's data port. In the sidecar, the proxy's own variable
/// says.
#[derive(Args)]
pub struct ProxyAddress {
    /// The proxy's address
    #[arg(
        long,
        value_name = "ADDRESS",
        value_delimiter = ',',
        default_value = "localhost:11211"
    )]
    listen: Vec<Address>,
    /// A file of user:password lines, for a proxy that wants a password
    #[arg(long, value_name = "FILE")]
    auth_file: Option<PathBuf>,
}

impl ProxyAddress {
    /// A proxy may listen on several addresses. The commands use the first.
    pub fn address(&self) -> Result<&Address, UsageError> {
        self.listen
            .first()
            .ok_or_else(|| UsageError::new("--listen needs an address"))
    }

    pub fn users(&self) -> Result<Option<Arc<Users>>, UsageError> {
        let Some(path) = &self.auth_file else {
            return Ok(None);
        };
        let file = UserFile::open(path).map_err(UsageError::new)?;
        Ok(Some(file.get()))
    }

    /// Connects to the proxy, and logs in if there is a password.
    pub async fn connect(&self, timeout: Duration) -> anyhow::Result<Connection> {
        let address = self.address()?;
        let connection = match address {
            Address::Tcp(address) => address
                .connect(timeout)
                .await
                .map(|stream| Connection::new(stream, timeout)),
            Address::Unix(path) => UnixStream::connect(path)
                .await
                .map(|stream| Connection::new(stream, timeout)),
        };
        let mut connection = connection.with_context(|| {
            format!("cannot connect to {address}: is a proxy running, and is --listen right?")
        })?;

        if let Some(users) = self.users()? {
            connection
                .log_in(LoginExchange::new(users))
                .await
                .with_context(|| format!("cannot log in to {address}"))?;
        }
        Ok(connection)
    }
}

/// Where a command finds the admin port of a proxy or a keeper.
#[derive(Args)]
pub struct AdminAddress {
    /// The admin port of a proxy or a keeper
    #[arg(long, value_name = "ADDRESS", default_value = "localhost:11290")]
    admin: TcpAddress,
}

impl AdminAddress {
    pub async fn report(&self) -> anyhow::Result<RingReport> {
        self.get("ring").await
    }

    pub async fn member_figures(&self) -> anyhow::Result<FiguresByAddress> {
        self.get("members").await
    }

    async fn get<T: DeserializeOwned>(&self, route: &str) -> anyhow::Result<T> {
        let address = self.admin;
        let context = || {
            let question = "is a proxy running, and is --admin right?";
            format!("cannot read the {route} from {address}: {question}")
        };

        let body = admin::get(address, &format!("/{route}"))
            .await
            .with_context(context)?;
        serde_json::from_slice(&body).with_context(context)
    }
}

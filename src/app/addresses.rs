//! The flags that tell a command where a running proxy is, and the connections to it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;

use super::output::UsageError;
use crate::admin::{self, Activity, FiguresByAddress, LineStream, Refusal, RingReport};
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
#[derive(Args, Clone, Copy)]
pub struct AdminAddress {
    /// The admin port of a proxy or a keeper
    #[arg(long, value_name = "ADDRESS", default_value = "localhost:11290")]
    admin: TcpAddress,
}

impl AdminAddress {
    pub async fn report(&self) -> anyhow::Result<RingReport> {
        self.get("/ring").await
    }

    pub async fn member_figures(&self) -> anyhow::Result<FiguresByAddress> {
        self.get("/members").await
    }

    /// `None` from a keeper, and from a proxy of an earlier release.
    pub async fn activity(&self) -> anyhow::Result<Option<Activity>> {
        match self.get("/activity").await {
            Ok(activity) => Ok(Some(activity)),
            Err(error) if error.downcast_ref().is_some_and(Refusal::is_not_found) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        let read = async {
            Ok(serde_json::from_slice(
                &admin::get(self.admin, path).await?,
            )?)
        };
        read.await.map_err(|error| self.explain(error, path))
    }

    pub async fn lines(&self, path: &str) -> anyhow::Result<LineStream> {
        let stream = LineStream::open(self.admin, path).await;
        stream.map_err(|error| self.explain(error, path))
    }

    fn explain(&self, error: anyhow::Error, path: &str) -> anyhow::Error {
        let route = path[1..].split('?').next().unwrap_or_default();
        let question = match error.downcast_ref::<Refusal>() {
            Some(refusal) if refusal.is_not_found() => {
                ": is --admin that of a proxy, and of this release?"
            }
            Some(_) => "",
            None => ": is a proxy running, and is --admin right?",
        };
        error.context(format!(
            "cannot read the {route} from {}{question}",
            self.admin
        ))
    }
}

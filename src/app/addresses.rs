//! The flags that tell a command where a running proxy is, and the connections to it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;

use super::output::Usage;
use crate::admin::{self, MemberFigures, RingReport};
use crate::net::{Address, Connection, TcpAddress};
use crate::security::{Login, UserFile, Users};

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
    pub fn address(&self) -> Result<&Address, Usage> {
        self.listen
            .first()
            .ok_or_else(|| Usage::new("--listen needs an address"))
    }

    pub fn users(&self) -> Result<Option<Arc<Users>>, Usage> {
        Ok(self
            .auth_file
            .as_deref()
            .map(UserFile::open)
            .transpose()
            .map_err(Usage::new)?
            .map(|file| file.get()))
    }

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
                .log_in(Login::new(users))
                .await
                .with_context(|| format!("cannot log in to {address}"))?;
        }
        Ok(connection)
    }
}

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

    pub async fn member_figures(&self) -> anyhow::Result<MemberFigures> {
        self.get("members").await
    }

    async fn get<T: DeserializeOwned>(&self, what: &str) -> anyhow::Result<T> {
        let address = self.admin;
        let answer = async {
            anyhow::Ok(serde_json::from_slice(
                &admin::get(address, &format!("/{what}")).await?,
            )?)
        };
        let question = "is a proxy running, and is --admin right?";
        answer
            .await
            .with_context(|| format!("cannot read the {what} from {address}: {question}"))
    }
}

//! `memring check`. It uses the `memcache` crate, so that the proxy is tested by a client that shares no code with it.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use memcache::ConnectionManager;
use tokio::time::{Instant, sleep};

use super::addresses::{AdminAddress, ProxyAddress};
use super::output::print;
use super::parsers;
use crate::admin::{PoolReport, RingReport};
use crate::membership::Identity;
use crate::net::{Address, TcpAddress};
use crate::security::Users;

const IO_TIMEOUT: Duration = Duration::from_secs(2);
const TTL_SECONDS: u32 = 60;

#[derive(Args)]
pub struct CheckArgs {
    /// Keep trying for this long
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parsers::duration)]
    wait: Duration,
    /// Fail unless keepers decide the default pool's ring
    #[arg(long)]
    require_keepers: bool,
    #[command(flatten)]
    proxy: ProxyAddress,
    #[command(flatten)]
    admin: AdminAddress,
}

fn connect(address: &Address, users: Option<&Users>) -> anyhow::Result<memcache::Client> {
    let url = match address {
        Address::Tcp(address) => format!("memcache://{address}?protocol=ascii"),
        Address::Unix(path) => format!(
            "memcache://{}?protocol=ascii",
            std::path::absolute(path)?.display()
        ),
    };
    let manager = ConnectionManager::new(url.parse()?);
    // The pool's own test of a connection would fail before the password is given.
    let pool = memcache::Pool::builder()
        .max_size(1)
        .test_on_check_out(false)
        .connection_timeout(IO_TIMEOUT)
        .build(manager);
    let client =
        memcache::Client::with_pool(pool.with_context(|| format!("cannot connect to {address}"))?)?;
    client
        .set_read_timeout(Some(IO_TIMEOUT))
        .and(client.set_write_timeout(Some(IO_TIMEOUT)))?;
    if let Some(users) = users.filter(|_| client.version().is_err()) {
        ensure!(
            users
                .tokens()
                .any(|token| client.set("auth", token, 0).is_ok()),
            "{address} refused every password in the auth file"
        );
    }
    Ok(client)
}

/// Keys that go to the pool at `index`.
fn keys(report: &RingReport, index: usize) -> impl Iterator<Item = String> {
    let prefixes = report.prefixes();
    let run = fastrand::u32(..);
    let first = report.first_replica(index);
    let prefix = report.pools()[index]
        .prefixes
        .iter()
        .min_by_key(|prefix| prefix.len())
        .map_or("", String::as_str);
    // Another pool may have a longer prefix that some of these start with.
    let keys = (0..1_000_000).map(move |number| {
        format!(
            "{prefix}{}memring-check:{run}:{number}",
            ["", "_", "0"][number % 3]
        )
    });
    keys.filter(move |key| prefixes.find(key.as_bytes()) == Some(first))
}

fn round_trip(
    proxy: &memcache::Client,
    key: &str,
    pool: &PoolReport,
    member: &Identity,
) -> anyhow::Result<()> {
    let cause = pool
        .members
        .iter()
        .find(|row| row.member.identity == *member)
        .and_then(|row| row.cause.as_deref());
    proxy
        .set(key, key, TTL_SECONDS)
        .with_context(|| cause.unwrap_or("the write failed").to_owned())?;
    ensure!(
        proxy.get::<String>(key)?.as_deref() == Some(key),
        "the value did not come back"
    );
    // Only the proxy has the credentials of a protected pool.
    if !pool.tls && !pool.password {
        let direct = connect(&Address::Tcp(TcpAddress::Socket(member.address)), None)?;
        ensure!(
            direct.get::<String>(key)?.is_some(),
            "the value is not on this member"
        );
    }
    ensure!(
        proxy.delete(key)? && proxy.get::<String>(key)?.is_none(),
        "the value was not deleted"
    );
    Ok(())
}

/// A line for each member, and whether all passed.
async fn attempt(args: &CheckArgs) -> anyhow::Result<(String, bool)> {
    let report = args.admin.report().await?;
    let why = |pool: &PoolReport| {
        format!(
            "the ring has no members: {}",
            pool.discovery
                .error
                .as_deref()
                .unwrap_or("no cache pod is ready")
        )
    };
    ensure!(
        report.has_named_pools() || !report.default.members.is_empty(),
        why(&report.default)
    );
    ensure!(
        report.default.keepers || !args.require_keepers,
        "the members have no keepers"
    );
    let users = args.proxy.users()?;
    let proxy = match args.proxy.address()? {
        Address::Tcp(address) => {
            let reached = address
                .connect(IO_TIMEOUT)
                .await
                .with_context(|| format!("cannot connect to {address}"))?;
            connect(
                &Address::Tcp(TcpAddress::Socket(reached.peer_addr()?)),
                users.as_deref(),
            )?
        }
        unix => connect(unix, users.as_deref())?,
    };
    let mut results = Vec::new();
    for (index, pool) in report.pools().iter().enumerate() {
        let Some(ring) = pool.ring() else {
            results.push((format!("pool {}", pool.pool), Err(anyhow!(why(pool)))));
            continue;
        };
        for member in ring.roster().identities() {
            let key = keys(&report, index)
                .find(|key| ring.owner_identity(key.as_bytes()) == Some(member));
            let result = key
                .context("it owns no keys")
                .and_then(|key| round_trip(&proxy, &key, pool, member));
            let place = if report.has_named_pools() {
                format!(" in pool {}", pool.pool)
            } else {
                String::new()
            };
            let zone = pool.replica.as_ref().map_or(String::new(), |replica| {
                format!(" in zone {}", replica.zone)
            });
            results.push((format!("{member}{zone}{place}"), result));
        }
    }
    let lines = results.iter().map(|(member, result)| match result {
        Ok(()) => format!("ok      {member}\n"),
        Err(error) => format!("FAILED  {member}: {error:#}\n"),
    });
    Ok((
        lines.collect(),
        results.iter().all(|(_, result)| result.is_ok()),
    ))
}

pub async fn run(args: CheckArgs) -> anyhow::Result<bool> {
    let deadline = Instant::now() + args.wait;
    loop {
        let result = attempt(&args).await;
        if matches!(result, Ok((_, true))) || Instant::now() >= deadline {
            let (lines, passed) = result?;
            return print(lines).map(|()| passed);
        }
        sleep(Duration::from_millis(500)).await;
    }
}

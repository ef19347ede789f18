//! `memring check`: a round trip to every member. The command uses the `memcache` crate, so that
//! the proxy is tested by a client that shares no code with it.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use memcache::ConnectionManager;
use tokio::time::{Instant, sleep};

use super::addresses::{AdminAddress, ProxyAddress};
use super::output::print;
use super::overview::Inspection;
use super::parsers;
use crate::admin::problems::ProblemKind;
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
    /// Fail unless keepers decide the default pool's ring, and all of them are alive
    #[arg(long)]
    require_keepers: bool,
    #[command(flatten)]
    proxy: ProxyAddress,
    #[command(flatten)]
    admin: AdminAddress,
}

/// The result for one member, or for a pool that has none.
struct Finding {
    subject: String,
    result: anyhow::Result<()>,
}

impl Finding {
    fn line(&self) -> String {
        let subject = &self.subject;
        match &self.result {
            Ok(()) => format!("ok      {subject}\n"),
            Err(error) => format!("FAILED  {subject}: {error:#}\n"),
        }
    }
}

fn have_all_passed(findings: &[Finding]) -> bool {
    findings.iter().all(|finding| finding.result.is_ok())
}

fn connect(address: &Address, users: Option<&Users>) -> anyhow::Result<memcache::Client> {
    let host = match address {
        Address::Tcp(address) => address.to_string(),
        Address::Unix(path) => std::path::absolute(path)?.display().to_string(),
    };
    let url = format!("memcache://{host}?protocol=ascii");

    // The pool's own test of a connection would fail before the password is given.
    let pool = memcache::Pool::builder()
        .max_size(1)
        .test_on_check_out(false)
        .connection_timeout(IO_TIMEOUT)
        .build(ConnectionManager::new(url.parse()?))
        .with_context(|| format!("cannot connect to {address}"))?;
    let client = memcache::Client::with_pool(pool)?;
    client.set_read_timeout(Some(IO_TIMEOUT))?;
    client.set_write_timeout(Some(IO_TIMEOUT))?;

    // A password has the form of a `set`, so it is sent only once a command has been refused.
    if let Some(users) = users
        && client.version().is_err()
    {
        let is_admitted = users
            .tokens()
            .any(|token| client.set("auth", token, 0).is_ok());
        ensure!(
            is_admitted,
            "{address} refused every password in the auth file"
        );
    }
    Ok(client)
}

async fn connect_to_proxy(proxy: &ProxyAddress) -> anyhow::Result<memcache::Client> {
    let users = proxy.users()?;
    let address = proxy.address()?;
    let Address::Tcp(tcp) = address else {
        return connect(address, users.as_deref());
    };

    // `localhost` stands for two addresses. The `memcache` crate is given the one that answers.
    let stream = tcp
        .connect(IO_TIMEOUT)
        .await
        .with_context(|| format!("cannot connect to {tcp}"))?;
    let reached = Address::Tcp(TcpAddress::Socket(stream.peer_addr()?));
    connect(&reached, users.as_deref())
}

/// Makes up keys that go to the pool at `index`.
fn keys(report: &RingReport, index: usize) -> impl Iterator<Item = String> {
    let own_prefixes = &report.pools()[index].prefixes;
    let shortest = own_prefixes.iter().min_by_key(|prefix| prefix.len());
    let prefix = shortest.cloned().unwrap_or_default();
    let run = fastrand::u32(..);

    // Another pool may have a longer prefix, so the keys vary in what follows this one.
    let keys = (0..1_000_000).map(move |number| {
        let filler = ["", "_", "0"][number % 3];
        format!("{prefix}{filler}memring-check:{run}:{number}")
    });

    let prefixes = report.prefixes();
    let first = report.first_replica(index);
    keys.filter(move |key| prefixes.find(key.as_bytes()) == Some(first))
}

/// Writes, reads and deletes `key`, which `member` owns.
fn round_trip(
    proxy: &memcache::Client,
    key: &str,
    pool: &PoolReport,
    member: &Identity,
) -> anyhow::Result<()> {
    let report = pool.member(member);
    ensure!(
        !report.is_some_and(|report| report.several_servers),
        "its address leads to several memcached, as that of a Service does unless it is headless"
    );
    let down_cause = report.and_then(|report| report.cause.clone());
    proxy
        .set(key, key, TTL_SECONDS)
        .context(down_cause.unwrap_or("the write failed".into()))?;

    let value = proxy.get::<String>(key)?;
    ensure!(value.as_deref() == Some(key), "the value did not come back");

    // Only the proxy has the credentials of a protected pool.
    if !pool.is_protected() {
        let direct = connect(&Address::Tcp(TcpAddress::Socket(member.address)), None)?;
        let value = direct.get::<String>(key)?;
        ensure!(value.is_some(), "the value is not on this member");
    }

    let is_deleted = proxy.delete(key)? && proxy.get::<String>(key)?.is_none();
    ensure!(is_deleted, "the value was not deleted");
    Ok(())
}

fn no_members(pool: &PoolReport) -> anyhow::Error {
    let cause = pool.discovery.error.as_deref();
    let cause = cause.unwrap_or("no cache pod is ready");
    anyhow!("the ring has no members: {cause}")
}

/// Names a member, with its zone and its pool where there are several.
fn describe(report: &RingReport, pool: &PoolReport, member: &Identity) -> String {
    let mut text = member.to_string();
    if let Some(replica) = &pool.replica {
        text += &format!(" in zone {}", replica.zone);
    }
    if report.has_named_pools() {
        text += &format!(" in pool {}", pool.pool);
    }
    text
}

/// Tries each member once.
async fn attempt(args: &CheckArgs) -> anyhow::Result<Vec<Finding>> {
    let overview = Inspection::new(args.admin).overview().await?;
    let report = overview.report;
    if !report.has_named_pools() && report.default.members.is_empty() {
        return Err(no_members(&report.default));
    }
    if args.require_keepers {
        ensure!(report.default.keepers, "the members have no keepers");
    }
    let proxy = connect_to_proxy(&args.proxy).await?;

    let mut findings = Vec::new();
    for problem in overview.problems {
        let is_of_keepers = matches!(
            problem.known_kind(),
            Some(ProblemKind::NoKeepers | ProblemKind::KeeperDown)
        );
        if args.require_keepers && is_of_keepers {
            findings.push(Finding {
                subject: problem.subject,
                result: Err(anyhow!(problem.summary)),
            });
        }
    }
    for (index, pool) in report.pools().iter().enumerate() {
        let Some(ring) = pool.ring() else {
            findings.push(Finding {
                subject: format!("pool {}", pool.pool),
                result: Err(no_members(pool)),
            });
            continue;
        };

        for member in ring.roster().identities() {
            let is_owned = |key: &String| ring.owner_identity(key.as_bytes()) == Some(member);
            let result = match keys(&report, index).find(is_owned) {
                Some(key) => round_trip(&proxy, &key, pool, member),
                None => Err(anyhow!("it owns no keys")),
            };
            findings.push(Finding {
                subject: describe(&report, pool, member),
                result,
            });
        }
    }
    Ok(findings)
}

/// Tries until all members pass or the time is up, and prints the last attempt. Returns whether all
/// passed.
pub async fn run(args: CheckArgs) -> anyhow::Result<bool> {
    let deadline = Instant::now() + args.wait;
    loop {
        let findings = attempt(&args).await;
        let has_passed = findings.as_deref().is_ok_and(have_all_passed);
        if has_passed || Instant::now() >= deadline {
            let lines: String = findings?.iter().map(Finding::line).collect();
            print(lines)?;
            return Ok(has_passed);
        }
        sleep(Duration::from_millis(500)).await;
    }
}

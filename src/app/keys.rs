//! `memring get`, `set`, `delete` and `locate`: the commands for one key.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use serde_json::json;

use super::addresses::{AdminAddress, ProxyAddress};
use super::output::{UsageError, insert_bytes, print, print_json};
use crate::admin::{PoolReport, RingReport};
use crate::client::command::{self, Mode, check_key};
use crate::client::{Error, Value};
use crate::engine::{CallReply, MetaCall};
use crate::membership::Identity;

const PROXY_TIMEOUT: Duration = Duration::from_secs(10);
/// No memcached takes a larger value.
const MAX_INPUT_SIZE: u64 = 1 << 30;

#[derive(Args)]
struct KeyArgs {
    /// The key
    key: OsString,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl KeyArgs {
    fn key(&self) -> Result<&[u8], UsageError> {
        check_key(self.key.as_bytes()).map_err(UsageError::new)
    }

    /// The key as text, for JSON.
    fn name(&self) -> String {
        self.key.to_string_lossy().into()
    }

    /// Prints how the command went, and returns `success`. The JSON has `word` as a field. Plain
    /// text is `word`, or else `otherwise` on standard error.
    fn conclude(&self, word: &str, success: bool, otherwise: &str) -> anyhow::Result<bool> {
        if self.json {
            print_json(&json!({"key": self.name(), word: success}))?;
        } else if success {
            print(format!("{word}\n"))?;
        } else {
            eprintln!("{otherwise}");
        }
        Ok(success)
    }
}

#[derive(Args)]
pub struct GetArgs {
    #[command(flatten)]
    key: KeyArgs,
    #[command(flatten)]
    proxy: ProxyAddress,
}

#[derive(Args)]
pub struct SetArgs {
    #[command(flatten)]
    target: GetArgs,
    /// The value [default: standard input]
    value: Option<OsString>,
    /// Seconds until it expires; 0 for never
    #[arg(long, value_name = "SECONDS", default_value = "0")]
    ttl: u32,
    /// The number that clients store beside a value
    #[arg(long, default_value = "0")]
    flags: u32,
}

#[derive(Args)]
pub struct LocateArgs {
    #[command(flatten)]
    key: KeyArgs,
    #[command(flatten)]
    admin: AdminAddress,
}

async fn send(proxy: &ProxyAddress, call: MetaCall) -> anyhow::Result<CallReply> {
    let mut connection = proxy.connect(PROXY_TIMEOUT).await?;
    let reply = connection
        .push(&call.line, call.value.as_deref())
        .reply(call.line.query().expect)
        .await;
    Ok(CallReply::new(&reply.map_err(Error::Io)?, 0))
}

pub async fn get(GetArgs { key, proxy }: GetArgs) -> anyhow::Result<bool> {
    let reply = send(&proxy, command::get(key.key()?)?).await?;
    let Some(item) = command::item(reply)? else {
        return key.conclude("found", false, "not found");
    };

    if key.json {
        let mut json = json!({
            "key": key.name(),
            "found": true,
            "flags": item.flags,
            "ttl": item.ttl.map(|ttl| ttl.as_secs()),
        });
        insert_bytes(&mut json, "value", &item.data);
        print_json(&json)?;
    } else {
        // A pipe gets the value and nothing else.
        let mut output = item.data;
        if io::stdout().is_terminal() {
            output.push(b'\n');
        }
        print(output)?;
    }
    Ok(true)
}

fn read_standard_input() -> io::Result<Vec<u8>> {
    let mut data = Vec::new();
    io::stdin().take(MAX_INPUT_SIZE).read_to_end(&mut data)?;
    Ok(data)
}

pub async fn set(args: SetArgs) -> anyhow::Result<bool> {
    let GetArgs { key, proxy } = args.target;
    let name = key.key()?;
    let data = match args.value {
        Some(value) => value.into_vec(),
        None => read_standard_input().context("cannot read the value")?,
    };

    let ttl = Duration::from_secs(args.ttl.into());
    let value = Value::new(&data).flags(args.flags).ttl(ttl);
    let reply = send(&proxy, command::store(Mode::Set, name, value)?).await?;
    let outcome = command::outcome(reply)?;
    key.conclude("stored", outcome.is_stored(), "not stored")
}

pub async fn delete(GetArgs { key, proxy }: GetArgs) -> anyhow::Result<bool> {
    let reply = send(&proxy, command::delete(key.key()?)?).await?;
    key.conclude("deleted", command::was_present(reply)?, "not found")
}

/// Prints the key's owner. A replicated key has a line for each replica.
pub async fn locate(LocateArgs { key, admin }: LocateArgs) -> anyhow::Result<bool> {
    let name = key.key()?;
    let report = admin.report().await?;
    let Some(index) = report.prefixes().find(name) else {
        return key.conclude("found", false, "no pool has this key's prefix");
    };

    let pool_name = &report.pools()[index].pool;
    let mut is_found = false;
    for pool in report.pools().iter().filter(|pool| pool.pool == *pool_name) {
        if let Some(ring) = pool.ring()
            && let Some(owner) = ring.owner_identity(name)
        {
            if key.json {
                print_json(&owner_json(&key, pool, owner))?;
            } else {
                print(owner_line(&report, pool, owner))?;
            }
            is_found = true;
        }
    }

    if !is_found {
        return key.conclude("found", false, "the ring has no members");
    }
    Ok(true)
}

fn owner_json(key: &KeyArgs, pool: &PoolReport, owner: &Identity) -> serde_json::Value {
    let mut json = json!({
        "key": key.name(),
        "member": owner.name,
        "address": owner.address,
        "pool": pool.pool,
    });
    if let Some(replica) = &pool.replica {
        json["zone"] = json!(replica.zone);
    }
    json
}

fn owner_line(report: &RingReport, pool: &PoolReport, owner: &Identity) -> String {
    let mut words = vec![owner.name.clone(), owner.address.to_string()];
    if report.has_named_pools() {
        words.push(pool.pool.clone());
    }
    if let Some(replica) = &pool.replica {
        words.push(replica.zone.clone());
    }
    words.join(" ") + "\n"
}

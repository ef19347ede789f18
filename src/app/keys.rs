//! `memring get`, `set`, `delete` and `locate`.

use std::ffi::OsString;
use std::io::{IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use anyhow::Context;
use base64::Engine;
use clap::Args;
use serde_json::json;

use super::addresses::{AdminAddress, ProxyAddress};
use super::output::{Usage, print, print_json};
use crate::client::command::{self, Mode, check_key};
use crate::client::{Error, Value};
use crate::engine::{CallReply, MetaCall};
use crate::protocol::Expect;

const PROXY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
struct KeyArgs {
    /// The key
    key: OsString,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl KeyArgs {
    fn key(&self) -> Result<&[u8], Usage> {
        check_key(self.key.as_bytes()).map_err(|error| Usage::new(error.to_string()))
    }

    fn name(&self) -> String {
        self.key.to_string_lossy().into()
    }

    /// Prints `field` and the key as JSON, or else one of two words.
    fn conclude(&self, field: &str, success: bool, otherwise: &str) -> anyhow::Result<bool> {
        match (self.json, success) {
            (true, _) => print_json(&json!({"key": self.name(), field: success}))?,
            (false, true) => print(format!("{field}\n"))?,
            (false, false) => eprintln!("{otherwise}"),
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
        .reply(Expect::Meta(call.verb))
        .await;
    Ok(CallReply::new(&reply.map_err(Error::Io)?, 0))
}

pub async fn get(GetArgs { key, proxy }: GetArgs) -> anyhow::Result<bool> {
    let reply = send(&proxy, command::get(key.key()?)?).await?;
    let Some(item) = command::item(reply)? else {
        return key.conclude("found", false, "not found");
    };
    if key.json {
        let mut json = json!({"key": key.name(), "found": true, "flags": item.flags, "ttl": item.ttl.map(|ttl| ttl.as_secs())});
        match str::from_utf8(&item.data) {
            Ok(text) => json["value"] = text.into(),
            Err(_) => {
                json["value_base64"] = base64::engine::general_purpose::STANDARD
                    .encode(&item.data)
                    .into()
            }
        }
        print_json(&json)?;
    } else {
        // A pipe gets the value and nothing else.
        print(
            [
                &item.data[..],
                if std::io::stdout().is_terminal() {
                    b"\n"
                } else {
                    b""
                },
            ]
            .concat(),
        )?;
    }
    Ok(true)
}

pub async fn set(
    SetArgs {
        target: GetArgs { key, proxy },
        value,
        ttl,
        flags,
    }: SetArgs,
) -> anyhow::Result<bool> {
    let name = key.key()?;
    let mut data = Vec::new();
    match value {
        Some(value) => data = value.into_vec(),
        None => {
            _ = std::io::stdin()
                .take(1 << 30)
                .read_to_end(&mut data)
                .context("cannot read the value")?
        }
    }
    let value = Value::new(&data)
        .flags(flags)
        .ttl(Duration::from_secs(ttl.into()));
    let outcome = command::outcome(send(&proxy, command::store(Mode::Set, name, value)?).await?)?;
    key.conclude("stored", outcome.is_stored(), "not stored")
}

pub async fn delete(GetArgs { key, proxy }: GetArgs) -> anyhow::Result<bool> {
    let reply = send(&proxy, command::delete(key.key()?)?).await?;
    key.conclude("deleted", command::was_present(reply)?, "not found")
}

pub async fn locate(LocateArgs { key, admin }: LocateArgs) -> anyhow::Result<bool> {
    let name = key.key()?;
    let report = admin.report().await?;
    let Some(first) = report
        .prefixes()
        .find(name)
        .map(|index| &report.pools()[index])
    else {
        return key.conclude("found", false, "no pool has this key's prefix");
    };
    // A replicated key has a line for each replica.
    let mut is_found = false;
    for pool in report.pools().iter().filter(|pool| pool.pool == first.pool) {
        let Some(owner) = pool
            .ring()
            .and_then(|ring| ring.owner_identity(name).cloned())
        else {
            continue;
        };
        let zone = pool.replica.as_ref().map(|replica| &replica.zone);
        if key.json {
            let mut json = json!({"key": key.name(), "member": owner.name, "address": owner.address, "pool": pool.pool});
            zone.into_iter()
                .for_each(|zone| json["zone"] = zone.as_str().into());
            print_json(&json)?;
        } else {
            let places = report
                .has_named_pools()
                .then_some(&pool.pool)
                .into_iter()
                .chain(zone);
            print(format!(
                "{} {}{}\n",
                owner.name,
                owner.address,
                String::from_iter(places.map(|it| format!(" {it}")))
            ))?;
        }
        is_found = true;
    }
    if is_found {
        Ok(true)
    } else {
        key.conclude("found", false, "the ring has no members")
    }
}

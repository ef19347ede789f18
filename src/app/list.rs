//! `memring keys`: lists the keys of the whole cache.

use std::ffi::OsString;
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::Args;
use serde_json::json;

use super::addresses::ProxyAddress;
use super::output::insert_bytes;
use crate::net::crawler::DumpEntry;

/// The time-out is long because the proxy is silent while it reads a member's dump.
const TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Args)]
pub struct KeysArgs {
    /// Only keys that start with this
    #[arg(long)]
    prefix: Option<OsString>,
    /// Print JSON, one line for each key
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    proxy: ProxyAddress,
}

/// The key as one line of text. A key may hold a newline, or a terminal's escape codes.
fn printable(key: &[u8]) -> String {
    let needs_escape = |c: char| c.is_control() || c == '\\';
    match str::from_utf8(key) {
        Ok(text) if !text.contains(needs_escape) => text.into(),
        _ => key.escape_ascii().to_string(),
    }
}

fn as_json(entry: &DumpEntry) -> serde_json::Value {
    let expires = entry.number(b"exp=");
    let mut object = json!({
        "expires": if expires > 0 { Some(expires) } else { None },
        "last_used": entry.number(b"la="),
        "size": entry.number(b"size="),
    });
    insert_bytes(&mut object, "key", entry.key);
    object
}

/// Prints the keys, and returns whether there were any.
pub async fn run(args: KeysArgs) -> anyhow::Result<bool> {
    let mut connection = args.proxy.connect(TIMEOUT).await?;
    connection.push("lru_crawler metadump hash", None);

    let prefix = args.prefix.unwrap_or_default();
    let mut out = BufWriter::new(std::io::stdout().lock());
    let mut key = Vec::new();
    let mut is_any_found = false;
    loop {
        let line = connection
            .line()
            .await
            .context("the listing was cut short")?;
        if line == b"END" {
            out.flush()?;
            return Ok(is_any_found);
        }

        let Some(entry) = DumpEntry::parse(line, &mut key) else {
            bail!("the proxy answered {}", line.escape_ascii());
        };
        if !entry.key.starts_with(prefix.as_bytes()) {
            continue;
        }

        is_any_found = true;
        let text = if args.json {
            as_json(&entry).to_string()
        } else {
            printable(entry.key)
        };
        writeln!(out, "{text}")?;
    }
}

//! `memring keys`.

use std::ffi::OsString;
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::{Context, bail};
use base64::Engine;
use clap::Args;
use serde_json::json;

use super::addresses::ProxyAddress;
use crate::net::crawler::Entry;

/// The proxy is silent while it reads a member's dump.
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

fn describe(entry: &Entry, json: bool) -> String {
    let text = str::from_utf8(entry.key).ok();
    if !json {
        // A key may hold a newline, or a terminal's escape codes.
        let plain = text.filter(|text| !text.contains(|c: char| c.is_control() || c == '\\'));
        return plain.map_or_else(|| entry.key.escape_ascii().to_string(), Into::into);
    }
    let expires = Some(entry.number(b"exp=")).filter(|&time| time > 0);
    let mut object = json!({"expires": expires, "last_used": entry.number(b"la="), "size": entry.number(b"size=")});
    match text {
        Some(text) => object["key"] = text.into(),
        None => {
            object["key_base64"] = base64::engine::general_purpose::STANDARD
                .encode(entry.key)
                .into()
        }
    }
    object.to_string()
}

/// Returns whether there was any.
pub async fn run(args: KeysArgs) -> anyhow::Result<bool> {
    let mut connection = args.proxy.connect(TIMEOUT).await?;
    connection.push("lru_crawler metadump hash", None);
    let prefix = args.prefix.unwrap_or_default();
    let mut out = BufWriter::new(std::io::stdout().lock());
    let mut key = Vec::new();
    let mut found = false;
    loop {
        let line = connection
            .line()
            .await
            .context("the listing was cut short")?;
        match Entry::parse(line, &mut key) {
            Some(entry) if entry.key.starts_with(prefix.as_bytes()) => {
                found = true;
                writeln!(out, "{}", describe(&entry, args.json))?;
            }
            Some(_) => {}
            None if line == b"END" => return Ok(out.flush().map(|()| found)?),
            None => bail!("the proxy answered {}", line.escape_ascii()),
        }
    }
}

//! `memring explain`: why a key is missing, or could be stale.

mod verdict;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use bytesize::ByteSize;
use clap::Args;

use super::addresses::AdminAddress;
use super::figures::{self, UNKNOWN};
use super::output::{UsageError, insert_bytes, print, print_json, table};
use super::overview::Inspection;
use crate::admin::QueryString;
use crate::admin::explain::{Explanation, HeldItem, Holder, NearCopy, Role};
use crate::admin::problems::without_controls;
use crate::client::command::check_key;

const HEADER: [&str; 7] = [
    "WHERE",
    "ROLE",
    "HAS IT",
    "MEMORY",
    "EXPIRES IN",
    "IDLE",
    "CHECKSUM",
];

#[derive(Args)]
pub struct ExplainArgs {
    /// The key
    key: OsString,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminAddress,
}

fn item_cells(item: &HeldItem) -> [String; 5] {
    let has_it = if item.placeholder {
        "being copied"
    } else {
        "yes"
    };
    [
        has_it.into(),
        ByteSize(item.bytes).to_string(),
        item.ttl_seconds.map_or("never".into(), figures::seconds),
        item.idle_seconds.map_or(UNKNOWN.into(), figures::seconds),
        item.checksum.clone().unwrap_or(UNKNOWN.into()),
    ]
}

fn holder_cells(holder: &Holder) -> Vec<String> {
    let mut role = String::from(match holder.role {
        Role::Owner => "owner",
        Role::NextOwner => "next owner",
        Role::Other => "not its owner",
    });
    if !holder.up {
        role += ", down";
    } else if !holder.trusted {
        role += ", not trusted";
    }

    let mut cells = vec![verdict::name_of(holder), role];
    match (&holder.item, &holder.error) {
        (Some(item), _) => cells.extend(item_cells(item)),
        (None, Some(_)) => cells.push("no answer".into()),
        (None, None) => cells.push("no".into()),
    }
    cells
}

fn near_cells(copy: &NearCopy) -> Vec<String> {
    vec![
        "this proxy".into(),
        "near cache".into(),
        "yes".into(),
        ByteSize(copy.size as u64).to_string(),
        figures::latency(Some(copy.expires_in_ms)),
        UNKNOWN.into(),
        copy.checksum.clone(),
    ]
}

fn render(key: &[u8], explanation: &Explanation, sentences: &[String]) -> String {
    let mut text = format!("key {}", key.escape_ascii());
    if let Some(pool) = &explanation.pool {
        text += &format!(", in pool {}", without_controls(pool));
    }
    text += "\n\n";

    let mut rows: Vec<_> = explanation.holders.iter().map(holder_cells).collect();
    match explanation.near_cache.as_deref() {
        Some([]) => rows.push(["this proxy", "near cache", "no"].map(String::from).into()),
        Some(copies) => rows.extend(copies.iter().map(near_cells)),
        None => {}
    }
    if !rows.is_empty() {
        text += &table(&HEADER, rows);
        text.push('\n');
    }
    for sentence in sentences {
        text += &without_controls(sentence);
        text.push('\n');
    }
    text
}

/// Returns whether a read would find the key.
pub async fn run(args: ExplainArgs) -> anyhow::Result<bool> {
    let key = check_key(args.key.as_bytes()).map_err(UsageError::new)?;
    let path = format!("/explain?{}", QueryString::of(&[("key", key)]));
    let explanation: Explanation = args.admin.get(&path).await?;
    let overview = Inspection::new(args.admin).overview().await?;
    let verdict = verdict::judge(&explanation, &overview);

    if args.json {
        let mut json = serde_json::to_value(&explanation)?;
        insert_bytes(&mut json, "key", key);
        json["found"] = verdict.is_found.into();
        json["verdict"] = verdict.sentences.into();
        print_json(&json)?;
    } else {
        print(render(key, &explanation, &verdict.sentences))?;
    }
    Ok(verdict.is_found)
}

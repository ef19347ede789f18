//! The copies that have been sent, for mending a gap without a key dump.
//!
//! A member that has run out of time has sent only a part of its keys, and has no time to list them all again. Only
//! that part can be stale, so it asks memcached for each of those.

use std::io;

use super::ledger::Ledger;
use crate::clock;
use crate::handoff::{Expiry, Version};
use crate::net::Connection;
use crate::protocol::Code;
use crate::protocol::reply::Reply;
use crate::protocol::reply::TimeLeft;
use crate::protocol::words::Line;
use crate::protocol::{Expect, MetaVerb, key};

const KEYS_PER_BATCH: usize = 1024;

#[derive(Default)]
pub struct Sent(Ledger);

impl Sent {
    pub fn len(&self) -> u64 {
        self.0.len()
    }

    /// `reply` is the hit that was copied.
    pub fn push(&mut self, key: &[u8], reply: &Reply) {
        self.0.push(key, version_of(reply));
    }

    /// Gives `written` each key whose item is no longer the one that was sent, and forgets that copy.
    pub async fn check(
        &mut self,
        connection: &mut Connection,
        mut written: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut unchecked = std::mem::take(&mut self.0);
        let mut line = Vec::new();
        loop {
            let batch = unchecked.pop_some(KEYS_PER_BATCH)?;
            if batch.is_empty() {
                return Ok(());
            }
            for (key, _) in &batch {
                key::begin_meta(&mut line, b"mg", key, None);
                connection.push(line.word(b"c t u"), None);
            }
            let mut claimed = Vec::new();
            for (key, sent) in batch {
                let reply = connection.reply(Expect::Meta(MetaVerb::Get)).await?;
                if reply.code() == Code::Done && is_same(sent, version_of(&reply)) {
                    self.0.push(&key, sent);
                } else {
                    written(&key)?;
                }
                if reply.wins() {
                    claimed.push((key, reply.cas()));
                }
            }
            delete_claimed(connection, &claimed).await?;
        }
    }
}

/// Reading an invalidated item gives the keeper the right to refresh it. Clients would wait for that in vain, so each
/// such item is deleted, if it still has that cas.
pub async fn delete_claimed(
    connection: &mut Connection,
    claimed: &[(Vec<u8>, u64)],
) -> io::Result<()> {
    let mut line = Vec::new();
    for (key, cas) in claimed {
        key::begin_meta(&mut line, b"md", key, None);
        connection
            .push(line.number(b"C", *cas), None)
            .meta(MetaVerb::Delete)
            .await?;
    }
    Ok(())
}

fn version_of(reply: &Reply) -> Version {
    let expiry = match reply.time_left().and_then(TimeLeft::seconds) {
        Some(seconds_left) => Expiry::At(clock::unix().as_secs().saturating_add(seconds_left)),
        None => Expiry::Never,
    };
    Version {
        cas: reply.cas(),
        expiry,
    }
}

/// Each reading of an expiry time is rounded to a second, as the copy's own is.
fn is_same(sent: Version, now: Version) -> bool {
    match (sent.expiry, now.expiry) {
        (Expiry::At(one), Expiry::At(other)) => sent.cas == now.cas && one.abs_diff(other) <= 1,
        _ => sent == now,
    }
}

//! The keeper's end of a handoff's gate and journal.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::spool::split_key;
use crate::handoff::{PERMIT_WAIT, SEALED, Stamp};
use crate::protocol::{MetaVerb, words};
use crate::wire::Wire;

/// Long enough for the proxies to let go of a handoff that was abandoned.
const TTL: u32 = 10;
const READ_EVERY: Duration = Duration::from_millis(5);
const TOUCH_EVERY: Duration = Duration::from_millis(250);
/// Emptying the journal fails if a write comes between. At this length, writers are held back until it succeeds.
const CROWDED: usize = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Journal {
    wire: Wire,
    gate: String,
    key: String,
}

fn lost(what: &str) -> io::Error {
    io::Error::other(format!("the handoff's {what} was evicted or flushed"))
}

impl Journal {
    pub async fn connect(memcached: SocketAddr, to: Stamp) -> io::Result<Self> {
        Ok(Self { wire: Wire::connect(memcached, PATIENCE).await?, gate: to.gate_key(), key: to.journal_key() })
    }

    /// The journal comes first, so that whoever has a permit finds it.
    pub async fn create(&mut self) -> io::Result<()> {
        self.wire.push(format!("ms {} 0 ME T{TTL} q", self.key), Some(b""));
        self.wire.push(format!("ms {} 1 ME T{TTL} q", self.gate), Some(b"0")).sync().await
    }

    /// Gives `each` every key that is written, until the journal or the gate is lost.
    pub async fn follow(
        &mut self,
        mut each: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<std::convert::Infallible> {
        let mut touched = Instant::now();
        loop {
            self.drain(false, &mut each).await?;
            if touched.elapsed() >= TOUCH_EVERY {
                touched = Instant::now();
                if self.wire.push(format!("mg {} T{TTL}", self.gate), None).meta(MetaVerb::Get).await?.code() == b"EN" {
                    return Err(lost("gate"));
                }
            }
            sleep(READ_EVERY).await;
        }
    }

    /// Empties the journal, or if it is the `last` time deletes it, without losing an entry.
    async fn drain(&mut self, last: bool, each: &mut impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let (mut seen, mut holding) = (0, false);
        loop {
            let reply = self.wire.push(format!("mg {} c v T{TTL}", self.key), None).meta(MetaVerb::Get).await?;
            let (cas, entries) = (reply.cas(), reply.value.ok_or_else(|| lost("journal"))?);
            let mut rest = entries.get(seen..).unwrap_or(entries);
            seen = entries.len();
            while let Some((key, after)) = split_key(rest) {
                each(key)?;
                rest = after;
            }
            let reply = match last {
                true => self.wire.push(format!("md {} C{cas}", self.key), None).meta(MetaVerb::Delete).await?,
                false if seen == 0 => return Ok(()),
                false => {
                    self.wire.push(format!("ms {} 0 C{cas} T{TTL}", self.key), Some(b"")).meta(MetaVerb::Set).await?
                }
            };
            match reply.code() {
                b"HD" if holding => {
                    return self.wire.push(format!("ma {} MD D{SEALED} q", self.gate), None).sync().await;
                }
                b"HD" => return Ok(()),
                _ if seen >= CROWDED && !holding => holding = self.count(SEALED).await?.is_some(),
                _ => {}
            }
        }
    }

    /// Afterwards no read of a moving key is trusted and no write acknowledged, and `each` has had every write.
    pub async fn seal(&mut self, mut each: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut permits = self.count(SEALED).await?;
        let expired = Instant::now() + PERMIT_WAIT;
        while permits.is_none_or(|count| count % SEALED > 0) && Instant::now() < expired {
            sleep(Duration::from_millis(1)).await;
            permits = self.count(0).await?;
        }
        self.drain(true, &mut each).await
    }

    pub async fn delete_gate(&mut self) -> io::Result<()> {
        self.wire.push(format!("md {} q", self.gate), None).sync().await
    }

    async fn count(&mut self, added: u64) -> io::Result<Option<u64>> {
        let reply = self.wire.push(format!("ma {} v D{added}", self.gate), None).meta(MetaVerb::Arithmetic).await?;
        Ok(reply.value.and_then(words::digits))
    }
}

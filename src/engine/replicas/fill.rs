//! Copies a key from the home to other replicas: read the home, and store the value under a token.
//!
//! The tokens are taken before the home is read. A write that this read misses therefore replaces
//! the placeholder, or the copy, before it is acknowledged. So a fill never brings an old value
//! back.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;

use super::lookup::{Found, FoundItem, Lookup};
use super::placeholder::{self, Token};
use super::set::ReplicaSet;
use crate::engine::event::CallReply;
use crate::engine::inflight::{MemberRequest, Operation};
use crate::engine::pool::Response;
use crate::protocol::{Code, MetaLine, exptime_after};
use crate::replication::Home;
use crate::replication::ReplicaRule;
use crate::replication::placeholder::TTL;

/// A fill gives up after this long, when its placeholders have expired.
pub const FILL_TIMEOUT: Duration = Duration::from_secs(TTL as u64);
/// How many keys of a batch are copied at a time. `join_all` needs wakers for over thirty.
pub const COPIES_AT_ONCE: usize = 28;

/// How a fill has ended. For several replicas, the greatest stands for all.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FillResult {
    /// The replica has the key already, a later write will fill it, or there is nothing to copy.
    Needless,
    Stored,
    /// The replica is left without the key, until a read or a repair fills it.
    Failed,
}

impl From<FillResult> for CallReply {
    fn from(result: FillResult) -> Self {
        match result {
            FillResult::Needless => Self::NotStored,
            FillResult::Stored => Self::Done,
            FillResult::Failed => Self::Unavailable,
        }
    }
}

pub struct Fill<'a> {
    pub operation: &'a Operation,
    pub set: &'a ReplicaSet,
    pub key: &'a [u8],
    pub home: Home,
}

impl Fill<'_> {
    /// Fills the replicas of the `tokens`. A value that was just `written` is not read back, unless
    /// another write has replaced it.
    pub async fn run(&self, tokens: &[Token], written: Option<FoundItem>) -> FillResult {
        if tokens.is_empty() {
            return FillResult::Needless;
        }
        let deadline = self.operation.now() + FILL_TIMEOUT;
        let written_cas = written.as_ref().map(|written| written.cas);
        let original = self
            .operation
            .timeout_at(deadline, pin!(self.read_home(written)))
            .await;
        let original = original.unwrap_or(Found::Unknown);

        // Each further read of such an item would change its cas. The placeholders stay, and so
        // keep other fills from reading it for a while.
        if original.item().is_some_and(|item| item.awaits_refresh) {
            return FillResult::Needless;
        }

        let fill_one = async |token: &Token| {
            let result = pin!(self.replace_placeholder(*token, &original, written_cas));
            let result = self.operation.timeout_at(deadline, result).await;
            self.count(token.replica, result.unwrap_or(FillResult::Failed))
        };
        let results = join_all(tokens.iter().map(fill_one)).await;
        results.into_iter().max().unwrap_or(FillResult::Needless)
    }

    async fn read_home(&self, written: Option<FoundItem>) -> Found {
        // If the home had changed before the tokens were taken, the new home could have a write
        // that this one lacks, and that has not spoiled the tokens. A later change does no harm.
        if !self
            .set
            .confirm_home(self.operation, self.home, self.key)
            .await
        {
            return Found::Unknown;
        }
        let lookup = || Lookup::new(self.operation, self.set.pool(self.home.replica), self.key);
        let Some(written) = written else {
            return lookup().with_value().await;
        };
        match lookup().without_value().await {
            Found::Item(item) if item.cas == written.cas => Found::Item(FoundItem {
                value: written.value,
                ..item
            }),
            Found::Item(_) => {
                drop(written);
                lookup().with_value().await
            }
            other => other,
        }
    }

    /// Puts a copy of the `original` in the placeholder's place, or else deletes the placeholder.
    async fn replace_placeholder(
        &self,
        token: Token,
        original: &Found,
        written_cas: Option<u64>,
    ) -> FillResult {
        if let Some(item) = original.item() {
            return self.store_copy(token, item, written_cas).await;
        }
        let pool = self.set.pool(token.replica);
        let is_reached = placeholder::delete(self.operation, pool, self.key, token.cas).await;
        if is_reached && original.is_complete() {
            FillResult::Needless
        } else {
            FillResult::Failed
        }
    }

    async fn store_copy(
        &self,
        token: Token,
        item: &FoundItem,
        written_cas: Option<u64>,
    ) -> FillResult {
        // Members' clocks tick at different moments. An item that was just written has all of its
        // seconds left, but a copy of any other could outlive it unless it gets one less.
        let margin = u64::from(written_cas != Some(item.cas));
        let seconds = item.seconds_left.map(|left| left.saturating_sub(margin));
        // The placeholder stays, so that no later read fetches the value for another fill.
        if seconds == Some(0) {
            return FillResult::Needless;
        }

        let value = item.value.bytes();
        let line = store_line(self.operation, self.key, item, value, seconds, token.cas);
        let pool = self.set.pool(token.replica);
        let request = MemberRequest::meta(&line).with_body(value);
        match self.operation.ask(pool, request, read_stored).await {
            Some(Some(Code::Done)) => FillResult::Stored,
            // A later write has taken the placeholder, and fills the key itself.
            Some(Some(code)) if !code.is_error() => FillResult::Needless,
            _ => FillResult::Failed,
        }
    }

    fn count(&self, replica: usize, result: FillResult) -> FillResult {
        if result == FillResult::Failed
            && let Some(status) = self.set.status(replica)
        {
            status.failed_fills.fetch_add(1, Relaxed);
        }
        result
    }
}

/// The command that stores a copy of `original` under `token`, for so many `seconds` or for ever.
pub fn store_line(
    operation: &Operation,
    key: &[u8],
    original: &FoundItem,
    value: &[u8],
    seconds: Option<u64>,
    token: u64,
) -> MetaLine {
    let unix_time = || operation.wall_clock().unix(operation.now());
    let line = MetaLine::set_copy(key, value.len(), original.has_encoded_key)
        .flags(original.flags)
        .exptime(exptime_after(seconds.unwrap_or(0), unix_time))
        .return_cas();
    if ReplicaRule::Token.holds() {
        line.if_cas(token)
    } else {
        line
    }
}

/// Reads the response to a [`store_line`].
pub fn read_stored(mut response: Response) -> Option<Code> {
    response.note_stored_cas();
    response.code()
}

//! How an engine behaves.

use std::sync::Arc;
use std::time::Duration;

use super::hot::HotSettings;
use crate::replication::RepairLink;

/// Takes a user and a password, and says whether to admit the client.
pub type PasswordCheck = Arc<dyn Fn(&[u8], &[u8]) -> bool + Send + Sync>;

#[derive(Clone)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "each is a setting of its own"
)]
pub struct Settings {
    /// The cap on this engine's memory for requests and replies.
    pub memory_limit: usize,
    pub max_value_size: usize,
    /// A read whose owner is unavailable gets an error, and not a miss.
    pub read_errors: bool,
    /// A write runs strictly between its client's earlier and later requests, even across members.
    pub ordered: bool,
    pub allow_flush: bool,
    pub allow_key_listing: bool,
    pub hot: Option<HotSettings>,
    /// If there is a check, a client must give a password before anything else.
    pub password_check: Option<PasswordCheck>,
    /// Only a keeper's engine has a link, and repairs the local replica through it.
    pub repair: Option<Arc<RepairLink>>,
}

impl Settings {
    /// For a pool: how long a member may make no progress before it counts as down.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_millis(400);
    pub const DEFAULT_MEMORY_LIMIT: usize = 64 << 20;

    /// A value is held twice for a moment, and must leave room for others. memcached's own limit is
    /// 1 GiB.
    pub fn max_value_size_within(memory_limit: usize) -> usize {
        (memory_limit / 4).min(1 << 30)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            memory_limit: Self::DEFAULT_MEMORY_LIMIT,
            max_value_size: Self::max_value_size_within(Self::DEFAULT_MEMORY_LIMIT),
            read_errors: false,
            ordered: false,
            allow_flush: true,
            allow_key_listing: true,
            hot: None,
            password_check: None,
            repair: None,
        }
    }
}

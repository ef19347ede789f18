//! TEMPORARY: these move to query.rs.

use super::meta_line::StoreMode;
use super::query::Query;
use super::words::{self, Words};

impl Query<'_> {
    /// Whether a meta command asks for its item's value or for its client flags.
    #[inline]
    pub fn returns_value_or_flags(&self) -> bool {
        let mut flags = Words(self.line).skip(2);
        flags.any(|flag| matches!(flag, b"v" | b"f"))
    }

    pub fn returns_flags(&self) -> bool {
        self.flag(b'f').is_some()
    }

    pub fn returns_time_left(&self) -> bool {
        self.flag(b't').is_some()
    }

    pub fn sets_expiry(&self) -> bool {
        self.flag(b'T').is_some()
    }

    /// An `mg` wins the right to refresh an item that has fewer seconds left than this.
    pub fn refresh_threshold(&self) -> Option<i64> {
        words::signed(self.flag(b'R')?)
    }

    /// The mode of an `ms`.
    pub fn store_mode(&self) -> StoreMode {
        match self.flag(b'M') {
            Some(b"E") => StoreMode::Add,
            Some(b"R") => StoreMode::Replace,
            Some(b"A") => StoreMode::Append,
            Some(b"P") => StoreMode::Prepend,
            _ => StoreMode::Set,
        }
    }
}

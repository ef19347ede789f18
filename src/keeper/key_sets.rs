//! Collections of keys that stay within a bound on memory.

pub mod key_filter;
pub mod spool;

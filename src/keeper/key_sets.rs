//! Collections of keys that stay within a bound on memory, however many keys a member has.
//!
//! `spool` keeps every key, and spills to a file. `key_filter` stays in memory, and can be wrong.

pub mod key_filter;
pub mod spool;

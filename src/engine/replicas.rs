//! The layer above the pools that are replicas of one cache. [`crate::replication`] has its rules.
//!
//! A read that hits in the nearest trusted replica is a plain request. Everything else here is an operation.

mod check;
mod fill;
mod lookup;
mod read;
mod saved;
mod set;

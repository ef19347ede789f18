//! The layer above the pools that are replicas of one cache. [`crate::replication`] has its rules.
//!
//! A read that hits in the nearest trusted replica is a plain request. Everything else here is an operation.

mod cas_lookup;
mod check;
mod claim;
mod fill;
mod intent;
mod invalidation;
mod lookup;
mod read;
mod saved;
mod set;
mod write;
mod write_request;

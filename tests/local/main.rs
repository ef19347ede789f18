//! The tests that need real memcached, and no cluster.
//!
//! `make test` runs many at a time, since they mostly wait. A test that keeps a core busy, or
//! judges a ratio over a long load, is ignored there, and `make stress` runs it.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

mod adopt;
mod certificates;
mod cli;
mod crowds;
mod departures;
mod differential;
mod discovery;
mod explain;
mod flushes;
mod format_1_0;
mod full_members;
mod handoff;
mod history;
mod hit_ratio;
mod hot_keys;
mod keeper_memory;
mod key_list;
mod lanes;
mod library;
mod limited_members;
mod limits;
mod managed;
mod member_faults;
mod memcached_settings;
mod migration;
mod moving;
mod near_cache;
mod passwords;
mod paused_keepers;
mod pools;
mod protocol;
mod reload;
mod replica_changes;
mod replica_commands;
mod replica_comparison;
mod replica_costs;
mod replica_crashes;
mod replica_evictions;
mod replica_stalls;
mod replicas;
mod scaling;
mod sick_members;
mod sick_sidecars;
mod stats;
mod tls;
mod tls_keepers;
mod tls_listener;
mod top;
mod watch;

//! A Kubernetes-aware memcached router: as a sidecar (the `memring` command), or in your own
//! process ([`Client`]).
//!
//! Both watch the cache's pods, keep a consistent-hash ring of them, and follow the keepers that
//! hand keys over when it changes. They share keys with each other.
//!
//! The first promise is called *Fresh*: with keepers, no read returns a value older than an
//! acknowledged write or delete. A miss is always allowed. Only the near cache and the copies of
//! hot keys, which are off by default, trade that away for a bounded time.
//!
//! The default feature `cli` is the command. A program that only uses the client can turn it off,
//! and then compiles neither the keeper, the admin server nor the argument parser.

// The lower modules also hold what only the command uses.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

#[cfg(feature = "cli")]
mod admin;
#[cfg(feature = "cli")]
mod app;
mod buffer;
mod client;
mod clock;
mod discovery;
mod engine;
mod handoff;
#[cfg(feature = "cli")]
mod keeper;
mod membership;
mod net;
mod pools;
#[cfg(test)]
mod property;
mod protocol;
mod queue;
mod replication;
mod ring;
mod rules;
mod security;
#[cfg(test)]
mod simulation;
mod stats;
mod sync;
mod time;
#[cfg(feature = "cli")]
mod webhook;
mod yaml;

#[cfg(any(feature = "bench", test))]
#[doc(hidden)]
pub mod bench;
#[cfg(any(fuzzing, test))]
#[doc(hidden)]
pub mod fuzz;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use self::app::main;
pub use self::client::{Builder, Cas, CasOutcome, Client, Error, Item, Value};

//! A seeded simulation of a whole cache, through ring changes and faults. It checks every read
//! against the acknowledged writes.
//!
//! The proxies are real engines, and the keepers run the real state machines. Only memcached, the
//! network and the keepers' input and output are modelled, so every rule that it tests is the
//! shipped one.
//!
//! - `world` is the state that all act on, and `cluster` steps it and injects faults.
//! - `memcached` models a member, `server` and `meta` its protocol, and `journal` the keeper's
//!   commands on it.
//! - `keeper` and `job` model a keeper's input and output, and `proxy` runs an engine with its
//!   clients.
//! - `history` checks what the clients see. `tests` and `fleet` are the scenarios.
//!
//! A run depends on its seed alone, and on the order in which random numbers are drawn.

mod cluster;
mod fleet;
mod history;
mod job;
mod journal;
mod keeper;
mod memcached;
mod meta;
mod proxy;
mod replicas;
mod server;
mod tests;
mod world;

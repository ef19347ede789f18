//! A seeded simulation of a whole cache, through ring changes and faults. It checks every read against the
//! acknowledged writes.
//!
//! The proxies are real engines, and the keepers run the real state machines. Only memcached, the network and the
//! keepers' input and output are modelled, so every rule that it tests is the shipped one.

mod cluster;
mod fleet;
mod history;
mod job;
mod keeper;
mod memcached;
mod meta;
mod proxy;
mod replicas;
mod server;
mod tests;
mod world;

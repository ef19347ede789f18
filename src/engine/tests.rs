//! The engine's tests. Each plays the clients and the members itself, byte for byte, and sets the
//! clock.

mod costs;
mod keepers;
mod lanes;
mod large_rings;
mod links;
mod logins;
mod memory;
mod near_cache;
mod operations;
mod pools;
mod replicas;
mod round_trips;
mod scene;
mod sessions;
mod traffic;

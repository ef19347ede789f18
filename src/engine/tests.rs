//! The engine's tests. Each plays the clients and the members itself, byte for byte, and sets the
//! clock.

mod costs;
mod keepers;
mod large_rings;
mod logins;
mod memory;
mod near_cache;
mod operations;
mod pools;
mod replicas;
mod scene;
mod sessions;

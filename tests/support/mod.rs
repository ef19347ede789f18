//! Real memcached, proxies and keepers on loopback, and clients to drive them.

#![allow(
    dead_code,
    unused_imports,
    reason = "each test and benchmark uses a part"
)]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, missing_docs)]

pub mod adoption;
pub mod background;
pub mod cache;
pub mod chaos;
pub mod connection;
pub mod fleet;
pub mod history;
pub mod hosts;
pub mod link;
pub mod load;
pub mod memcached;
pub mod moving;
pub mod nutcracker;
pub mod process;
pub mod proxy;
pub mod relay;
pub mod secrets;
mod turns;
pub mod zipf;
pub mod zones;

pub use self::background::Background;
pub use self::cache::{Cache, Setup};
pub use self::connection::{
    Connection, Packet, await_steady, eventually, http, http_from_afar, numbered, repeat_until,
};
pub use self::memcached::Memcached;
pub use self::process::{Process, free_address, program, run};
pub use self::proxy::{Proxy, isolated, memring, metric};
pub use self::secrets::{Secrets, words};
pub use self::zones::Zones;

//! The sockets.
//!
//! The data path is [`Proxy`]: one event loop on `mio` for each thread, which drives an engine.
//! Everything off that path runs on tokio, and talks to memcached through a [`Connection`].

mod acceptor;
mod address;
mod advertise;
mod calls;
mod clients;
mod connection;
mod connector;
pub mod crawler;
mod diagnosis;
pub mod figures;
mod inspector;
mod key_list;
pub mod key_sample;
mod listener;
mod mailbox;
mod member;
mod members;
mod meter;
mod proxy;
mod socket;
pub mod tcp;
mod tls;
mod tls_records;
mod transport;
mod worker;

pub use self::address::{AddressError, TcpAddress, listen_on};
pub use self::advertise::Advertised;
pub use self::calls::Calls;
pub use self::connection::{Connection, Stream, refusal};
pub use self::connector::{Connector, Credentials, Endpoint, TlsSettings, start_tls};
pub use self::diagnosis::{Mismatch, diagnose, has_several_servers};
pub use self::inspector::Inspector;
pub use self::listener::{Address, Listener};
pub use self::meter::Meter;
pub use self::proxy::Proxy;

//! Certificates and passwords, from files that are read again when they change.
//!
//! No error or `Debug` output here holds any of a file's content.

mod file;
mod login;
mod names;
mod peer;
mod tls;
mod users;

pub use self::file::{FileError, keep_fresh};
pub use self::login::LoginExchange;
pub use self::names::HostNames;
pub use self::tls::{ClientCheck, KeyPair, TlsClient, TlsServer, explain, name_cause, provider};
pub use self::users::{UserFile, Users};

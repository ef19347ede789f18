//! The connection between two keepers.
//!
//! Keepers decide everything by what they read in each other's memcached. They connect to each
//! other only to pass copies, and to ask for a pulse that a flush has taken.
//!
//! - `listener` picks the address at which the others reach this keeper.
//! - `port` opens and accepts the connection, with TLS if the cache has it.
//! - `login` checks the password, which comes before all else.
//! - `transfer` defines what is said after that.
//! - `certificates` keeps memcached on the same certificate as the port.

pub mod certificates;
pub mod listener;
pub mod login;
pub mod port;
pub mod transfer;

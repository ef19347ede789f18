//! The router as a Rust library.
//!
//! A client runs the proxy's own engine on a thread, and gives it each call as a request. So there
//! is one routing path, and the handoff's promises hold here as they do in the sidecar.

mod builder;
pub(crate) mod command;
mod handle;
mod types;

pub use self::builder::Builder;
pub use self::handle::Client;
pub use self::types::{Cas, CasOutcome, Error, Item, Value};

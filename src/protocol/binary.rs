//! The binary protocol. Its requests are translated to text and meta commands, so that all three
//! protocols share one path to the members.

pub(super) mod header;
mod request;
mod response;

pub(super) use self::request::{REQUEST_MAGIC, parse, parse_locked};
pub(super) use self::response::status_and_message;
pub use self::response::{Packet, ResponseStatus, render, render_head, render_hit};

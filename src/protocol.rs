//! Turns bytes into requests and replies, and back, for the text, meta and binary protocols.
//!
//! Whatever a client speaks, a command with a key becomes one [`Request`]. That holds a validated,
//! rebuilt text or meta line which a member always answers, and the [`Shape`] that the answer must
//! take for the client.

pub mod binary;
pub mod cas;
pub mod cluster;
mod code;
mod command;
mod decoder;
mod error_reply;
pub mod key;
pub mod login;
mod meta;
mod meta_line;
mod outcome;
mod parse;
mod query;
pub mod render;
pub mod reply;
pub mod rewrite;
mod server;
#[cfg(test)]
mod tests;
mod text;
mod verb;
pub mod words;

pub use self::code::Code;
pub use self::command::{Broadcast, Command, KeyList, Login, Request, Shape, StatsGroup, VERSION};
pub use self::decoder::{Decoded, Decoder};
pub use self::error_reply::{ErrorKind, ErrorReply};
pub use self::meta_line::MetaLine;
pub use self::outcome::{CopiedItem, END, Failure, INCOMPLETE_BROADCAST, Outcome, TOO_LARGE};
pub use self::parse::Scratch;
pub use self::query::{
    Effect, Expect, MAX_RELATIVE_TTL, MetaVerb, Query, StoreMode, exptime_after, time_until,
};
pub use self::verb::Verb;
pub use self::words::CRLF;

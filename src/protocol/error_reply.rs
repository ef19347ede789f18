//! Tells the kinds of error replies apart, so that each can be counted under its cause.

use super::binary::{self, ResponseStatus};
use super::outcome::{INCOMPLETE_BROADCAST, TOO_LARGE};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The command is unknown or malformed, or does not fit its item.
    BadRequest,
    TooLarge,
    /// A setting rules the command out.
    Forbidden,
    OutOfMemory,
    /// A command for all members has not reached them all.
    Incomplete,
    /// The server has failed in some other way.
    Server,
}

/// An error reply of a member, or of the proxy itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorReply<'a> {
    pub kind: ErrorKind,
    /// The line of a text reply, or the message of a binary one.
    pub text: &'a [u8],
}

impl<'a> ErrorReply<'a> {
    /// Returns `None` unless `reply` begins with an error.
    pub fn parse(reply: &'a [u8]) -> Option<Self> {
        if let Some((status, text)) = binary::status_and_message(reply) {
            let kind = kind_of_status(status)?;
            return Some(Self { kind, text });
        }
        let kind = kind_of_line(reply)?;
        let text = reply.trim_ascii_end();
        Some(Self { kind, text })
    }
}

fn kind_of_status(status: u8) -> Option<ErrorKind> {
    let kinds = [
        (ResponseStatus::TooLarge, ErrorKind::TooLarge),
        (ResponseStatus::InvalidArguments, ErrorKind::BadRequest),
        (ResponseStatus::UnknownCommand, ErrorKind::BadRequest),
        (ResponseStatus::Forbidden, ErrorKind::Forbidden),
        // Members speak text, so only the proxy's own reply to a broadcast has this status.
        (ResponseStatus::OutOfMemory, ErrorKind::Incomplete),
    ];
    let (_, kind) = kinds.iter().find(|(known, _)| *known as u8 == status)?;
    Some(*kind)
}

fn kind_of_line(line: &[u8]) -> Option<ErrorKind> {
    let kinds: [(&[u8], ErrorKind); 9] = [
        (TOO_LARGE, ErrorKind::TooLarge),
        (INCOMPLETE_BROADCAST, ErrorKind::Incomplete),
        (b"SERVER_ERROR out of memory", ErrorKind::OutOfMemory),
        (b"SERVER_ERROR", ErrorKind::Server),
        (b"CLIENT_ERROR cannot list keys", ErrorKind::Server),
        (b"CLIENT_ERROR", ErrorKind::BadRequest),
        (b"ERROR", ErrorKind::BadRequest),
        (b"MEMLIMIT_", ErrorKind::BadRequest),
        (b"BADCLASS", ErrorKind::BadRequest),
    ];
    let (_, kind) = kinds.iter().find(|(start, _)| line.starts_with(start))?;
    if line.ends_with(b" not allowed\r\n") || line.ends_with(b" --disable-key-listing\r\n") {
        return Some(ErrorKind::Forbidden);
    }
    Some(*kind)
}

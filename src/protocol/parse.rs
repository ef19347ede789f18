//! What the parsers of the three protocols share.

use super::command::{Command, Request, Shape};
use super::key;
use super::query::{Expect, MetaVerb, Query};
use super::words::CRLF;

pub(super) const ERROR: &[u8] = b"ERROR\r\n";
pub(super) const BAD_FORMAT: &[u8] = b"CLIENT_ERROR bad command line format\r\n";
pub(super) const BAD_EXPTIME: &[u8] = b"CLIENT_ERROR invalid exptime argument\r\n";

/// The most that a client can have the proxy hold before it has given a password.
pub(super) const MAX_LOGIN_LENGTH: usize = 2048;

/// Room for a command's rebuilt line and its decoded key, shared by all clients.
#[derive(Default)]
pub struct Scratch {
    pub(super) line: Vec<u8>,
    pub(super) key: Vec<u8>,
}

/// What the parser of one protocol found.
pub(super) enum Parsed<'a> {
    /// The command is not whole. It needs at least this many bytes in all.
    Need(usize),
    /// A command, and the number of bytes that it takes up.
    Command(Command<'a>, usize),
}

/// What follows a command's line: `input` from `start` on. A value there may have up to `largest`
/// bytes.
#[derive(Clone, Copy)]
pub(super) struct Rest<'a> {
    pub input: &'a [u8],
    pub start: usize,
    pub largest: usize,
}

impl<'a> Rest<'a> {
    /// A command that has no value, and ends with its line.
    pub fn command(self, command: Command<'a>) -> Parsed<'a> {
        Parsed::Command(command, self.start)
    }

    pub fn answer(self, answer: &'a [u8]) -> Parsed<'a> {
        self.command(Command::Answer(answer))
    }

    /// Discards the value that follows the line, so that it is not run as commands.
    pub fn skip_value(self, length: usize, command: Command<'a>) -> Parsed<'a> {
        Parsed::Command(command, self.start + length + CRLF.len())
    }

    /// Completes `request` with the value that follows its line.
    pub fn with_value(self, length: usize, request: Request<'a>, noreply: bool) -> Parsed<'a> {
        let end = self.start + length + CRLF.len();
        let Some(block) = self.input.get(self.start..end) else {
            return Parsed::Need(end);
        };
        let command = match block.strip_suffix(CRLF) {
            Some(value) => Command::Keyed(Request {
                body: Some(value),
                ..request
            }),
            None => answer_unless(noreply, b"CLIENT_ERROR bad data chunk\r\n"),
        };
        Parsed::Command(command, end)
    }
}

/// Gives the client `answer`, unless its command has `noreply`.
pub(super) fn answer_unless(noreply: bool, answer: &[u8]) -> Command<'_> {
    if noreply {
        Command::Unanswered(answer)
    } else {
        Command::Answer(answer)
    }
}

/// The deletion that memcached makes when it refuses to store a value over an old one.
pub(super) fn drop_old_value<'a>(
    key: &'a [u8],
    line: &'a mut Vec<u8>,
    shape: Shape,
) -> Command<'a> {
    key::begin_meta(line, b"md", key, None);
    let query = Query {
        key,
        line,
        expect: Expect::Meta(MetaVerb::Delete),
    };
    Command::Keyed(Request {
        query,
        body: None,
        shape,
    })
}

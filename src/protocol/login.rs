//! A client's password: in binary by SASL PLAIN, and in text as the `set` that memcached's `-Y` expects.

use memchr::memchr;

use super::binary::{Packet, Status};
use super::command::{Command, Login};
use super::parse::{MAX_LOGIN_LENGTH, Parsed, Rest};
use super::words::{self, CRLF, Words};
use crate::buffer::Buffer;

/// For a client that has yet to give a password. The replies are memcached's.
pub(super) fn parse_text(input: &[u8]) -> Option<Parsed<'_>> {
    let Some(end) = memchr(b'\n', &input[..input.len().min(MAX_LOGIN_LENGTH)]) else {
        return (input.len() >= MAX_LOGIN_LENGTH)
            .then_some(Parsed::Command(Command::Close(b""), input.len()));
    };
    let rest = Rest {
        input,
        start: end + 1,
        largest: MAX_LOGIN_LENGTH,
    };
    let mut words = Words(input[..end].trim_ascii_end());
    let (Some(b"set"), Some(length)) = (words.next(), words.nth(3).and_then(words::length)) else {
        return Some(rest.answer(b"CLIENT_ERROR unauthenticated\r\n"));
    };
    if length > MAX_LOGIN_LENGTH {
        return Some(rest.skip_value(
            length,
            Command::Answer(b"CLIENT_ERROR auth token too long\r\n"),
        ));
    }
    let whole = rest.start + length + CRLF.len();
    let command = match input
        .get(rest.start..whole)
        .map(|block| block.strip_suffix(CRLF))
    {
        None => return Some(Parsed::Need(whole)),
        Some(None) => Command::Answer(b"CLIENT_ERROR bad command line termination\r\n"),
        Some(Some(token)) => match memchr(b' ', token) {
            Some(space) => Command::Login(Login::Text {
                user: &token[..space],
                password: &token[space + 1..],
            }),
            None => Command::Answer(b"CLIENT_ERROR bad authentication token format\r\n"),
        },
    };
    Some(Parsed::Command(command, whole))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    Refused,
    /// The proxy has no passwords.
    NotNeeded,
}

pub fn render(login: Login, verdict: Verdict, out: &mut Buffer) {
    match (login, verdict) {
        (Login::Text { .. }, Verdict::Accepted) => out.put(b"STORED\r\n"),
        (Login::Text { .. }, _) => out.put(b"CLIENT_ERROR authentication failure\r\n"),
        (Login::Mechanisms(echo) | Login::Sasl(echo, _), Verdict::NotNeeded) => {
            let value = b"this proxy takes no SASL: give it --auth-file, or remove the client's credentials";
            Packet {
                value,
                ..Packet::error(echo, Status::UnknownCommand)
            }
            .put(out);
        }
        (Login::Mechanisms(echo), _) => Packet {
            value: b"PLAIN",
            ..Packet::ok(echo)
        }
        .put(out),
        (Login::Sasl(echo, _), Verdict::Accepted) => Packet {
            value: b"Authenticated",
            ..Packet::ok(echo)
        }
        .put(out),
        (Login::Sasl(echo, _), Verdict::Refused) => Packet::error(echo, Status::Forbidden).put(out),
    }
}

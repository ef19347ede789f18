//! A client's password: in binary by SASL PLAIN, and in text as the `set` that memcached's `-Y`
//! expects.

use memchr::memchr;

use super::binary::{Packet, ResponseStatus};
use super::command::{Command, Login};
use super::parse::{MAX_LOGIN_LENGTH, Parsed, Rest};
use super::words::{self, CRLF, Words};
use crate::buffer::Buffer;

/// Parses the text of a client that has yet to give a password, or returns `None` until its line is
/// whole. The replies are memcached's.
pub(super) fn parse_text(input: &[u8]) -> Option<Parsed<'_>> {
    let Some(end) = memchr(b'\n', &input[..input.len().min(MAX_LOGIN_LENGTH)]) else {
        if input.len() < MAX_LOGIN_LENGTH {
            return None;
        }
        return Some(Parsed::Command(Command::Close(b""), input.len()));
    };
    let rest = Rest {
        input,
        start: end + 1,
        largest: MAX_LOGIN_LENGTH,
    };

    // set <key> <flags> <exptime> <length>
    let mut words = Words(input[..end].trim_ascii_end());
    let is_set = words.next() == Some(b"set");
    let length = match words.nth(3).and_then(words::length) {
        Some(length) if is_set => length,
        _ => return Some(rest.answer(b"CLIENT_ERROR unauthenticated\r\n")),
    };
    if length > MAX_LOGIN_LENGTH {
        let refusal = Command::Answer(b"CLIENT_ERROR auth token too long\r\n");
        return Some(rest.skip_value(length, refusal));
    }

    let whole = rest.start + length + CRLF.len();
    match input.get(rest.start..whole) {
        Some(block) => Some(Parsed::Command(parse_token(block), whole)),
        None => Some(Parsed::Need(whole)),
    }
}

/// Parses the value of the `set`: the user, a space, the password and a line ending.
fn parse_token(block: &[u8]) -> Command<'_> {
    let Some(token) = block.strip_suffix(CRLF) else {
        return Command::Answer(b"CLIENT_ERROR bad command line termination\r\n");
    };
    let Some(space) = memchr(b' ', token) else {
        return Command::Answer(b"CLIENT_ERROR bad authentication token format\r\n");
    };
    Command::Login(Login::Text {
        user: &token[..space],
        password: &token[space + 1..],
    })
}

/// What the proxy makes of a [`Login`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoginVerdict {
    Accepted,
    Refused,
    /// The proxy has no passwords.
    NotNeeded,
}

/// Writes the reply to `login`.
pub fn render(login: Login, verdict: LoginVerdict, out: &mut Buffer) {
    match (login, verdict) {
        (Login::Text { .. }, LoginVerdict::Accepted) => out.put(b"STORED\r\n"),
        (Login::Text { .. }, _) => out.put(b"CLIENT_ERROR authentication failure\r\n"),
        (Login::Mechanisms(echo) | Login::Sasl(echo, _), LoginVerdict::NotNeeded) => {
            let text = "this proxy takes no SASL: give it --auth-file, \
                        or remove the client's credentials";
            let packet = Packet::error(echo, ResponseStatus::UnknownCommand);
            packet.with_value(text.as_bytes()).put(out);
        }
        (Login::Mechanisms(echo), _) => Packet::ok(echo).with_value(b"PLAIN").put(out),
        (Login::Sasl(echo, _), LoginVerdict::Accepted) => {
            Packet::ok(echo).with_value(b"Authenticated").put(out);
        }
        (Login::Sasl(echo, _), LoginVerdict::Refused) => {
            Packet::error(echo, ResponseStatus::Forbidden).put(out);
        }
    }
}

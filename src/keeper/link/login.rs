//! The exchange by which a keeper gives the cache's password to another.
//!
//! The connecting side sends `login USER PASSWORD` lines, each answered by `+` or `-`. A keeper
//! that has no password accepts any.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite};

use super::transfer::{ACK, MAX_LINE_LENGTH};
use crate::net::tcp;
use crate::security::{Users, name_cause};

const LOGIN: &[u8] = b"login ";
const REFUSED: u8 = b'-';
const MAX_LOGINS: usize = 8;

pub fn permission_denied(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, cause)
}

/// Offers each password of `users` until the other keeper accepts one.
pub async fn log_in(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    users: &Users,
    timeout: Duration,
) -> io::Result<()> {
    for token in users.tokens().take(MAX_LOGINS) {
        tcp::send(stream, &[LOGIN, token, b"\n"].concat()).await?;
        let answer = tcp::within(timeout, stream.read_u8()).await;
        if answer.map_err(name_cause)? == ACK {
            return Ok(());
        }
    }
    Err(permission_denied(
        "its keeper refused every password in the auth file",
    ))
}

/// Answers the other keeper's logins, and returns the first line that is no login.
///
/// `admits` judges a user and password. A wrong one is refused even where none is needed.
pub async fn read_first_line(
    stream: &mut (impl AsyncBufRead + AsyncWrite + Unpin),
    needs_password: bool,
    admits: impl Fn(&[u8]) -> bool,
) -> io::Result<Vec<u8>> {
    let mut is_admitted = !needs_password;
    let mut has_failed = false;
    for _ in 0..=MAX_LOGINS {
        let mut line = Vec::new();
        let mut limited = (&mut *stream).take(MAX_LINE_LENGTH);
        let length = limited.read_until(b'\n', &mut line).await;

        if let Some(token) = token_of(&line) {
            is_admitted = admits(token);
            has_failed = !is_admitted;
            let answer = if is_admitted { ACK } else { REFUSED };
            tcp::send(stream, &[answer]).await?;
            continue;
        }

        if has_failed {
            break;
        }
        if length? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if !is_admitted {
            return Err(permission_denied("it gave no password"));
        }
        return Ok(line);
    }
    Err(permission_denied("it gave a wrong password"))
}

/// The user and password of a login line.
fn token_of(line: &[u8]) -> Option<&[u8]> {
    line.strip_prefix(LOGIN)?.strip_suffix(b"\n")
}

//! Gives a password to a memcached that was started with `-Y`.

use std::io;
use std::sync::Arc;

use super::users::Users;
use crate::protocol::reply::Garbled;

/// memcached reads no more users than this.
const MAX_ATTEMPTS: usize = 8;

/// The exchange of a password on one connection. Each user is tried in turn, so that a password can
/// be replaced step by step.
pub struct LoginExchange {
    users: Arc<Users>,
    /// How many passwords have been sent.
    attempts: usize,
}

impl LoginExchange {
    /// A password has the form of a `set`, which a member without `-Y` would store for anybody to
    /// read. So the exchange begins by finding out whether the member wants one.
    pub const FIRST_REQUEST: &[u8] = b"version\r\n";

    pub fn new(users: Arc<Users>) -> Self {
        Self { users, attempts: 0 }
    }

    /// Takes a reply, without its line ending. Returns the next request, or `None` once the
    /// connection can be used.
    pub fn handle_reply(&mut self, line: &[u8]) -> io::Result<Option<Vec<u8>>> {
        match (self.attempts, line) {
            (0, _) if line.starts_with(b"VERSION ") => return Ok(None),
            (1.., b"STORED") => return Ok(None),
            (0, b"CLIENT_ERROR unauthenticated") => {}
            (1.., _) if line.starts_with(b"CLIENT_ERROR ") => {}
            (_, b"ERROR Too many open connections") => {
                return Err(Garbled::TooManyConnections.into());
            }
            _ => return Err(Garbled::Unexpected.into()),
        }

        let Some(token) = self.users.tokens().take(MAX_ATTEMPTS).nth(self.attempts) else {
            return Err(io::Error::new(
                io::ErrorKind::PermissionDenied,
                "refused every password in the auth file",
            ));
        };
        self.attempts += 1;
        let line = format!("set auth 0 0 {}\r\n", token.len());
        Ok(Some([line.as_bytes(), token, b"\r\n"].concat()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::security::users::tests::users;

    #[test]
    fn a_password_is_sent_only_when_asked_for_and_each_only_once() {
        let login = || LoginExchange::new(users("a:old\na:new\n").unwrap());
        assert_eq!(login().handle_reply(b"VERSION 1.6.18").unwrap(), None);
        assert!(login().handle_reply(b"ERROR").is_err());

        let mut login = login();
        let failure = b"CLIENT_ERROR authentication failure";
        assert_eq!(
            login
                .handle_reply(b"CLIENT_ERROR unauthenticated")
                .unwrap()
                .unwrap(),
            b"set auth 0 0 5\r\na old\r\n"
        );
        assert_eq!(
            login.handle_reply(failure).unwrap().unwrap(),
            b"set auth 0 0 5\r\na new\r\n"
        );
        assert_eq!(
            login.handle_reply(failure).unwrap_err().kind(),
            io::ErrorKind::PermissionDenied
        );
    }
}

//! A file of `user:password` lines, as memcached's `-Y` takes.

use std::path::Path;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::file::{FileContent, FileError, WatchedFiles};

/// memcached's own limit.
const MAX_LINE_LENGTH: usize = 254;
const MAX_USERS: usize = 1024;

/// A file of users, which is read again when it changes.
pub struct UserFile(WatchedFiles<Users>);

impl UserFile {
    pub fn open(path: &Path) -> Result<Self, FileError> {
        WatchedFiles::open(vec![path.into()], |contents| Users::parse(&contents[0])).map(Self)
    }

    pub fn get(&self) -> Arc<Users> {
        self.0.get()
    }
}

/// The users in a file, of which there is at least one.
pub struct Users(Vec<User>);

struct User {
    /// The name, a space and the password, as the text protocol sends them.
    token: Vec<u8>,
    digest: [u8; 32],
}

/// The name's length is part of the digest, so that no other split of the same bytes has it.
fn digest(name: &[u8], password: &[u8]) -> [u8; 32] {
    Sha256::new()
        .chain_update(name.len().to_be_bytes())
        .chain_update(name)
        .chain_update(password)
        .finalize()
        .into()
}

impl Users {
    fn parse(content: &FileContent) -> Result<Self, FileError> {
        let mut users = Vec::new();
        for (number, line) in (1..).zip(content.bytes.split(|&byte| byte == b'\n')) {
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            if line.is_empty() {
                continue;
            }
            match User::parse(line) {
                Ok(user) => users.push(user),
                Err(problem) => return Err(content.error(format!("line {number} {problem}"))),
            }
        }
        match users.len() {
            0 => Err(content.error("it has no line of the form user:password")),
            1..=MAX_USERS => Ok(Self(users)),
            _ => Err(content.error(format!("it has more users than the limit of {MAX_USERS}"))),
        }
    }

    /// Whether some user has this name and password. Digests are compared, and all of them, so the
    /// time taken tells nothing of any name or password.
    pub fn admits(&self, name: &[u8], password: &[u8]) -> bool {
        let given = digest(name, password);
        let mut found = Choice::from(0);
        for user in &self.0 {
            found |= user.digest.ct_eq(&given);
        }
        found.into()
    }

    /// Like [`Self::admits`], for a name, a space and a password.
    pub fn admits_token(&self, token: &[u8]) -> bool {
        memchr::memchr(b' ', token)
            .is_some_and(|space| self.admits(&token[..space], &token[space + 1..]))
    }

    /// Each user's name, a space and its password.
    pub fn tokens(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|user| &user.token[..])
    }
}

impl User {
    fn parse(line: &[u8]) -> Result<Self, &'static str> {
        let colon = memchr::memchr(b':', line).ok_or("is not of the form user:password")?;
        let name = &line[..colon];
        let password = &line[colon + 1..];
        if name.is_empty() || password.is_empty() {
            Err("has an empty user or password")
        } else if line.len() > MAX_LINE_LENGTH {
            Err("is longer than the limit of 254 bytes")
        } else if name.contains(&b' ')
            || line.iter().any(u8::is_ascii_control)
            || line.starts_with("\u{feff}".as_bytes())
        {
            Err("has a space in its user, a control character or a byte order mark")
        } else {
            Ok(Self {
                token: [name, b" ", password].concat(),
                digest: digest(name, password),
            })
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn users(text: &str) -> Result<Arc<Users>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        UserFile::open(file.path())
            .map(|file| file.get())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn a_user_is_admitted_only_with_its_own_whole_password() {
        let users = users("ann:se:cret\r\n\nbob:other").unwrap();
        assert!(users.admits(b"ann", b"se:cret"));
        assert!(users.admits(b"bob", b"other"));
        for (name, password) in [
            ("ann", "other"),
            ("ann", "se:cre"),
            ("ann:se", "cret"),
            ("anns", "e:cret"),
            ("", ""),
        ] {
            assert!(
                !users.admits(name.as_bytes(), password.as_bytes()),
                "{name} {password}"
            );
        }
    }

    #[test]
    fn a_mistake_is_named_by_its_line_and_never_quoted() {
        let long = format!("ann:hunter2{}", "x".repeat(250));
        for line in [
            "hunter2",
            ":hunter2",
            "a b:hunter2",
            "ann:hunter2\t",
            "\u{feff}ann:hunter2",
            &long,
        ] {
            let error = users(&format!("bob:other\n{line}\n")).err().unwrap();
            assert!(error.contains(": line 2 "), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
        assert!(users("\n").err().unwrap().contains("no line"));
    }
}

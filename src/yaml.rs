//! Reads the YAML files that users write. `serde_yaml` is archived, so only this module knows it.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeSeed;

const MAX_SIZE: usize = 1 << 20;
/// The parser's time grows with the square of the nesting, and no file of ours nests at all deeply.
const MAX_DEPTH: u32 = 32;

/// Why a file cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Error {
    path: PathBuf,
    line: Option<usize>,
    fault: FileFault,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
enum FileFault {
    #[error("{0}")]
    Unreadable(String),
    #[error("the file is larger than the limit of 1 MiB")]
    TooLarge,
    #[error("line {line} is not {encoding} text: save the file as UTF-8")]
    NotText { line: usize, encoding: &'static str },
    #[error("brackets nest deeper than the limit of {MAX_DEPTH}")]
    TooDeep,
    #[error("{0}")]
    Content(String),
}

impl Error {
    /// The error for a file that is valid YAML, and says something that cannot be used.
    pub fn content(path: &Path, cause: impl fmt::Display) -> Self {
        Self::new(path, FileFault::Content(cause.to_string()))
    }

    fn new(path: &Path, fault: FileFault) -> Self {
        Self {
            path: path.into(),
            line: None,
            fault,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}", self.fault)
    }
}

/// A file that is polled by its path. Polling survives every way of replacing the file, a
/// ConfigMap's included.
pub struct Watch {
    path: PathBuf,
    text: Result<String, Error>,
}

impl Watch {
    /// A file that is being written in place can be valid and incomplete, so a change must stand
    /// for this long.
    const SETTLE_TIME: Duration = Duration::from_millis(50);

    pub fn open(path: PathBuf) -> Self {
        Self {
            text: read(&path),
            path,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The file's text as of the last change.
    pub fn text(&self) -> Result<&str, Error> {
        self.text.as_deref().map_err(Clone::clone)
    }

    /// Reads the file again, and keeps the new text if it has settled.
    pub async fn has_changed(&mut self) -> bool {
        let text = read(&self.path);
        if text == self.text {
            return false;
        }

        tokio::time::sleep(Self::SETTLE_TIME).await;
        let has_settled = text == read(&self.path);
        if has_settled {
            self.text = text;
        }
        has_settled
    }
}

/// The file's text, from any encoding that YAML allows and editors produce.
fn read(path: &Path) -> Result<String, Error> {
    let text = match read_bytes(path) {
        Ok(bytes) => decode(&bytes),
        Err(error) => Err(FileFault::Unreadable(error.to_string())),
    };
    text.map_err(|fault| Error::new(path, fault))
}

/// Reads up to one byte more than the limit, which shows that the file is too large.
fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_SIZE as u64 + 1)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> Result<String, FileFault> {
    if bytes.len() > MAX_SIZE {
        return Err(FileFault::TooLarge);
    }

    // Without a byte order mark, YAML tells the encoding by the zeros in the first character.
    let unmarked = match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or((unmarked, 0));
    let (text, is_malformed) = encoding.decode_without_bom_handling(&bytes[mark_length..]);

    let is_not_text = |c| c == '\0' || (is_malformed && c == char::REPLACEMENT_CHARACTER);
    match text.find(is_not_text) {
        Some(at) => Err(FileFault::NotText {
            line: text[..at].split('\n').count(),
            encoding: encoding.name(),
        }),
        None => Ok(text.into_owned()),
    }
}

/// Reads `text` with `seed`. An error names `path` and the line.
pub fn parse<'de, S: DeserializeSeed<'de>>(
    path: &Path,
    text: &'de str,
    seed: S,
) -> Result<S::Value, Error> {
    if nests_too_deeply(text) {
        return Err(Error::new(path, FileFault::TooDeep));
    }

    let error = match seed.deserialize(serde_yaml::Deserializer::from_str(text)) {
        Ok(value) => return Ok(value),
        Err(error) => error,
    };
    let Some(location) = error.location() else {
        return Err(Error::content(path, error));
    };

    let line_text = text.lines().nth(location.line().saturating_sub(1));
    let hint = white_space_hint(line_text.unwrap_or_default());
    Err(Error {
        line: Some(location.line()),
        ..Error::content(path, format!("{error}{hint}"))
    })
}

fn nests_too_deeply(text: &str) -> bool {
    let mut depth = 0_u32;
    for byte in text.bytes() {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_DEPTH {
            return true;
        }
    }
    false
}

/// Points out a cause of errors that the user cannot see in the line.
fn white_space_hint(line: &str) -> &'static str {
    match line.chars().find(|&c| c != ' ' && c.is_whitespace()) {
        Some('\t') => " (the line has a tab: indent YAML with spaces)",
        Some(_) => " (the line has a character that only looks like a space)",
        None => "",
    }
}

//! Reads the YAML files that users write. `serde_yaml` is archived, so only this module knows it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeSeed;

const MAX_SIZE: usize = 1 << 20;
/// The parser's time grows with the square of the nesting, and no file of ours nests at all deeply.
const MAX_DEPTH: i32 = 32;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{}: {problem}", path.display(), line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct Error {
    path: PathBuf,
    line: Option<usize>,
    problem: Problem,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
enum Problem {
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
    /// For a file that is valid YAML, and says something that cannot be used.
    pub fn content(path: &Path, cause: impl std::fmt::Display) -> Self {
        Self::new(path, Problem::Content(cause.to_string()))
    }

    fn new(path: &Path, problem: Problem) -> Self {
        Self {
            path: path.into(),
            line: None,
            problem,
        }
    }
}

/// A file that is polled by its path. That survives every way of replacing it, a ConfigMap's included.
pub struct Watch {
    path: PathBuf,
    text: Result<String, Error>,
}

impl Watch {
    /// A file that is being written in place can be valid and incomplete, so a change must stand for this long.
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

    /// As of the last change.
    pub fn text(&self) -> Result<&str, Error> {
        self.text.as_deref().map_err(Clone::clone)
    }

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
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_SIZE as u64 + 1).read_to_end(&mut bytes));
    read.map_err(|error| Problem::Unreadable(error.to_string()))
        .and_then(|_| decode(&bytes))
        .map_err(|problem| Error::new(path, problem))
}

fn decode(bytes: &[u8]) -> Result<String, Problem> {
    if bytes.len() > MAX_SIZE {
        return Err(Problem::TooLarge);
    }
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    match text.find(|c| c == '\0' || malformed && c == char::REPLACEMENT_CHARACTER) {
        Some(at) => Err(Problem::NotText {
            line: text[..at].split('\n').count(),
            encoding: encoding.name(),
        }),
        None => Ok(text.into_owned()),
    }
}

/// Errors name the file and the line.
pub fn parse<'de, S: DeserializeSeed<'de>>(
    path: &Path,
    text: &'de str,
    seed: S,
) -> Result<S::Value, Error> {
    let mut depths = text.bytes().scan(0, |depth, byte| {
        *depth = (*depth + i32::from(matches!(byte, b'[' | b'{'))
            - i32::from(matches!(byte, b']' | b'}')))
        .max(0);
        Some(*depth)
    });
    if depths.any(|depth| depth > MAX_DEPTH) {
        return Err(Error::new(path, Problem::TooDeep));
    }
    seed.deserialize(serde_yaml::Deserializer::from_str(text))
        .map_err(|error| {
            let Some(line) = error.location().map(|location| location.line()) else {
                return Error::content(path, error);
            };
            let source = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
            let hint = match source.chars().find(|&c| c != ' ' && c.is_whitespace()) {
                Some('\t') => " (the line has a tab: indent YAML with spaces)",
                Some(_) => " (the line has a character that only looks like a space)",
                None => "",
            };
            Error {
                line: Some(line),
                ..Error::content(path, format!("{error}{hint}"))
            }
        })
}

//! Reads the YAML files that users write. `serde_yaml` is archived, so only this module knows it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeSeed;

const LARGEST: usize = 1 << 20;
/// The parser's time grows with the square of the nesting, and no file of ours nests at all deeply.
const DEEPEST: i32 = 32;

/// The file's text, from any encoding that YAML allows and editors produce.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LARGEST as u64 + 1).read_to_end(&mut bytes));
    read.map_err(|error| error.to_string())
        .and_then(|_| decode(&bytes))
        .map_err(|why| format!("{}: {why}", path.display()))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    if bytes.len() > LARGEST {
        return Err("the file is larger than the limit of 1 MiB".into());
    }
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    match text.find(|c| c == '\0' || malformed && c == char::REPLACEMENT_CHARACTER) {
        Some(at) => Err(format!(
            "line {} is not {} text: save the file as UTF-8",
            text[..at].split('\n').count(),
            encoding.name()
        )),
        None => Ok(text.into_owned()),
    }
}

/// Errors name the file and the line.
pub fn parse<'de, S: DeserializeSeed<'de>>(path: &Path, text: &'de str, seed: S) -> Result<S::Value, String> {
    let path = path.display();
    let mut depths = text.bytes().scan(0, |depth, byte| {
        *depth = (*depth + i32::from(matches!(byte, b'[' | b'{')) - i32::from(matches!(byte, b']' | b'}'))).max(0);
        Some(*depth)
    });
    if depths.any(|depth| depth > DEEPEST) {
        return Err(format!("{path}: brackets nest deeper than the limit of {DEEPEST}"));
    }
    seed.deserialize(serde_yaml::Deserializer::from_str(text)).map_err(|error| {
        let Some(line) = error.location().map(|location| location.line()) else { return format!("{path}: {error}") };
        let source = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        let hint = match source.chars().find(|&c| c != ' ' && c.is_whitespace()) {
            Some('\t') => " (the line has a tab: indent YAML with spaces)",
            Some(_) => " (the line has a character that only looks like a space)",
            None => "",
        };
        format!("{path}:{line}: {error}{hint}")
    })
}

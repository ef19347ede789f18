//! The item of format 1 that says whether a replica may have missed a write.
//!
//! A mark's first word is `=` or `?`, and a random id. Further words are only ever appended, so a
//! mark with the same id has lost none. After `=` those words name every miss. After `?` some
//! misses may have been lost with an earlier mark.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// Unlike the handoff's items, those with this prefix are routed and handed over like an
/// application's.
pub const PREFIX: &str = "__memring/";
/// Beyond this size a mark names no more members, and says that any key may have been missed.
const MAX_SIZE: usize = 2048;
/// The word that sets a mark before any write has skipped the replica.
pub(super) const SUSPECT: &str = " .";

#[inline]
pub fn is_own_key(key: &[u8]) -> bool {
    key.starts_with(PREFIX.as_bytes())
}

pub fn mark_key(zone: &str) -> String {
    format!("{PREFIX}mark:{zone}")
}

/// Keys whose copies in a replica may be old or missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub enum Missed {
    /// The keys that the ring with this digest gives to the member whose name has this hash.
    Share {
        ring: u64,
        member: u64,
    },
    All,
}

impl Missed {
    pub fn share(ring_digest: u64, member: &str) -> Self {
        Self::Share {
            ring: ring_digest,
            member: xxh3_64(member.as_bytes()),
        }
    }

    /// A word of a later release counts as the worst case.
    fn parse(word: &str) -> Self {
        if let Some((ring, member)) = word.split_once(':')
            && let Ok(ring) = u64::from_str_radix(ring, 16)
            && let Ok(member) = u64::from_str_radix(member, 16)
        {
            return Self::Share { ring, member };
        }
        Self::All
    }
}

impl From<String> for Missed {
    fn from(word: String) -> Self {
        Self::parse(&word)
    }
}

impl From<Missed> for String {
    fn from(missed: Missed) -> Self {
        missed.to_string().trim_start().into()
    }
}

impl fmt::Display for Missed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Share { ring, member } => write!(f, " {ring:x}:{member:x}"),
            Self::All => f.write_str(" *"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MarkState {
    /// The replica has every acknowledged write.
    Clear,
    /// The mark stands in for one that was lost, and says nothing.
    Blank,
    /// The replica may have missed a write.
    Set,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Mark {
    pub id: u64,
    pub state: MarkState,
    /// Whether `missed` goes back to when the replica was last trusted.
    pub is_complete: bool,
    pub missed: Vec<Missed>,
    /// memcached has flagged the item as fetched.
    pub was_read: bool,
    /// The length of the item's value.
    size: usize,
}

impl Mark {
    pub fn new_clear() -> String {
        format!("={:x}", fastrand::u64(..))
    }

    pub fn new_blank() -> String {
        format!("?{:x}", fastrand::u64(..))
    }

    pub fn parse(value: &[u8]) -> Self {
        let text = String::from_utf8_lossy(value);
        let (first, rest) = text.split_once(' ').unwrap_or((&text, ""));
        let state = match (first.as_bytes().first(), rest) {
            (Some(b'='), "") => MarkState::Clear,
            (_, "") => MarkState::Blank,
            _ => MarkState::Set,
        };
        let missed = rest
            .split_whitespace()
            .filter(|&word| word != SUSPECT.trim())
            .map(Missed::parse)
            .collect();
        Self {
            id: xxh3_64(first.as_bytes()),
            state,
            is_complete: first.starts_with('='),
            missed,
            was_read: false,
            size: value.len(),
        }
    }

    /// Whether the mark is set, although its replica has missed nothing.
    pub fn is_bare(&self) -> bool {
        self.state == MarkState::Set && self.is_complete && self.missed.is_empty()
    }

    /// Whether a repair of this mark will check the keys of `missed`.
    pub fn names(&self, missed: Missed) -> bool {
        self.missed
            .iter()
            .any(|&other| other == missed || other == Missed::All)
    }

    /// What to append so that the mark names all of `wanted`.
    pub fn lacking(&self, wanted: impl Iterator<Item = Missed>) -> String {
        let words: String = wanted
            .filter(|&missed| !self.names(missed))
            .map(|missed| missed.to_string())
            .collect();
        if !words.is_empty() && self.size + words.len() > MAX_SIZE {
            Missed::All.to_string()
        } else {
            words
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARE: Missed = Missed::Share {
        ring: 0xab,
        member: 0xcd,
    };

    #[test]
    fn the_format_is_frozen() {
        let read = |text: &str| {
            let mark = Mark::parse(text.as_bytes());
            (mark.state, mark.is_complete, mark.missed)
        };
        assert_eq!(mark_key("a"), "__memring/mark:a");
        assert_eq!(read("=1f"), (MarkState::Clear, true, vec![]));
        assert_eq!(read("?1f"), (MarkState::Blank, false, vec![]));
        assert_eq!(read("=1f ."), (MarkState::Set, true, vec![]));
        assert_eq!(
            read("?1f . ab:cd *"),
            (MarkState::Set, false, vec![SHARE, Missed::All])
        );
        assert_eq!(
            read("=1f from-a-later-release"),
            (MarkState::Set, true, vec![Missed::All])
        );
        assert_eq!(read(""), (MarkState::Blank, false, vec![]));
    }

    #[test]
    fn a_mark_stops_growing() {
        let mut text = Mark::new_clear();
        for member in 0..1000 {
            let missed = Missed::Share {
                ring: u64::MAX,
                member,
            };
            text += &Mark::parse(text.as_bytes()).lacking([missed].into_iter());
            assert!(Mark::parse(text.as_bytes()).names(missed));
        }
        assert!(text.len() <= MAX_SIZE + 2);
    }
}

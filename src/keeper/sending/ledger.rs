//! The version of each moving key that was listed or copied, for comparing with a later key dump in bounded memory.

use std::io;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::handoff::{Comparison, Expiry, Version};
use crate::keeper::key_sets::spool::Spool;

const MEMORY: usize = 1 << 20;
/// A longer ledger is split by the keys' hashes into [`PARTS`], which are compared one after the other.
const MAX_COMPARED_ENTRIES: u64 = 16_384;
const PARTS: u64 = 16;
/// A part that is still too long after this many splits has a few keys very often, and so takes little memory.
const MAX_SPLITS: u64 = 6;
/// These stand for the two kinds of [`Expiry`] that are no time.
const NEVER: u64 = 0;
const UNKNOWN: u64 = u64::MAX;

pub struct Ledger {
    /// Each is a cas, an expiry time and a key. A failure is kept until they are read, which most handoffs never do.
    entries: io::Result<Spool>,
    entry: Vec<u8>,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            entries: Ok(Spool::new(MEMORY)),
            entry: Vec::new(),
        }
    }
}

impl Ledger {
    pub fn len(&self) -> u64 {
        self.entries.as_ref().map_or(0, Spool::len)
    }

    pub fn push(&mut self, key: &[u8], version: Version) {
        let Ok(entries) = &mut self.entries else {
            return;
        };
        let expiry = match version.expiry {
            Expiry::Never => NEVER,
            Expiry::At(time) => time,
            Expiry::Unknown => UNKNOWN,
        };
        self.entry.clear();
        self.entry.extend(version.cas.to_le_bytes());
        self.entry.extend(expiry.to_le_bytes());
        self.entry.extend_from_slice(key);
        if let Err(error) = entries.push(&self.entry) {
            self.entries = Err(error);
        }
    }

    /// Takes out the oldest entries.
    pub fn pop_some(&mut self, most: usize) -> io::Result<Vec<(Vec<u8>, Version)>> {
        let entries = self
            .entries
            .as_mut()
            .map_err(|error| io::Error::other(error.to_string()))?;
        let mut popped = Vec::new();
        while popped.len() < most
            && let Some(entry) = entries.pop()?
        {
            let (key, version) = decode(entry)?;
            popped.push((key.into(), version));
        }
        Ok(popped)
    }

    /// Takes the entries of a new `dump` in place of its own, and returns the keys that have changed or gone.
    pub async fn update(&mut self, dump: Self) -> io::Result<Spool> {
        let known = std::mem::take(self).entries?;
        let dump = dump.entries?;
        // This can take seconds, in which the keeper's pulse must go on.
        let findings = tokio::task::spawn_blocking(move || {
            let mut findings = Findings {
                written: Spool::new(MEMORY),
                ledger: Self::default(),
            };
            findings.compare(known, dump, 0).map(|()| findings)
        });
        let Findings { written, ledger } = findings.await??;
        *self = ledger;
        Ok(written)
    }
}

struct Findings {
    written: Spool,
    ledger: Ledger,
}

impl Findings {
    fn compare(&mut self, mut known: Spool, mut dump: Spool, splits: u64) -> io::Result<()> {
        if known.len() > MAX_COMPARED_ENTRIES && splits < MAX_SPLITS {
            for (known, dump) in split(known, splits)?.into_iter().zip(split(dump, splits)?) {
                self.compare(known, dump, splits + 1)?;
            }
            return Ok(());
        }
        let mut comparison = Comparison::default();
        while let Some(entry) = known.pop()? {
            let (key, version) = decode(entry)?;
            comparison.handle_known(key, version);
        }
        while let Some(entry) = dump.pop()? {
            let (key, version) = decode(entry)?;
            if comparison.has_changed(key, version) {
                self.written.push(key)?;
            }
            self.ledger.push(key, version);
        }
        for key in comparison.into_gone() {
            self.written.push(&key)?;
        }
        Ok(())
    }
}

/// A key's entries stay together, and in their order.
fn split(mut entries: Spool, seed: u64) -> io::Result<Vec<Spool>> {
    let mut parts = Vec::from_iter((0..PARTS).map(|_| Spool::new(0)));
    while let Some(entry) = entries.pop()? {
        let (key, _) = decode(entry)?;
        let part = xxh3_64_with_seed(key, seed) % PARTS;
        parts[part as usize].push(entry)?;
    }
    Ok(parts)
}

fn decode(entry: &[u8]) -> io::Result<(&[u8], Version)> {
    let (cas, rest) = entry
        .split_first_chunk()
        .ok_or(io::ErrorKind::InvalidData)?;
    let (expiry, key) = rest.split_first_chunk().ok_or(io::ErrorKind::InvalidData)?;
    let expiry = match u64::from_le_bytes(*expiry) {
        NEVER => Expiry::Never,
        UNKNOWN => Expiry::Unknown,
        time => Expiry::At(time),
    };
    Ok((
        key,
        Version {
            cas: u64::from_le_bytes(*cas),
            expiry,
        },
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ledger(entries: impl Iterator<Item = (u32, u64)>) -> Ledger {
        let mut ledger = Ledger::default();
        for (key, cas) in entries {
            ledger.push(
                format!("{key:0250}").as_bytes(),
                Version {
                    cas,
                    expiry: Expiry::At(7),
                },
            );
        }
        ledger
    }

    async fn written(ledger: &mut Ledger, dump: Ledger) -> Vec<u32> {
        let keys = ledger
            .update(dump)
            .await
            .unwrap()
            .pop_some(usize::MAX)
            .unwrap();
        let mut numbers = Vec::from_iter(
            keys.iter()
                .map(|key| str::from_utf8(key).unwrap().parse().unwrap()),
        );
        numbers.sort();
        numbers
    }

    #[tokio::test]
    async fn a_long_ledger_gives_exactly_the_keys_that_are_new_changed_or_gone() {
        let hot_key = (1..=20_000).map(|cas| (5, cas));
        let mut known = ledger((0..40_000).map(|key| (key, 20_000)).chain(hot_key));
        let dump = || ledger((1..=40_000).map(|key| (key, if key == 777 { 1 } else { 20_000 })));
        assert_eq!(written(&mut known, dump()).await, [0, 777, 40_000]);
        assert_eq!(known.len(), 40_000);
        assert_eq!(written(&mut known, dump()).await, [0; 0]);
    }
}

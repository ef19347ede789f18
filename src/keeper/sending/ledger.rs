//! Remembers the version of each moving key, to find the writes that the journal has missed.
//!
//! After a gap in the journal, any copy may be out of date. Every write changes an item's cas or
//! its expiry time, or removes the item. So the keys to copy again are those whose version differs
//! from the ledger's. There are two ways to learn the present versions:
//!
//! - A new key dump, which [`Ledger::update`] compares. This also finds keys that are new.
//! - Asking memcached for each key that has been copied, which `Copier::check_copies` does. A
//!   member that has run out of time has sent only a part of its keys, and cannot list them all
//!   again.
//!
//! Both rest on one invariant. A key of which a new owner has a value is either in the backlog, or
//! its last copy is in the ledger.

use std::collections::HashMap;
use std::io;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::versions::VersionLog;
use crate::handoff::{Comparison, Expiry, Version};
use crate::keeper::key_sets::spool::Spool;

/// Each list spills to a file beyond this many bytes.
const MEMORY: usize = 1 << 20;
/// A longer ledger is split by the keys' hashes into [`PARTS`], which are compared one by one.
const MAX_COMPARED_ENTRIES: u64 = 16_384;
const PARTS: u64 = 16;
/// A part that is still too long after this many splits has a few keys very often, and so takes
/// little memory.
const MAX_SPLITS: u64 = 6;

pub struct Ledger {
    /// The versions that key dumps have shown, with exact expiry times.
    listed: VersionLog,
    /// The versions that have been sent. A read gives only the seconds that an item has left, so
    /// these expiry times can be a second off.
    copied: VersionLog,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            listed: VersionLog::new(MEMORY),
            copied: VersionLog::new(MEMORY),
        }
    }
}

impl Ledger {
    /// An empty list for the versions that [`Self::update`] takes.
    pub fn new_dump() -> VersionLog {
        VersionLog::new(MEMORY)
    }

    pub fn len(&self) -> u64 {
        self.listed.len() + self.copied.len()
    }

    pub fn record_listed(&mut self, key: &[u8], version: Version) {
        self.listed.push(key, version);
    }

    pub fn record_copy(&mut self, key: &[u8], version: Version) {
        self.copied.push(key, version);
    }

    /// Takes out all copies. The caller must record each again, or put its key in the backlog.
    pub fn take_copies(&mut self) -> VersionLog {
        std::mem::replace(&mut self.copied, VersionLog::new(MEMORY))
    }

    /// Returns the keys that are new, changed or gone in a new `dump`. The caller must put them in
    /// the backlog. The ledger is left with the dump, and the last copy of each unchanged key.
    pub async fn update(&mut self, dump: VersionLog) -> io::Result<Spool> {
        let known = std::mem::take(self);
        // The comparison can take seconds, in which the keeper's pulse must go on.
        let comparison = tokio::task::spawn_blocking(move || {
            let mut findings = Findings {
                written: Spool::new(MEMORY),
                ledger: Self::default(),
            };
            findings.compare(known, dump, 0)?;
            io::Result::Ok(findings)
        });
        let findings = comparison.await??;
        *self = findings.ledger;
        Ok(findings.written)
    }
}

/// What the comparison of a ledger with a dump has found so far.
struct Findings {
    written: Spool,
    /// The ledger that replaces the old one.
    ledger: Ledger,
}

impl Findings {
    /// Splits `known` and `dump` alike until each part can be compared in memory.
    fn compare(&mut self, known: Ledger, dump: VersionLog, splits: u64) -> io::Result<()> {
        if known.len() <= MAX_COMPARED_ENTRIES || splits >= MAX_SPLITS {
            return self.compare_in_memory(known, dump);
        }
        let listed = split(known.listed, splits)?;
        let copied = split(known.copied, splits)?;
        let dumps = split(dump, splits)?;
        for ((listed, copied), dump) in listed.into_iter().zip(copied).zip(dumps) {
            self.compare(Ledger { listed, copied }, dump, splits + 1)?;
        }
        Ok(())
    }

    fn compare_in_memory(&mut self, mut known: Ledger, mut dump: VersionLog) -> io::Result<()> {
        let mut comparison = Comparison::default();
        while let Some((key, version)) = known.listed.pop()? {
            comparison.handle_known(key, version);
        }

        // Copies come last, since a key's last copy is what its new owner has. They are kept by the
        // key's hash to save memory. A key that gets another's version is only copied once more.
        let mut last_copies = HashMap::new();
        while let Some((key, version)) = known.copied.pop()? {
            comparison.handle_known(key, without_expiry_time(version));
            last_copies.insert(xxh3_64(key), version);
        }

        while let Some((key, version)) = dump.pop()? {
            self.ledger.record_listed(key, version);
            if comparison.has_changed(key, version) {
                self.written.push(key)?;
            } else if let Some(&copy) = last_copies.get(&xxh3_64(key)) {
                self.ledger.record_copy(key, copy);
            }
        }
        for key in comparison.into_gone() {
            self.written.push(&key)?;
        }
        Ok(())
    }
}

/// A copy's expiry time is too rough to be compared with a dump's.
fn without_expiry_time(mut version: Version) -> Version {
    if let Expiry::At(_) = version.expiry {
        version.expiry = Expiry::Unknown;
    }
    version
}

/// Splits `log` into [`PARTS`]. A key's entries stay together, and in their order.
fn split(mut log: VersionLog, seed: u64) -> io::Result<Vec<VersionLog>> {
    let mut parts: Vec<_> = (0..PARTS).map(|_| VersionLog::new(0)).collect();
    while let Some((key, version)) = log.pop()? {
        let part = xxh3_64_with_seed(key, seed) % PARTS;
        parts[part as usize].push(key, version);
    }
    Ok(parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u32) -> Vec<u8> {
        format!("{number:0250}").into_bytes()
    }

    fn number(key: &[u8]) -> u32 {
        str::from_utf8(key).unwrap().parse().unwrap()
    }

    fn version(cas: u64, expires_at: u64) -> Version {
        let expiry = Expiry::At(expires_at);
        Version { cas, expiry }
    }

    /// The keys that a dump with these keys and versions shows to have been written.
    async fn written(
        ledger: &mut Ledger,
        entries: impl IntoIterator<Item = (u32, Version)>,
    ) -> Vec<u32> {
        let mut dump = Ledger::new_dump();
        for (number, version) in entries {
            dump.push(&key(number), version);
        }
        let mut keys = ledger.update(dump).await.unwrap();
        let keys = keys.pop_some(usize::MAX).unwrap();
        let mut numbers: Vec<_> = keys.iter().map(|key| number(key)).collect();
        numbers.sort();
        numbers
    }

    #[tokio::test]
    async fn a_long_ledger_gives_exactly_the_keys_that_are_new_changed_or_gone() {
        let mut ledger = Ledger::default();
        for number in 0..40_000 {
            ledger.record_listed(&key(number), version(20_000, 7));
        }
        for cas in 1..=20_000 {
            ledger.record_listed(&key(5), version(cas, 7));
        }
        let cas_of = |number| if number == 777 { 1 } else { 20_000 };
        let dump = || (1..=40_000).map(move |number| (number, version(cas_of(number), 7)));

        assert_eq!(written(&mut ledger, dump()).await, [0, 777, 40_000]);
        assert_eq!(ledger.len(), 40_000);
        assert_eq!(written(&mut ledger, dump()).await, [0; 0]);
    }

    #[tokio::test]
    async fn a_dump_leaves_the_last_copy_of_each_unchanged_key_to_be_checked_later() {
        let mut ledger = Ledger::default();
        for number in 0..20_000 {
            ledger.record_listed(&key(number), version(1, 7));
        }
        // Key 1 is copied twice, key 2 changes after its copy, and no other key is copied.
        for number in [1, 1, 2] {
            ledger.record_copy(&key(number), version(1, 8));
        }
        let cas_of = |number| if number == 2 { 2 } else { 1 };
        let dump = || (0..20_000).map(move |number| (number, version(cas_of(number), 7)));

        assert_eq!(written(&mut ledger, dump()).await, [2]);
        assert_eq!(written(&mut ledger, dump()).await, [0; 0]);
        let copies = ledger.take_copies().pop_some(usize::MAX).unwrap();
        assert_eq!(copies, [(key(1), version(1, 8))]);
    }

    #[tokio::test]
    async fn the_expiry_time_of_a_copy_never_passes_for_that_of_a_dump() {
        let mut ledger = Ledger::default();
        ledger.record_copy(&key(1), version(1, 7));
        assert_eq!(written(&mut ledger, [(1, version(1, 7))]).await, [1]);
    }

    #[tokio::test]
    async fn a_later_listing_does_not_hide_that_a_copy_is_out_of_date() {
        let mut ledger = Ledger::default();
        ledger.record_copy(&key(1), version(1, 7));
        ledger.record_listed(&key(1), version(2, 7));
        assert_eq!(written(&mut ledger, [(1, version(2, 7))]).await, [1]);
    }
}

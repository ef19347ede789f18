//! A list of keys with their versions, in bounded memory.

use std::io::{self, ErrorKind};

use crate::handoff::{Expiry, Version};
use crate::keeper::key_sets::spool::Spool;

/// These numbers stand for the two kinds of [`Expiry`] that are no time.
const NEVER: u64 = 0;
const UNKNOWN: u64 = u64::MAX;

/// Entries leave in the order that they came. A key can have several.
pub struct VersionLog {
    /// Each entry is a cas, an expiry time and a key. A failure to store one is kept until the
    /// entries are read, which most handoffs never do.
    entries: io::Result<Spool>,
    /// The room in which an entry is put together.
    scratch: Vec<u8>,
}

impl VersionLog {
    /// Entries go to a file once they take `memory` bytes.
    pub fn new(memory: usize) -> Self {
        Self {
            entries: Ok(Spool::new(memory)),
            scratch: Vec::new(),
        }
    }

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
        self.scratch.clear();
        self.scratch.extend(version.cas.to_le_bytes());
        self.scratch.extend(expiry.to_le_bytes());
        self.scratch.extend_from_slice(key);
        if let Err(error) = entries.push(&self.scratch) {
            self.entries = Err(error);
        }
    }

    /// Takes out the oldest entry. Fails if any entry has been lost.
    pub fn pop(&mut self) -> io::Result<Option<(&[u8], Version)>> {
        let entries = match &mut self.entries {
            Ok(entries) => entries,
            Err(error) => return Err(io::Error::other(error.to_string())),
        };
        let Some(entry) = entries.pop()? else {
            return Ok(None);
        };

        let (cas, rest) = entry.split_first_chunk().ok_or(ErrorKind::InvalidData)?;
        let (expiry, key) = rest.split_first_chunk().ok_or(ErrorKind::InvalidData)?;
        let cas = u64::from_le_bytes(*cas);
        let expiry = match u64::from_le_bytes(*expiry) {
            NEVER => Expiry::Never,
            UNKNOWN => Expiry::Unknown,
            time => Expiry::At(time),
        };
        Ok(Some((key, Version { cas, expiry })))
    }

    pub fn pop_some(&mut self, most: usize) -> io::Result<Vec<(Vec<u8>, Version)>> {
        let mut popped = Vec::new();
        while popped.len() < most
            && let Some((key, version)) = self.pop()?
        {
            popped.push((key.to_vec(), version));
        }
        Ok(popped)
    }
}

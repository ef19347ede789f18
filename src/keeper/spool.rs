//! A queue of keys in bounded memory.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

const CHUNK: usize = 256 << 10;
const CHUNKS_IN_MEMORY: usize = 16;

/// Splits keys that each follow a byte with their length, as in a spool and in the journal.
pub fn split_key(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&length, rest) = bytes.split_first()?;
    rest.split_at_checked(length.into())
}

enum Chunk {
    Memory(Vec<u8>),
    File { offset: u64, length: usize },
}

#[derive(Default)]
pub struct Spool {
    front: Vec<u8>,
    read: usize,
    middle: VecDeque<Chunk>,
    back: Vec<u8>,
    /// Has no name, so it goes with the process.
    file: Option<File>,
    file_length: u64,
    len: u64,
}

impl Spool {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn push(&mut self, key: &[u8]) -> io::Result<()> {
        self.back.push(key.len() as u8);
        self.back.extend_from_slice(key);
        self.len += 1;
        if self.back.len() >= CHUNK {
            let bytes = std::mem::take(&mut self.back);
            let chunk =
                if self.middle.len() < CHUNKS_IN_MEMORY { Ok(Chunk::Memory(bytes)) } else { self.spill(&bytes) };
            let explain =
                |error| io::Error::other(format!("cannot spool keys to TMPDIR, which must be writable: {error}"));
            self.middle.push_back(chunk.map_err(explain)?);
        }
        Ok(())
    }

    fn spill(&mut self, bytes: &[u8]) -> io::Result<Chunk> {
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        self.file.insert(file).write_all_at(bytes, self.file_length)?;
        let chunk = Chunk::File { offset: self.file_length, length: bytes.len() };
        self.file_length += bytes.len() as u64;
        Ok(chunk)
    }

    pub fn pop(&mut self) -> io::Result<Option<&[u8]>> {
        if self.read == self.front.len() {
            self.read = 0;
            match (self.middle.pop_front(), &self.file) {
                (Some(Chunk::Memory(bytes)), _) => self.front = bytes,
                (Some(Chunk::File { offset, length }), Some(file)) => {
                    self.front.resize(length, 0);
                    file.read_exact_at(&mut self.front, offset)?;
                }
                _ => self.front = std::mem::take(&mut self.back),
            }
        }
        Ok(split_key(&self.front[self.read..]).map(|(key, _)| {
            self.read += 1 + key.len();
            self.len -= 1;
            key
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_order_through_memory_and_file() {
        let (mut spool, mut popped) = (Spool::default(), 0);
        let key = |index| format!("{index:0100}").into_bytes();
        for index in 0..100_000 {
            spool.push(&key(index)).unwrap();
            if index % 5 == 0 {
                assert_eq!(spool.pop().unwrap().unwrap(), key(popped));
                popped += 1;
            }
        }
        assert!(spool.file_length > 0);
        (popped..100_000).for_each(|index| assert_eq!(spool.pop().unwrap().unwrap(), key(index)));
        assert_eq!((spool.len(), spool.pop().unwrap()), (0, None));
    }
}

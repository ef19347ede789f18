//! Queues of keys in bounded memory.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

const CHUNK: usize = 64 << 10;
/// Each key follows its length. That takes two bytes, since a key may come with a few more of its user's.
const LENGTH_SIZE: usize = size_of::<u16>();

enum Chunk {
    Memory(Vec<u8>),
    File { offset: u64, length: usize },
}

#[derive(Default)]
struct Queue {
    full: VecDeque<Chunk>,
    filling: Vec<u8>,
}

/// Several queues of keys, which spill to a file. Keys leave the queue of the lowest rank first, in the order that they
/// came.
pub struct Spool {
    queues: Vec<Queue>,
    rank: fn(u8) -> u8,
    /// The chunk that is being read, its queue, and how far.
    front: Vec<u8>,
    front_queue: usize,
    read: usize,
    /// How many more chunks may stay in memory.
    room: usize,
    /// It has no name in the file system, so it disappears with the process.
    file: Option<File>,
    file_length: u64,
    len: u64,
}

impl Spool {
    pub fn new(memory: usize) -> Self {
        Self {
            queues: Vec::new(),
            rank: |queue| queue,
            front: Vec::new(),
            front_queue: 0,
            read: 0,
            room: memory / CHUNK,
            file: None,
            file_length: 0,
            len: 0,
        }
    }

    pub fn rank_by(&mut self, rank: fn(u8) -> u8) {
        self.rank = rank;
        let rest = self.front.split_off(self.read);
        if let Some(queue) = self
            .queues
            .get_mut(self.front_queue)
            .filter(|_| !rest.is_empty())
        {
            queue.full.push_front(Chunk::Memory(rest));
        }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn push(&mut self, key: &[u8]) -> io::Result<()> {
        self.push_to(0, key)
    }

    pub fn push_to(&mut self, queue: u8, key: &[u8]) -> io::Result<()> {
        let queue = usize::from(queue);
        self.queues
            .resize_with(self.queues.len().max(queue + 1), Queue::default);
        if self.queues[queue].filling.len() + LENGTH_SIZE + key.len() > CHUNK {
            let bytes =
                std::mem::replace(&mut self.queues[queue].filling, Vec::with_capacity(CHUNK));
            let explain = |error| {
                io::Error::other(format!(
                    "cannot spool keys to TMPDIR, which must be writable: {error}"
                ))
            };
            let chunk = self.store(bytes).map_err(explain)?;
            self.queues[queue].full.push_back(chunk);
        }
        self.queues[queue]
            .filling
            .extend((key.len() as u16).to_le_bytes());
        self.queues[queue].filling.extend_from_slice(key);
        self.len += 1;
        Ok(())
    }

    fn store(&mut self, bytes: Vec<u8>) -> io::Result<Chunk> {
        if self.room > 0 {
            self.room -= 1;
            return Ok(Chunk::Memory(bytes));
        }
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        self.file
            .insert(file)
            .write_all_at(&bytes, self.file_length)?;
        let chunk = Chunk::File {
            offset: self.file_length,
            length: bytes.len(),
        };
        self.file_length += bytes.len() as u64;
        Ok(chunk)
    }

    pub fn pop(&mut self) -> io::Result<Option<&[u8]>> {
        if self.read == self.front.len() {
            let queues = self.queues.iter_mut().enumerate();
            let filled =
                queues.filter(|(_, queue)| !queue.full.is_empty() || !queue.filling.is_empty());
            let Some((index, queue)) = filled.min_by_key(|(index, _)| (self.rank)(*index as u8))
            else {
                return Ok(None);
            };
            self.front_queue = index;
            self.read = 0;
            match (queue.full.pop_front(), &self.file) {
                (Some(Chunk::Memory(bytes)), _) => (self.front, self.room) = (bytes, self.room + 1),
                (Some(Chunk::File { offset, length }), Some(file)) => {
                    self.front.resize(length, 0);
                    file.read_exact_at(&mut self.front, offset)?;
                }
                _ => self.front = std::mem::take(&mut queue.filling),
            }
        }
        let Some((length, rest)) = self.front[self.read..].split_first_chunk() else {
            return Ok(None);
        };
        let length = usize::from(u16::from_le_bytes(*length));
        self.read += LENGTH_SIZE + length;
        self.len -= 1;
        Ok(rest.get(..length))
    }

    pub fn pop_some(&mut self, most: usize) -> io::Result<Vec<Vec<u8>>> {
        (0..most)
            .map_while(|_| self.pop().map(|key| key.map(Vec::from)).transpose())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_order_through_memory_and_file() {
        let mut spool = Spool::new(4 << 20);
        let mut popped = 0;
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

    #[test]
    fn lower_ranks_leave_first_also_after_a_change() {
        let mut spool = Spool::new(CHUNK);
        let key = |index: u32| format!("{}:{index:050}", 6 - index % 4 * 2).into_bytes();
        (0..20_000)
            .map(key)
            .for_each(|key| spool.push_to(key[0] - b'0', &key).unwrap());
        let first = spool.pop_some(7000).unwrap();
        spool.rank_by(|queue| 9 - queue);
        let rest = spool.pop_some(usize::MAX).unwrap();
        assert!(first.is_sorted());
        assert!(first[6999][0] == b'2');
        assert!(rest.len() == 13_000);
        assert!(rest.is_sorted_by_key(|key| (b'9' - key[0], key.clone())));
    }
}

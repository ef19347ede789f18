//! Queues of keys in bounded memory.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// Keys go to the file, and come back from it, in chunks of at most this size.
const CHUNK_SIZE: usize = 64 << 10;
/// Each key follows its length. That takes two bytes, since the ledger puts a version before a key.
const LENGTH_SIZE: usize = size_of::<u16>();

/// Where a full chunk of keys is kept.
enum SpoolChunk {
    Memory(Vec<u8>),
    File { offset: u64, length: usize },
}

#[derive(Default)]
struct SpoolQueue {
    full: VecDeque<SpoolChunk>,
    /// The chunk that new keys are added to.
    filling: Vec<u8>,
}

impl SpoolQueue {
    fn is_empty(&self) -> bool {
        self.full.is_empty() && self.filling.is_empty()
    }
}

/// Several queues of keys, which spill to a file. Keys leave the queue of the lowest rank first, in
/// the order that they came.
pub struct Spool {
    queues: Vec<SpoolQueue>,
    /// Gives the rank of the queue with each number.
    rank: fn(u8) -> u8,
    /// The chunk that is being read.
    front: Vec<u8>,
    /// The queue that `front` came from.
    front_queue: usize,
    /// How many bytes of `front` have been read.
    read: usize,
    /// How many more chunks may stay in memory.
    room: usize,
    /// The file has no name, so it disappears with the process.
    file: Option<File>,
    file_length: u64,
    len: u64,
}

impl Spool {
    /// Full chunks go to the file once they take `memory` bytes.
    pub fn new(memory: usize) -> Self {
        Self {
            queues: Vec::new(),
            rank: |queue| queue,
            front: Vec::new(),
            front_queue: 0,
            read: 0,
            room: memory / CHUNK_SIZE,
            file: None,
            file_length: 0,
            len: 0,
        }
    }

    /// Changes the order of the queues, from the next key on.
    pub fn rank_by(&mut self, rank: fn(u8) -> u8) {
        self.rank = rank;
        let unread = self.front.split_off(self.read);
        if !unread.is_empty()
            && let Some(queue) = self.queues.get_mut(self.front_queue)
        {
            queue.full.push_front(SpoolChunk::Memory(unread));
        }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Adds a key to a spool that is used as a single queue.
    pub fn push(&mut self, key: &[u8]) -> io::Result<()> {
        self.push_to(0, key)
    }

    pub fn push_to(&mut self, queue: u8, key: &[u8]) -> io::Result<()> {
        let index = usize::from(queue);
        if index >= self.queues.len() {
            self.queues.resize_with(index + 1, SpoolQueue::default);
        }

        let filling = &mut self.queues[index].filling;
        if filling.len() + LENGTH_SIZE + key.len() > CHUNK_SIZE {
            let bytes = std::mem::replace(filling, Vec::with_capacity(CHUNK_SIZE));
            let chunk = self.store(bytes).map_err(|error| {
                io::Error::other(format!(
                    "cannot spool keys to TMPDIR, which must be writable: {error}"
                ))
            })?;
            self.queues[index].full.push_back(chunk);
        }

        let filling = &mut self.queues[index].filling;
        filling.extend((key.len() as u16).to_le_bytes());
        filling.extend_from_slice(key);
        self.len += 1;
        Ok(())
    }

    /// Keeps a full chunk in memory if there is room, and otherwise in the file.
    fn store(&mut self, bytes: Vec<u8>) -> io::Result<SpoolChunk> {
        if self.room > 0 {
            self.room -= 1;
            return Ok(SpoolChunk::Memory(bytes));
        }

        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile()?),
        };
        let offset = self.file_length;
        let length = bytes.len();
        file.write_all_at(&bytes, offset)?;
        self.file_length += length as u64;
        Ok(SpoolChunk::File { offset, length })
    }

    pub fn pop(&mut self) -> io::Result<Option<&[u8]>> {
        if self.read == self.front.len() {
            self.load_next_chunk()?;
        }
        let Some((length, rest)) = self.front[self.read..].split_first_chunk() else {
            return Ok(None);
        };
        let length = usize::from(u16::from_le_bytes(*length));
        self.read += LENGTH_SIZE + length;
        self.len -= 1;
        Ok(rest.get(..length))
    }

    /// Moves the first chunk of the lowest rank to `front`, if any keys are left.
    fn load_next_chunk(&mut self) -> io::Result<()> {
        let filled = (0..self.queues.len()).filter(|&index| !self.queues[index].is_empty());
        let Some(index) = filled.min_by_key(|&index| (self.rank)(index as u8)) else {
            return Ok(());
        };
        self.front_queue = index;
        self.read = 0;

        let queue = &mut self.queues[index];
        match queue.full.pop_front() {
            Some(SpoolChunk::Memory(bytes)) => {
                self.front = bytes;
                self.room += 1;
            }
            Some(SpoolChunk::File { offset, length }) => {
                let file = self.file.as_ref().ok_or(io::ErrorKind::NotFound)?;
                self.front.resize(length, 0);
                file.read_exact_at(&mut self.front, offset)?;
            }
            None => self.front = std::mem::take(&mut queue.filling),
        }
        Ok(())
    }

    pub fn pop_some(&mut self, most: usize) -> io::Result<Vec<Vec<u8>>> {
        let mut keys = Vec::new();
        while keys.len() < most
            && let Some(key) = self.pop()?
        {
            keys.push(key.to_vec());
        }
        Ok(keys)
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
        for index in popped..100_000 {
            assert_eq!(spool.pop().unwrap().unwrap(), key(index));
        }
        assert_eq!(spool.len(), 0);
        assert_eq!(spool.pop().unwrap(), None);
    }

    #[test]
    fn lower_ranks_leave_first_also_after_a_change() {
        let mut spool = Spool::new(CHUNK_SIZE);
        let key = |index: u32| format!("{}:{index:050}", 6 - index % 4 * 2).into_bytes();
        for key in (0..20_000).map(key) {
            spool.push_to(key[0] - b'0', &key).unwrap();
        }
        let first = spool.pop_some(7000).unwrap();
        spool.rank_by(|queue| 9 - queue);
        let rest = spool.pop_some(usize::MAX).unwrap();
        assert!(first.is_sorted());
        assert_eq!(first[6999][0], b'2');
        assert_eq!(rest.len(), 13_000);
        assert!(rest.is_sorted_by_key(|key| (b'9' - key[0], key.clone())));
    }
}

//! Byte queues whose storage is pooled and counted per thread.
//!
//! The memory cap is enforced against that count. Thanks to the pool, a request allocates nothing.

use std::cell::RefCell;
use std::mem;
use std::ops::Range;

use memmap2::MmapMut;

const MIN_CAPACITY: usize = 256;
const MAX_POOLED_SIZE: usize = 1 << 20;
/// Pooled storage comes in size classes, one for each power of two.
const CLASSES: usize = (MAX_POOLED_SIZE / MIN_CAPACITY).ilog2() as usize + 1;
/// From this size on storage is mapped: `malloc` would keep it resident after a burst.
const MIN_MAPPED_SIZE: usize = 16 << 10;
const PAGE: usize = 4 << 10;
/// The most bytes of unused storage that a thread keeps for later buffers.
const MAX_SPARE: usize = 4 << 20;
/// While more than this many bytes are in use, even a single page is mapped, because each of many
/// clients may hold one.
const BURST: usize = 8 << 20;

/// Zeroed bytes. Large storage is mapped, so that it goes back to the system when dropped.
pub enum Storage {
    Heap(Box<[u8]>),
    Mapped(MmapMut),
}

impl Default for Storage {
    fn default() -> Self {
        Self::Heap(Box::default())
    }
}

impl Storage {
    pub fn new(size: usize) -> Self {
        Self::mapped_from(MIN_MAPPED_SIZE, size)
    }

    fn mapped_from(min_mapped_size: usize, size: usize) -> Self {
        if size >= min_mapped_size
            && let Ok(mapped) = MmapMut::map_anon(size)
        {
            return Self::Mapped(mapped);
        }
        Self::Heap(vec![0; size].into())
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Mapped(bytes) => bytes,
        }
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Mapped(bytes) => bytes,
        }
    }
}

/// One thread's unused storage, and its count of the bytes in use.
struct StoragePool {
    /// Indexed by size class.
    spare: [Vec<Storage>; CLASSES],
    spare_bytes: usize,
    used_bytes: usize,
}

thread_local! {
    static POOL: RefCell<StoragePool> = const { RefCell::new(StoragePool::new()) };
}

impl StoragePool {
    const fn new() -> Self {
        Self {
            spare: [const { Vec::new() }; CLASSES],
            spare_bytes: 0,
            used_bytes: 0,
        }
    }

    /// The spare storage of exactly `size` bytes, or `None` if that size is not pooled.
    fn class(&mut self, size: usize) -> Option<&mut Vec<Storage>> {
        if size > MAX_POOLED_SIZE || !size.is_power_of_two() {
            return None;
        }
        Some(&mut self.spare[(size / MIN_CAPACITY).ilog2() as usize])
    }

    fn take(&mut self, size: usize) -> Storage {
        self.used_bytes += size;
        if let Some(spare) = self.class(size).and_then(Vec::pop) {
            self.spare_bytes -= size;
            return spare;
        }

        let min_mapped_size = if self.used_bytes > BURST {
            PAGE
        } else {
            MIN_MAPPED_SIZE
        };
        Storage::mapped_from(min_mapped_size, size)
    }

    fn give(&mut self, storage: Storage) {
        let size = storage.bytes().len();
        self.used_bytes = self.used_bytes.saturating_sub(size);
        if self.spare_bytes + size <= MAX_SPARE
            && let Some(class) = self.class(size)
        {
            class.push(storage);
            self.spare_bytes += size;
        }
    }
}

/// The storage that a buffer of `len` bytes takes.
pub fn capacity_for(len: usize) -> usize {
    if len <= MAX_POOLED_SIZE {
        len.max(MIN_CAPACITY).next_power_of_two()
    } else {
        len.next_multiple_of(MIN_MAPPED_SIZE)
    }
}

/// Bytes that this thread's buffers hold.
pub fn used() -> usize {
    POOL.with_borrow(|pool| pool.used_bytes)
}

/// Memory outside this thread's buffers that counts as [`used`] until this is dropped.
#[derive(Default)]
pub struct Reservation(usize);

impl Reservation {
    pub fn new(bytes: usize) -> Self {
        POOL.with_borrow_mut(|pool| pool.used_bytes += bytes);
        Self(bytes)
    }

    pub fn bytes(&self) -> usize {
        self.0
    }

    #[inline]
    pub fn resize(&mut self, bytes: usize) {
        if bytes != self.0 {
            *self = Self::new(bytes);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        // The pool is gone if the thread is exiting.
        let _ = POOL.try_with(|pool| {
            let mut pool = pool.borrow_mut();
            pool.used_bytes = pool.used_bytes.saturating_sub(self.0);
        });
    }
}

/// Returns this thread's spare storage to the system.
pub fn trim() {
    POOL.with_borrow_mut(|pool| {
        pool.spare = Default::default();
        pool.spare_bytes = 0;
    });
}

/// A queue of bytes that holds no storage while it is empty.
#[derive(Default)]
pub struct Buffer {
    storage: Storage,
    start: usize,
    end: usize,
}

impl Buffer {
    /// An empty buffer with little more storage than `size` needs. The pool's next size class could
    /// waste up to half.
    pub fn fitted(size: usize) -> Self {
        let size = if size < MIN_MAPPED_SIZE {
            capacity_for(size)
        } else {
            size.next_multiple_of(PAGE)
        };
        Self {
            storage: POOL.with_borrow_mut(|pool| pool.take(size)),
            start: 0,
            end: 0,
        }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.storage.bytes()[self.start..self.end]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.end - self.start
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.storage.bytes().len()
    }

    /// Makes sure that `more` bytes fit behind the content.
    #[inline]
    pub fn reserve(&mut self, more: usize) {
        if self.capacity() - self.end < more {
            self.make_room(more);
        }
    }

    /// Kept out of line, so that [`Self::put`] is small enough to be inlined.
    #[inline(never)]
    fn make_room(&mut self, more: usize) {
        if self.capacity() == 0 {
            self.storage = POOL.with_borrow_mut(|pool| pool.take(capacity_for(more)));
            return;
        }

        let len = self.len();
        let fits_after_sliding = len + more <= self.capacity();
        // Sliding only after as much was consumed as remains keeps the cost linear.
        let is_sliding_cheap = self.start >= len || len <= MIN_MAPPED_SIZE;
        if fits_after_sliding && is_sliding_cheap {
            self.storage
                .bytes_mut()
                .copy_within(self.start..self.end, 0);
            self.start = 0;
            self.end = len;
        } else {
            self.relocate(len + more.max(len / 8));
        }
    }

    /// Moves the content to new storage of at least `size` bytes.
    fn relocate(&mut self, size: usize) {
        let mut storage = POOL.with_borrow_mut(|pool| pool.take(capacity_for(size)));
        let end = self.len();
        storage.bytes_mut()[..end].copy_from_slice(self.bytes());
        *self = Self {
            storage,
            start: 0,
            end,
        };
    }

    /// Moves a small remainder out of large storage, for a buffer that may now wait a long time.
    pub fn shrink(&mut self) {
        if self.is_empty() {
            self.clear();
        } else if capacity_for(self.len()) * 4 <= self.capacity() {
            self.relocate(self.len());
        }
    }

    #[inline(always)]
    pub fn put(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        self.storage.bytes_mut()[self.end..self.end + bytes.len()].copy_from_slice(bytes);
        self.end += bytes.len();
    }

    #[inline(always)]
    pub fn put_all(&mut self, parts: &[&[u8]]) {
        self.reserve(parts.iter().map(|part| part.len()).sum());
        for part in parts {
            self.put(part);
        }
    }

    pub fn put_number(&mut self, number: impl itoa::Integer) {
        self.put(itoa::Buffer::new().format(number).as_bytes());
    }

    /// Moves the content of `other` here, without a copy if this buffer is empty.
    #[inline]
    pub fn append(&mut self, other: &mut Self) {
        if self.is_empty() {
            mem::swap(self, other);
        } else {
            self.put(other.bytes());
        }
        other.clear();
    }

    /// Drops the first `count` bytes.
    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.start = self.end.min(self.start + count);
        if self.is_empty() {
            self.clear();
        }
    }

    /// Drops all of the content but `range`.
    pub fn keep(&mut self, range: Range<usize>) {
        self.end = self.end.min(self.start + range.end);
        self.consume(range.start);
    }

    #[inline]
    pub fn clear(&mut self) {
        if self.capacity() > 0 {
            self.return_storage();
        }
        self.start = 0;
        self.end = 0;
    }

    /// At least `size` bytes of room behind the content, to be read into. [`Self::commit`] must
    /// follow.
    #[inline]
    pub fn room(&mut self, size: usize) -> &mut [u8] {
        self.reserve(size.max(1));
        &mut self.storage.bytes_mut()[self.end..]
    }

    /// Adds the first `count` bytes of the room to the content.
    #[inline]
    pub fn commit(&mut self, count: usize) {
        self.end = self.capacity().min(self.end + count);
        if self.is_empty() {
            self.clear();
        }
    }

    /// Whether there is no room behind the content.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.capacity() > 0 && self.end == self.capacity()
    }

    /// Kept out of line, so that dropping a buffer without storage takes no call.
    #[inline(never)]
    fn return_storage(&mut self) {
        let storage = mem::take(&mut self.storage);
        // The pool is gone if the thread is exiting; the storage is then simply freed.
        let _ = POOL.try_with(|pool| pool.borrow_mut().give(storage));
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::property;

    #[derive(Clone, Debug)]
    enum Action {
        Put(usize),
        Read { room: usize, count: usize },
        Consume(usize),
        Shrink,
    }

    fn action() -> impl Strategy<Value = Action> {
        // Every order of magnitude is as likely as the others.
        let size = || (0..18u32).prop_flat_map(|bits| 0..1usize << bits);
        prop_oneof![
            size().prop_map(Action::Put),
            (size(), size()).prop_map(|(a, b)| Action::Read {
                room: a.max(b),
                count: a.min(b)
            }),
            size().prop_map(Action::Consume),
            Just(Action::Shrink),
        ]
    }

    #[test]
    fn in_a_burst_even_a_page_is_mapped() {
        let is_mapped = |buffer: &Buffer| matches!(buffer.storage, Storage::Mapped(_));
        let calm = Buffer::fitted(PAGE);
        let _burst = Reservation::new(BURST);
        assert!(!is_mapped(&calm));
        assert!(is_mapped(&Buffer::fitted(PAGE)));
    }

    proptest! {
        #![proptest_config(property::cases(64))]

        #[test]
        fn behaves_as_a_queue_and_returns_its_storage(actions in vec(action(), 0..60)) {
            let mut buffer = Buffer::default();
            let mut model = Vec::new();
            for (byte, action) in (1..).zip(actions) {
                match action {
                    Action::Put(count) => {
                        buffer.put(&vec![byte; count]);
                        model.resize(model.len() + count, byte);
                    }
                    Action::Read { room, count } => {
                        buffer.room(room)[..count].fill(byte);
                        buffer.commit(count);
                        model.resize(model.len() + count, byte);
                    }
                    Action::Consume(count) => {
                        buffer.consume(count);
                        model.drain(..count.min(model.len()));
                    }
                    Action::Shrink => buffer.shrink(),
                }
                prop_assert!(buffer.bytes() == model);
                prop_assert_eq!(used(), buffer.capacity());
            }
            buffer.consume(model.len());
            prop_assert_eq!(used(), 0);
        }
    }
}

//! The sizes of a client's recent replies, which are the best guess at those of its next.
//!
//! A *batch* is several requests that are in flight together: a multi-get or a pipeline. One client
//! often reads small values in batches and large ones singly, so the two are kept apart.

use crate::engine::event::Lane;

/// The replies that a client waits for are bulk if they are expected to have this many bytes.
const BULK_BYTES: usize = 1 << 20;
/// Single reads are bulk from this mean size on, since many clients may have one each.
const BULK_SINGLE_SIZE: usize = 256 << 10;
/// A mean is that of about this many replies.
const MAX_COUNT: usize = 64;

#[derive(Clone, Copy, Default)]
struct MeanSize {
    bytes: usize,
    count: usize,
}

impl MeanSize {
    #[inline(always)]
    fn add(&mut self, size: usize) {
        self.bytes += size;
        self.count += 1;
        if self.count == MAX_COUNT {
            self.bytes /= 2;
            self.count /= 2;
        }
    }

    /// Whether `count` replies of the mean size have more than `bytes`.
    #[inline(always)]
    fn exceeds(self, count: usize, bytes: usize) -> bool {
        self.bytes.saturating_mul(count) > bytes.saturating_mul(self.count)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Single,
    /// A batch has had no reply yet. It is taken to be bulk if the last one was.
    BatchBegun,
    BatchAnswered,
}

#[derive(Default)]
pub struct ReplySizes {
    single: MeanSize,
    batch: MeanSize,
    /// All bytes of the latest batch that has had a reply.
    batch_bytes: usize,
    phase: Phase,
}

impl ReplySizes {
    /// Does nothing during a batch.
    #[inline]
    pub fn begin_batch(&mut self) {
        if self.phase == Phase::Single {
            self.phase = Phase::BatchBegun;
        }
    }

    #[inline]
    pub fn end_batch(&mut self) {
        self.phase = Phase::Single;
    }

    /// Whether the present batch has yet to show how large its replies are.
    pub fn are_unknown(&self) -> bool {
        self.phase == Phase::BatchBegun
    }

    #[inline(always)]
    pub fn add(&mut self, size: usize) {
        if self.phase == Phase::Single {
            self.single.add(size);
            return;
        }
        if self.phase == Phase::BatchBegun {
            self.phase = Phase::BatchAnswered;
            self.batch = MeanSize::default();
            self.batch_bytes = 0;
        }
        self.batch.add(size);
        self.batch_bytes = self.batch_bytes.saturating_add(size);
    }

    /// The size that the replies in a batch are expected to have.
    #[inline]
    pub fn in_batch(&self) -> usize {
        if self.phase == Phase::BatchAnswered || self.batch_bytes > BULK_BYTES {
            self.batch.bytes / self.batch.count.max(1)
        } else {
            0
        }
    }

    /// The lane for the next read of a client that has `waiting` requests.
    #[inline(always)]
    pub fn lane(&self, waiting: usize) -> Lane {
        match self.phase {
            // One large value does not make a client a reader of large values.
            Phase::Single if self.single.bytes <= BULK_BYTES => Lane::Main,
            Phase::Single if self.single.exceeds(1, BULK_SINGLE_SIZE) => Lane::Bulk,
            Phase::Single => Lane::Main,
            Phase::BatchBegun if self.batch_bytes > BULK_BYTES => Lane::Bulk,
            Phase::BatchAnswered if self.batch.exceeds(waiting + 1, BULK_BYTES) => Lane::Bulk,
            Phase::BatchBegun | Phase::BatchAnswered => Lane::Batch,
        }
    }
}

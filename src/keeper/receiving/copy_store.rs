//! Puts the copies of one handoff into the keeper's own memcached.
//!
//! All senders share one connection and its buffers, so memory does not grow with the ring.

use std::io;
use std::time::Duration;

use super::admission::CopyAdmission;
use super::arrival::{Arrival, ArrivedValue};
use crate::handoff::Confirmed;
use crate::keeper::link::transfer::MessageKind;
use crate::keeper::memcached::Memcached;
use crate::keeper::memcached::batch::WriteBatch;
use crate::keeper::status::losses::{Loss, Losses};

const BATCH_BYTES: usize = 64 << 10;
/// After this many bytes, memcached is asked again which of its slab classes are full.
const ADMISSION_REFRESH_BYTES: usize = 128 << 10;
/// There is no time-out for storing copies. Giving up on a frozen memcached would leave them in its
/// socket, and it could store them much later.
const NO_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// Counts the copies of one stream that were not stored, so that each cause is logged only once.
#[derive(Default)]
pub struct LostCopies {
    refused: u64,
    no_room: u64,
    stalled: u64,
}

impl LostCopies {
    pub fn report(self, losses: &Losses) {
        losses.report(Loss::Refused, self.refused);
        losses.report(Loss::NoRoom, self.no_room);
        losses.report(Loss::Undelivered, self.stalled);
    }
}

/// After an error the store is out of step with memcached, and must be dropped.
pub struct CopyStore {
    batch: WriteBatch,
    admission: CopyAdmission,
    bytes_since_refresh: usize,
}

impl CopyStore {
    pub async fn connect(memcached: &Memcached) -> io::Result<Self> {
        let mut batch = WriteBatch::connect(memcached, NO_TIMEOUT).await?;
        let mut admission = CopyAdmission::default();
        admission.refresh(batch.connection()).await?;
        Ok(Self {
            batch,
            admission,
            bytes_since_refresh: 0,
        })
    }

    /// Whether enough is queued for one [`Self::run`].
    pub fn is_full(&self) -> bool {
        self.batch.queued_bytes() >= BATCH_BYTES
    }

    /// Queues a store or a delete. A value that is not taken becomes a delete, since an earlier
    /// copy of its key is now out of date.
    pub fn queue(&mut self, arrival: Arrival, lost: &mut LostCopies) {
        let Arrival { header, key, value } = arrival;
        self.bytes_since_refresh += key.len();
        if header.kind == MessageKind::Delete {
            self.batch.delete(&key);
            return;
        }

        match &value {
            ArrivedValue::Whole { bytes, .. } => {
                let value = bytes.bytes();
                self.bytes_since_refresh += value.len();
                let size = key.len() + value.len();
                let admits = |usage| self.admission.admits(size, usage);
                if header.usage.is_none_or(admits) {
                    self.batch.store(header, &key, value);
                    return;
                }
                lost.no_room += 1;
            }
            ArrivedValue::TooLarge => lost.refused += 1,
            ArrivedValue::Stalled => lost.stalled += 1,
        }
        self.batch.delete(&key);
    }

    /// Sends what is queued. Afterwards each of those keys has its new value or none.
    pub async fn run(&mut self, lost: &mut LostCopies) -> io::Result<Confirmed> {
        let confirmed = self.batch.run().await?;
        if self.bytes_since_refresh >= ADMISSION_REFRESH_BYTES {
            self.bytes_since_refresh = 0;
            self.admission.refresh(self.batch.connection()).await?;
        }
        lost.refused += confirmed.refused;
        Ok(confirmed)
    }
}

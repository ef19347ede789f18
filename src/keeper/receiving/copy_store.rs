//! Puts the copies of one handoff into the keeper's own memcached. All senders share its connection and its buffers.

use std::io;
use std::time::Duration;

use super::admission::Admission;
use super::arrival::{Arrival, ArrivedValue};
use crate::handoff::Confirmed;
use crate::keeper::link::transfer::MessageKind;
use crate::keeper::memcached::Memcached;
use crate::keeper::memcached::batch::Batch;

const BATCH_BYTES: usize = 64 << 10;
/// After this many bytes, memcached is asked again which of its slab classes are full.
const ADMISSION_REFRESH_BYTES: usize = 128 << 10;
/// There is no time-out for storing copies. Giving up on a frozen memcached would leave them in its socket, and it
/// could store them much later.
const NO_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// The copies of one stream that were not stored. They are reported when it ends.
#[derive(Default)]
pub struct Lost {
    pub refused: u64,
    pub no_room: u64,
    pub stalled: u64,
}

/// After an error it is out of step with memcached, and must be dropped.
pub struct CopyStore {
    batch: Batch,
    admission: Admission,
    bytes_since_refresh: usize,
}

impl CopyStore {
    pub async fn connect(memcached: &Memcached) -> io::Result<Self> {
        let mut batch = Batch::connect(memcached, NO_TIMEOUT).await?;
        let mut admission = Admission::default();
        admission.refresh(batch.connection()).await?;
        Ok(Self {
            batch,
            admission,
            bytes_since_refresh: 0,
        })
    }

    pub fn is_full(&self) -> bool {
        self.batch.bytes() >= BATCH_BYTES
    }

    /// A value that is not taken becomes a delete, since an earlier copy of its key is now out of date.
    pub fn queue(&mut self, Arrival { header, key, value }: Arrival, lost: &mut Lost) {
        self.bytes_since_refresh += key.len();
        match value {
            _ if header.kind == MessageKind::Delete => {}
            ArrivedValue::Whole { ref bytes, .. } => {
                let value = bytes.bytes();
                self.bytes_since_refresh += value.len();
                if header
                    .usage
                    .is_none_or(|usage| self.admission.admits(key.len() + value.len(), usage))
                {
                    return self.batch.store(header, &key, value);
                }
                lost.no_room += 1;
            }
            ArrivedValue::TooLarge => lost.refused += 1,
            ArrivedValue::Stalled => lost.stalled += 1,
        }
        self.batch.delete(&key);
    }

    /// Afterwards each key that was queued has its new value or none.
    pub async fn run(&mut self) -> io::Result<Confirmed> {
        let confirmed = self.batch.run().await?;
        if self.bytes_since_refresh >= ADMISSION_REFRESH_BYTES {
            self.bytes_since_refresh = 0;
            self.admission.refresh(self.batch.connection()).await?;
        }
        Ok(confirmed)
    }
}

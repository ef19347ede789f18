//! Notices a flush, which changes keys without any note in the journal.

use std::io;

use crate::net::Connection;

/// memcached's count of flushes. `stats reset` could hide a flush from that count, but then
/// `bytes_read` falls too.
#[derive(Clone, Copy, Default)]
pub struct Flushes {
    count: u64,
    bytes_read: u64,
}

impl Flushes {
    pub async fn read(connection: &mut Connection) -> io::Result<Self> {
        let [count, bytes_read] = connection.counters(["cmd_flush", "bytes_read"]).await?;
        Ok(Self { count, bytes_read })
    }

    /// Returns whether there may have been a flush since the first reading.
    pub fn update(&mut self, later: Self) -> bool {
        let flushed = later.count != self.count || later.bytes_read < self.bytes_read;
        // No later reading can reach the maximum, so a flush is never forgotten.
        self.bytes_read = if flushed { u64::MAX } else { later.bytes_read };
        flushed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reset_of_the_counters_does_not_hide_a_flush() {
        let mut flushes = Flushes {
            count: 0,
            bytes_read: 100,
        };
        let readings = [900, 500, 2000].map(|bytes_read| Flushes {
            count: 0,
            bytes_read,
        });
        assert_eq!(
            readings.map(|later| flushes.update(later)),
            [false, true, true]
        );
    }
}

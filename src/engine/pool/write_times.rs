//! Remembers when a connection's requests were written, so that the time which a request has spent
//! in the proxy's queue can be told from the time at its member.

use std::collections::VecDeque;

use crate::time::Time;

/// An idle connection keeps room for this many batches.
const IDLE_CAPACITY: usize = 16;

/// The requests that were offered to the socket together.
struct Batch {
    offered: Time,
    /// The number of bytes on the connection up to the end of the batch.
    end: u64,
    written: Time,
}

/// There is one entry for each batch that has an unanswered request.
#[derive(Default)]
pub struct WriteTimes {
    batches: VecDeque<Batch>,
    /// How many of the last batches have not been written in full.
    unwritten: usize,
    written_bytes: u64,
}

impl WriteTimes {
    /// The driver is about to write the connection's output, which has `backlog` bytes.
    #[inline]
    pub fn handle_offer(&mut self, backlog: usize, now: Time) {
        let end = self.written_bytes + backlog as u64;
        if backlog == 0 || self.batches.back().is_some_and(|last| last.end >= end) {
            return;
        }
        self.unwritten += 1;
        self.batches.push_back(Batch {
            offered: now,
            end,
            written: Time::NEVER,
        });
    }

    #[inline]
    pub fn handle_written(&mut self, count: usize, now: Time) {
        self.written_bytes += count as u64;
        while let Some(batch) = self.batches.get_mut(self.batches.len() - self.unwritten) {
            batch.written = now;
            if batch.end > self.written_bytes {
                break;
            }
            self.unwritten -= 1;
        }
    }

    /// When the socket last took bytes of the batch with the request that was `sent` at that time.
    pub fn written(&self, sent: Time) -> Time {
        let index = self.batches.partition_point(|batch| batch.offered < sent);
        self.batches.get(index).map_or(sent, |batch| batch.written)
    }

    /// Forgets the batches that have been answered. `oldest` is when the first unanswered request
    /// was sent, if there is one.
    #[inline]
    pub fn forget_answered(&mut self, oldest: Option<Time>) {
        let is_answered = |batch: &Batch| oldest.is_none_or(|sent| batch.offered < sent);
        while self.batches.len() > self.unwritten && self.batches.front().is_some_and(is_answered) {
            self.batches.pop_front();
        }
        if self.batches.is_empty() {
            self.batches.shrink_to(IDLE_CAPACITY);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_request_behind_a_full_socket_is_written_when_its_bytes_are() {
        let at = |millis| Time::START + Duration::from_millis(millis);
        let mut times = WriteTimes::default();
        times.handle_offer(10, at(1));
        times.handle_written(10, at(1));
        times.handle_offer(1000, at(3));
        times.handle_written(400, at(3));
        times.handle_offer(610, at(5));
        assert_eq!(times.written(at(4)), Time::NEVER);
        times.handle_written(600, at(50));
        times.handle_written(10, at(60));
        assert_eq!(
            [0, 2, 4].map(at).map(|it| times.written(it)),
            [1, 50, 60].map(at)
        );

        times.forget_answered(Some(at(4)));
        assert_eq!(times.batches.len(), 1);
        times.forget_answered(None);
        assert!(times.batches.is_empty());
    }
}

//! One replica's mark, as one witness last showed it.

use std::time::Duration;

use super::mark::{Mark, MarkState, Missed};
use super::rule::ReplicaRule;
use super::timing::{MARK_LEASE, mark_wait};
use crate::time::Time;

/// A change to a mark. A read of the mark follows it on the same connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MarkCommand {
    Add(String),
    /// Even an empty append changes the cas, which stops a repair from clearing the mark.
    Append(String),
    Replace {
        cas: u64,
        value: String,
    },
    Delete {
        cas: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MarkReply {
    Found {
        value: Vec<u8>,
        cas: u64,
        was_appended_to: bool,
        /// A thread that cannot use format 2 has read the mark since it was stored.
        was_read: bool,
    },
    Missing,
    /// The reply was lost or late, which says nothing yet.
    Late,
    /// The member that has the mark is down. The witness `is_dropped` if discovery lists none of
    /// its members. A witness that has merely lost this member may have handed the mark to another.
    Unavailable {
        is_dropped: bool,
    },
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Span {
    pub since: Time,
    pub until: Time,
}

/// An unbroken series of readings that have shown a mark clear.
#[derive(Clone, Copy, Debug)]
struct ClearReadings {
    /// The id of the mark in the last reading.
    id: u64,
    /// From the first reading to the end of the last one's lease.
    span: Span,
}

#[derive(Debug, Default)]
pub(super) struct Sighting {
    /// `None` if the witness lacks the mark, or has not answered yet.
    mark: Option<Mark>,
    cas: u64,
    /// When the last answered read was sent.
    asked: Time,
    /// When the mark was first seen with its present id and state.
    since: Time,
    /// The series outlasts a blank reading, so that a flush or an eviction interrupts nothing.
    clear: Option<ClearReadings>,
    /// When the last successful append was sent.
    appended: Time,
    /// `None` while the witness is down, and before its first answer.
    answering_since: Option<Time>,
    is_down: bool,
    is_gone: bool,
    /// The witness has shown more than a blank since it was last down.
    has_known_mark: bool,
}

impl Sighting {
    pub fn handle_reply(&mut self, reply: MarkReply, asked: Time, now: Time) {
        match reply {
            MarkReply::Late => {}
            MarkReply::Unavailable { is_dropped } => {
                self.answering_since = None;
                self.is_down = true;
                self.is_gone = is_dropped;
                self.has_known_mark = false;
            }
            MarkReply::Missing => self.handle_reading(None, 0, asked, now),
            MarkReply::Found {
                value,
                cas,
                was_appended_to,
                was_read,
            } => {
                if was_appended_to {
                    self.appended = asked;
                }
                let mut mark = Mark::parse(&value);
                mark.was_read = was_read;
                self.handle_reading(Some(mark), cas, asked, now);
            }
        }
    }

    fn handle_reading(&mut self, mark: Option<Mark>, cas: u64, asked: Time, now: Time) {
        let identity = |mark: &Option<Mark>| mark.as_ref().map(|mark| (mark.id, mark.state));
        if identity(&mark) != identity(&self.mark) {
            self.since = now;
        }
        if let Some(mark) = &mark {
            match mark.state {
                MarkState::Clear => self.renew_lease(mark.id, asked, now),
                MarkState::Set => self.clear = None,
                MarkState::Blank => {}
            }
        }

        self.mark = mark;
        self.cas = cas;
        self.asked = asked;
        self.is_down = false;
        self.answering_since.get_or_insert(now);
        self.has_known_mark |= self.state() != MarkState::Blank;
        self.is_gone = !self.has_known_mark;
    }

    fn renew_lease(&mut self, id: u64, asked: Time, now: Time) {
        // A mark that was set and cleared again has a new id. So with the same id, or within the
        // last lease, no write has skipped the replica since the last reading.
        let since = match self.clear {
            Some(last) if last.id == id || now < last.span.until => last.span.since,
            _ => now,
        };
        let until = asked + MARK_LEASE;
        self.clear = Some(ClearReadings {
            id,
            span: Span { since, until },
        });
    }

    pub fn mark(&self) -> Option<&Mark> {
        self.mark.as_ref()
    }

    /// A missing mark is blank too.
    pub fn state(&self) -> MarkState {
        self.mark
            .as_ref()
            .map_or(MarkState::Blank, |mark| mark.state)
    }

    pub fn cas(&self) -> u64 {
        self.cas
    }

    /// When the last answered read was sent.
    pub fn asked(&self) -> Time {
        self.asked
    }

    /// Whether a thread that cannot use format 2 has read the mark since it was stored.
    pub fn was_read(&self) -> bool {
        self.mark.as_ref().is_some_and(|mark| mark.was_read)
    }

    /// Whether the member that has the mark is down.
    pub fn is_down(&self) -> bool {
        self.is_down
    }

    /// Whether the witness is down and discovery has dropped it, or has started anew without the
    /// mark.
    pub fn is_gone(&self) -> bool {
        self.is_gone
    }

    /// Whether the witness is up, and has the mark. An answer that is merely late changes nothing.
    pub fn is_answering_with_mark(&self) -> bool {
        self.answering_since.is_some() && self.mark.is_some()
    }

    /// Whether the witness has not been down in the last `span`.
    pub fn has_answered_for(&self, span: Duration, now: Time) -> bool {
        self.answering_since
            .is_some_and(|since| now >= since + span)
    }

    /// Whether the lease on the last reading lasts.
    pub fn is_recent(&self, now: Time) -> bool {
        now < self.asked + MARK_LEASE
    }

    pub fn is_recently_set(&self, now: Time) -> bool {
        self.state() == MarkState::Set && self.is_recent(now)
    }

    /// Whether the mark has been seen in its present state for `span`.
    pub fn has_stood(&self, span: Duration) -> bool {
        self.asked >= self.since + span
    }

    /// The time in which this witness vouches for a clear mark, unless that time is over.
    pub fn clear_span(&self, now: Time) -> Option<Span> {
        let mut span = self.clear?.span;
        if !ReplicaRule::MarkLease.holds() {
            span.until = Time::NEVER;
        }
        (now < span.until).then_some(span)
    }

    /// The time in which nobody can rely on this witness for a clear mark, if that time has begun
    /// and is not over.
    pub fn set_span(&self, now: Time) -> Option<Span> {
        if !self.is_recently_set(now) || !self.has_stood(mark_wait()) {
            return None;
        }
        Some(Span {
            since: self.since + mark_wait(),
            until: self.asked + MARK_LEASE,
        })
    }

    /// Whether this witness lets a write skip the keys of `missed`. Nobody may still take the mark
    /// for clear, and any repair that could clear it must have yet to look at those keys.
    pub fn allows_skipping(&self, missed: Missed, now: Time) -> bool {
        let is_named = self.mark.as_ref().is_some_and(|mark| mark.names(missed));
        // A repair begins only once the cas has stood for longer than a lease.
        let is_before_repair = now < self.appended + MARK_LEASE || !ReplicaRule::MarkAppend.holds();
        self.set_span(now).is_some() && is_named && is_before_repair
    }
}

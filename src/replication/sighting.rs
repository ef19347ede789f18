//! One replica's mark, as one witness last showed it.

use std::time::Duration;

use super::mark::{Mark, Missed, State};
use super::timing::{MARK_LEASE, MARK_WAIT};
use crate::handoff::Rule;
use crate::time::Time;

/// A change to a mark. It is followed by a read of the mark, on the same connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MarkCommand {
    Add(String),
    /// Even with nothing to append it changes the cas, which stops a repair from clearing the mark.
    Append(String),
    Replace {
        cas: u64,
        value: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MarkReply {
    Found {
        value: Vec<u8>,
        cas: u64,
        was_appended_to: bool,
    },
    Missing,
    /// The reply was lost or late, which says nothing yet.
    Late,
    /// The member that has the mark is down. The witness `is_dropped` if discovery lists none of its members. One
    /// that has merely lost this member may have handed the mark to another.
    Unavailable {
        is_dropped: bool,
    },
}

/// From when to when.
pub(super) type Span = (Time, Time);

/// An unbroken run of clear readings.
#[derive(Clone, Copy, Debug)]
struct Run {
    id: u64,
    since: Time,
    until: Time,
}

#[derive(Debug, Default)]
pub(super) struct Sighting {
    pub mark: Option<Mark>,
    pub cas: u64,
    /// When the last answered read was sent.
    pub asked: Time,
    /// When the mark was first seen with its id and state.
    since: Time,
    /// It outlasts a blank reading, so that a flush or an eviction interrupts nothing.
    clear: Option<Run>,
    /// When the last successful append was sent.
    appended: Time,
    /// `None` while the witness is down, and before its first answer.
    pub answering_since: Option<Time>,
    pub is_down: bool,
    /// The witness is down and discovery has dropped it, or it has started anew without the mark.
    pub is_gone: bool,
    /// It has shown more than a blank since it was last down.
    has_known_mark: bool,
}

impl Sighting {
    pub fn handle_reply(&mut self, reply: MarkReply, asked: Time, now: Time) {
        let (mark, cas) = match reply {
            MarkReply::Late => return,
            MarkReply::Unavailable { is_dropped } => {
                self.answering_since = None;
                self.is_down = true;
                self.has_known_mark = false;
                return self.is_gone = is_dropped;
            }
            MarkReply::Missing => (None, 0),
            MarkReply::Found {
                value,
                cas,
                was_appended_to,
            } => {
                self.appended = if was_appended_to {
                    asked
                } else {
                    self.appended
                };
                (Some(Mark::parse(&value)), cas)
            }
        };
        let identity = |mark: &Option<Mark>| mark.as_ref().map(|mark| (mark.id, mark.state));
        if identity(&mark) != identity(&self.mark) {
            self.since = now;
        }
        match identity(&mark) {
            Some((id, State::Clear)) => {
                let unbroken = self.clear.filter(|run| run.id == id || now < run.until);
                self.clear = Some(Run {
                    id,
                    since: unbroken.map_or(now, |run| run.since),
                    until: asked + MARK_LEASE,
                });
            }
            Some((_, State::Set)) => self.clear = None,
            _ => {}
        }
        self.mark = mark;
        self.cas = cas;
        self.asked = asked;
        self.is_down = false;
        self.answering_since.get_or_insert(now);
        self.has_known_mark |= self.state() != State::Blank;
        self.is_gone = !self.has_known_mark;
    }

    /// A missing mark is blank too.
    pub fn state(&self) -> State {
        self.mark.as_ref().map_or(State::Blank, |mark| mark.state)
    }

    pub fn is_recent(&self, now: Time) -> bool {
        now < self.asked + MARK_LEASE
    }

    /// Whether it has been seen in its present state for `span`.
    pub fn has_stood(&self, span: Duration) -> bool {
        self.asked >= self.since + span
    }

    /// While the lease on the last clear reading lasts: since when it has been clear, and that lease's end.
    pub fn clear_span(&self, now: Time) -> Option<Span> {
        let span = self.clear.map(|run| {
            (
                run.since,
                if Rule::MarkLease.holds() {
                    run.until
                } else {
                    Time::NEVER
                },
            )
        });
        span.filter(|&(_, until)| now < until)
    }

    /// The time in which nobody can rely on this witness for a clear mark, if that has begun and not ended.
    pub fn set_span(&self, now: Time) -> Option<Span> {
        let wait = if Rule::MarkWait.holds() {
            MARK_WAIT
        } else {
            Duration::ZERO
        };
        let is_set = self.state() == State::Set && self.has_stood(wait) && self.is_recent(now);
        is_set.then(|| (self.since + wait, self.asked + MARK_LEASE))
    }

    /// Whether a repair that could clear the mark has yet to look at the keys of `missed`.
    pub fn allows_skipping(&self, missed: Missed, now: Time) -> bool {
        self.set_span(now).is_some()
            && self.mark.as_ref().is_some_and(|mark| mark.names(missed))
            && (now < self.appended + MARK_LEASE || !Rule::MarkAppend.holds())
    }
}

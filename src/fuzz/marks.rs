//! The replicas' marks, as a [`ZoneTrust`] parses them and changes them.
//!
//! Each line of the input is one witness's copy of one replica's mark. Copies without a line are
//! missing.

use std::time::Duration;

use crate::replication::{MarkCommand, MarkReply, Missed, Quorum, ZoneTrust};
use crate::time::Time;

const REPLICAS: usize = 3;
/// The turns last long enough for a mark to be set, and to stand until writes may skip its replica.
const TURNS: usize = 40;
const TURN: Duration = Duration::from_millis(100);
/// The most that a mark may grow by, however long it was at first.
const MAX_GROWTH: usize = 128;

/// One witness's copy of one mark.
#[derive(Clone, Default)]
struct StoredMark {
    value: Option<Vec<u8>>,
    cas: u64,
}

impl StoredMark {
    /// Runs the command as memcached would, and then reads the mark.
    fn poll(&mut self, command: Option<MarkCommand>) -> MarkReply {
        let mut was_appended_to = false;
        match (command, &mut self.value) {
            (Some(MarkCommand::Add(new)), None) => {
                self.value = Some(new.into());
                self.cas += 1;
            }
            (Some(MarkCommand::Append(words)), Some(value)) => {
                value.extend(words.bytes());
                was_appended_to = true;
                self.cas += 1;
            }
            (Some(MarkCommand::Replace { cas, value: new }), Some(value)) if cas == self.cas => {
                *value = new.into();
                self.cas += 1;
            }
            _ => {}
        }

        match self.value.clone() {
            Some(value) => MarkReply::Found {
                value,
                cas: self.cas,
                was_appended_to,
                was_read: false,
            },
            None => MarkReply::Missing,
        }
    }

    /// Whether any word follows the mark's id. Such a mark is set, whatever the words are.
    fn is_set(&self) -> bool {
        let mut parts = self
            .value
            .as_deref()
            .unwrap_or_default()
            .splitn(2, |&byte| byte == b' ');
        parts.nth(1).is_some_and(|words| !words.is_empty())
    }
}

/// A replica is never trusted while most copies of its mark are set, and never skipped unless they
/// are. No mark grows without bound.
pub fn marks(data: &[u8]) {
    let mut marks = vec![vec![StoredMark::default(); REPLICAS]; REPLICAS];
    let lines = data.split(|&byte| byte == b'\n');
    for (mark, line) in marks.iter_mut().flatten().zip(lines) {
        mark.value = Some(line.into());
    }

    let mut now = Time::START;
    let mut trust = ZoneTrust::new(Quorum::new(vec![false; REPLICAS]), now);
    for _ in 0..TURNS {
        now += TURN;
        trust.handle_use(now);
        for poll in trust.poll(now) {
            let reply = marks[poll.replica][poll.witness].poll(poll.command);
            trust.handle_reply(poll.replica, poll.witness, reply, now, now);
        }

        for (replica, copies) in marks.iter().enumerate() {
            let are_most_set = 2 * copies.iter().filter(|mark| mark.is_set()).count() > REPLICAS;
            if trust.is_trusted(replica, now) {
                assert!(!are_most_set, "replica {replica} is trusted");
            }
            // Writes keep failing at the last replica.
            if replica == REPLICAS - 1 && trust.request_skip(replica, Missed::share(1, "a"), now) {
                assert!(are_most_set, "replica {replica} is skipped");
            }
        }
    }

    for value in marks
        .iter()
        .flatten()
        .filter_map(|mark| mark.value.as_ref())
    {
        assert!(value.len() <= data.len() + MAX_GROWTH);
    }
}

//! A record without its rosters, so that a reader of many members fetches each roster only once.
//!
//! A keeper puts the summary in its pulse before it writes the record, and stores the record with
//! its serial as the client flags. Each version of a record has a serial of its own. So if a reader
//! finds the same serial in the flags and in the summary, the summary describes that very record.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::epoch::{Epoch, EpochId};
use super::format::hash_of;
use super::record::{Handoff, Phase, Published, Record, Standing};
use super::serial::Serial;
use crate::membership::Identity;
use crate::time::Time;

/// A record up to this size is fetched whole, since its summary would save little.
pub const SMALL_RECORD: u64 = 1024;
/// How many epochs a reader remembers: the ring in force, a handoff's, and a few that were proposed
/// beside them.
const KNOWN_EPOCHS: usize = 6;
/// If the member that is asked for a roster takes longer, another is asked too.
const FETCH_PATIENCE: Duration = Duration::from_millis(100);

/// An epoch's number and fingerprint.
type ShortId = (u64, u64);

/// A record's serial, the hash of its member, its standing, its ring and its handoff. The fields
/// have no names, because a JSON array keeps the pulse within one slab class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary(
    Serial,
    u64,
    Standing,
    Option<ShortId>,
    Option<(ShortId, Phase)>,
);

impl Summary {
    /// Returns `None` for a record that names awaited members, which readers must fetch whole.
    pub fn new(record: &Record, serial: Serial) -> Option<Self> {
        // No `..` here: a field that is added to the record must be given a place in the summary.
        let Record {
            member,
            standing,
            ring,
            handoff,
            awaited,
        } = record;
        if awaited.is_some() {
            return None;
        }

        let short_id = |epoch: &Epoch| (epoch.id.number, epoch.id.fingerprint);
        let ring = ring.as_ref().map(short_id);
        let handoff = handoff
            .as_ref()
            .map(|handoff| (short_id(&handoff.to), handoff.phase));
        Some(Self(serial, hash_of(member), *standing, ring, handoff))
    }
}

/// The result of turning a summary back into its record.
#[derive(Debug, PartialEq, Eq)]
pub enum Expansion {
    Record(Box<Published>),
    /// The whole record must be fetched.
    Fetch,
    /// Another member is being asked for a roster that this record has too. Try again in a moment.
    Wait,
}

/// The epochs that a reader has lately seen in whole records.
#[derive(Debug, Default)]
pub struct KnownEpochs {
    epochs: VecDeque<Epoch>,
    /// The epoch that a whole record was last fetched for, and when.
    fetched: Option<(EpochId, Time)>,
}

impl KnownEpochs {
    /// Remembers the record's epochs as the most recently used.
    pub fn learn(&mut self, record: &Record) {
        for epoch in [record.ring.as_ref(), record.next_ring()]
            .into_iter()
            .flatten()
        {
            // The known copy is preferred, so that all expanded records share one roster.
            let position = self.epochs.iter().position(|known| known == epoch);
            let known = position.and_then(|index| self.epochs.remove(index));
            self.epochs
                .push_front(known.unwrap_or_else(|| epoch.clone()));
        }
        self.epochs.truncate(KNOWN_EPOCHS);
    }

    /// Rebuilds `member`'s record from the client `flags` of its item and the `summary` in its
    /// pulse.
    pub fn expand(
        &mut self,
        member: &Identity,
        flags: u64,
        summary: Option<Summary>,
        now: Time,
    ) -> Expansion {
        let Some(Summary(serial, member_hash, standing, ring, handoff)) = summary else {
            return Expansion::Fetch;
        };
        if u64::from(serial.as_flags()) != flags || member_hash != hash_of(member) {
            return Expansion::Fetch;
        }

        let handoff = match handoff {
            None => None,
            Some((to, phase)) => match self.find(to) {
                Ok(to) => Some(Handoff { to, phase }),
                Err(unknown) => return self.fetch_or_wait(unknown, now),
            },
        };
        let ring = match ring.map(|ring| self.find(ring)).transpose() {
            Ok(ring) => ring,
            Err(unknown) => return self.fetch_or_wait(unknown, now),
        };

        let record = Record {
            member: member.clone(),
            standing,
            ring,
            handoff,
            awaited: None,
        };
        Expansion::Record(Box::new(Published {
            record,
            serial: Some(serial),
            zones: None,
        }))
    }

    /// Returns the epoch, or its id if it is not known.
    fn find(&self, (number, fingerprint): ShortId) -> Result<Epoch, EpochId> {
        let id = EpochId {
            number,
            fingerprint,
        };
        let known = self.epochs.iter().find(|epoch| epoch.id == id);
        known.cloned().ok_or(id)
    }

    fn fetch_or_wait(&mut self, epoch: EpochId, now: Time) -> Expansion {
        if let Some((fetched, asked)) = self.fetched
            && fetched == epoch
            && now.since(asked) < FETCH_PATIENCE
        {
            return Expansion::Wait;
        }
        self.fetched = Some((epoch, now));
        Expansion::Fetch
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::handoff::pulse::Seal;
    use crate::handoff::{PADDED_SIZE, PULSE_KEY, Pulse, encode};
    use crate::membership::Member;
    use crate::ring::{Placement, Roster};

    fn identity(port: u16) -> Identity {
        Identity {
            name: format!("cache-{port}"),
            address: ([10, 0, 0, 1], port).into(),
        }
    }

    fn published(member: u16) -> Published {
        let members = |count| {
            (0..count).map(|port| Member {
                identity: identity(port),
                weight: 1,
            })
        };
        let [from, to] = [2, 3].map(|count| {
            Epoch::new(
                1_800_000_000 + u64::from(count),
                Arc::new(Roster::new(Placement::default(), members(count))),
            )
        });
        let record = Record::empty(identity(member), Some(from)).with_handoff(to, Phase::Released);
        Published {
            record,
            serial: Some(Serial::random(&mut fastrand::Rng::with_seed(member.into()))),
            zones: None,
        }
    }

    /// What a reader finds in `member`: the flags and the summary.
    fn stored(member: u16) -> (u64, Option<Summary>) {
        let Published { record, serial, .. } = published(member);
        (
            serial.unwrap().as_flags().into(),
            Summary::new(&record, serial.unwrap()),
        )
    }

    #[test]
    fn one_whole_record_stands_in_for_all_others() {
        let mut known = KnownEpochs::default();
        let (flags, summary) = stored(1);
        let mut expand = |millis| {
            known.expand(
                &identity(1),
                flags,
                summary,
                Time::START + Duration::from_millis(millis),
            )
        };
        assert_eq!(
            [0, 99, 100].map(&mut expand),
            [Expansion::Fetch, Expansion::Wait, Expansion::Fetch]
        );
        known.learn(&published(0).record);
        assert_eq!(
            known.expand(&identity(1), flags, summary, Time::START),
            Expansion::Record(published(1).into())
        );
    }

    #[test]
    fn a_summary_of_another_version_or_member_is_not_used() {
        let mut known = KnownEpochs::default();
        let (flags, summary) = stored(1);
        known.learn(&published(0).record);
        for (member, flags, summary) in [
            (1, 0, summary),
            (1, flags + 1, summary),
            (1, flags, None),
            (2, flags, summary),
        ] {
            assert_eq!(
                known.expand(&identity(member), flags, summary, Time::START),
                Expansion::Fetch
            );
        }
    }

    #[test]
    fn its_format_is_frozen_and_fits_in_a_padded_pulse() {
        let json = r#"[4294967294,7,"holding",[5,6],[[8,9],"copied"]]"#;
        assert_eq!(
            serde_json::to_string(&serde_json::from_str::<Summary>(json).unwrap()).unwrap(),
            json
        );
        let long = u64::MAX;
        let placement = Some(Placement::default());
        let summary = stored(1).1;
        let pulse = Pulse {
            token: long,
            desired: Some(long),
            placement,
            summary,
            beat: Some(1 << 32),
            seconds_left: Some(600),
            seal: Some(Seal::Mending),
            keys_moved: 1 << 32,
            keys_left: 1 << 32,
            ..Pulse::default()
        };
        assert!(PULSE_KEY.len() + encode(&pulse).len() <= PADDED_SIZE);
    }
}

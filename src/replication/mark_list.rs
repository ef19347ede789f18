//! The item in which every member lists the members of all replicas that may have missed a write.
//!
//! A mark goes through its [`Stage`]s in order. Each stage is safe beside the next, so two proxies
//! may act on lists that are one step apart. A list is stepped only when every lease on the list
//! before it has ended. `Suspect` allows nothing, so any mark can be put in that stage at any time.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::mark::Missed;

pub const LIST_KEY: &str = "__memring:marks";
/// Beyond this many marks in one replica, a single one for the whole replica takes their place.
const MAX_MARKS_IN_REPLICA: usize = 8;
/// Beyond this many shares, a mark for a whole replica says that any key may have been missed.
const MAX_MISSED: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    /// The member is not read. It is not the home, and no later holder takes its place yet.
    Suspect,
    /// The next holder is the home, and writes may skip the member.
    Out,
    /// Writes must reach the member again, while its keeper repairs it.
    Checking,
    /// The member is read again. No later holder is the home, and it is not the home yet.
    Returning,
}

/// Where the writes that skip a member name their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NoteBook {
    pub id: u64,
    /// The number of the first list with these notes.
    pub from: u64,
    /// A hash of the other replicas' epochs. Notes are not handed over, so they count only under
    /// the same ones.
    pub epochs: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedMark {
    pub replica: usize,
    /// The keys for which the replica is in this stage: one member's, or all.
    pub keys: Missed,
    pub stage: Stage,
    /// The number of the list in which the stage began.
    pub since: u64,
    /// The keys that writes may skip, and that a repair must therefore check.
    pub missed: BTreeSet<Missed>,
    /// Without notes, a repair checks all of `missed`.
    pub notes: Option<NoteBook>,
}

impl ListedMark {
    /// Whether a repair of this mark will check the keys of `share`.
    pub fn names(&self, share: Missed) -> bool {
        self.missed.contains(&share) || self.missed.contains(&Missed::All)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MarkList {
    pub number: u64,
    /// The id of the list that this one was made from, so that no two lists have the same id.
    parent: u64,
    /// Otherwise the replicas' marks of format 1 say who is trusted.
    pub is_in_force: bool,
    pub zones: Vec<String>,
    pub marks: Vec<ListedMark>,
}

impl MarkList {
    /// A list that allows nothing, to take the place of lists up to `number` that are lost.
    pub fn not_in_force(number: u64) -> Self {
        Self {
            number: number + 1,
            parent: fastrand::u64(..),
            is_in_force: false,
            zones: Vec::new(),
            marks: Vec::new(),
        }
    }

    /// `None` for a blank, which stands in for a list that was lost.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let list: Self = serde_json::from_slice(value).ok()?;
        (list.number < u64::MAX / 2).then_some(list)
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    pub fn id(&self) -> u64 {
        xxh3_64(&self.encode())
    }

    /// The same marks under the next number. Keepers that make the same change get the same list.
    pub fn successor(&self) -> Self {
        Self {
            number: self.number + 1,
            parent: self.id(),
            ..self.clone()
        }
    }

    pub fn marks_of(&self, replica: usize) -> impl Iterator<Item = &ListedMark> {
        self.marks.iter().filter(move |it| it.replica == replica)
    }

    /// The mark for a member's `share`, or for its whole replica.
    pub fn covering(&self, replica: usize, share: Missed) -> Option<&ListedMark> {
        self.marks_of(replica)
            .find(|mark| mark.keys == share || mark.keys == Missed::All)
    }

    pub fn is_wholly_marked(&self, replica: usize) -> bool {
        self.covering(replica, Missed::All).is_some()
    }

    /// Makes a member's `share` suspect. `epochs` is as in [`NoteBook`].
    pub fn suspect(&mut self, replica: usize, share: Missed, epochs: u64) {
        let seed = format!("{} {replica}{share}", self.parent);
        let notes = NoteBook {
            id: xxh3_64(seed.as_bytes()),
            from: self.number,
            epochs,
        };
        // A mark that is returning has been repaired, so its notes are of no more use.
        self.marks.retain(|mark| {
            mark.replica != replica || mark.keys != share || mark.stage != Stage::Returning
        });
        let earlier = self.covering(replica, share);
        self.absorb(&ListedMark {
            replica,
            keys: share,
            stage: Stage::Suspect,
            since: self.number,
            missed: BTreeSet::from([share]),
            notes: earlier.map_or(Some(notes), |earlier| earlier.notes),
        });
    }

    /// Replaces the marks of `replica` by a single one for all its keys, which is suspect.
    pub fn widen(&mut self, replica: usize) {
        let mut missed = BTreeSet::new();
        for mark in self.marks.extract_if(.., |mark| mark.replica == replica) {
            missed.extend(mark.missed);
        }
        if missed.len() > MAX_MISSED {
            missed = BTreeSet::from([Missed::All]);
        }
        self.marks.push(ListedMark {
            replica,
            keys: Missed::All,
            stage: Stage::Suspect,
            since: self.number,
            missed,
            notes: None,
        });
    }

    /// Makes the keys of `other` suspect, and keeps all that either mark says was missed.
    fn absorb(&mut self, other: &ListedMark) {
        let mut mark = ListedMark {
            stage: Stage::Suspect,
            since: self.number,
            ..other.clone()
        };
        let is_same = |own: &mut ListedMark| own.replica == other.replica && own.keys == other.keys;
        for own in self.marks.extract_if(.., is_same) {
            mark.missed.extend(own.missed);
            mark.notes.take_if(|notes| own.notes != Some(*notes));
        }
        self.marks.push(mark);

        let count = self.marks_of(other.replica).count();
        if count > MAX_MARKS_IN_REPLICA || self.is_wholly_marked(other.replica) {
            self.widen(other.replica);
        }
    }

    /// A list that allows only what all the `lists` allow. `None` if there are none.
    pub fn merge(lists: &[&Self]) -> Option<Self> {
        let latest = lists.iter().max_by_key(|list| (list.number, list.id()))?;
        let mut merged = latest.successor();
        for list in lists {
            merged.is_in_force &= list.is_in_force && list.zones == latest.zones;
            for mark in &list.marks {
                if !lists.iter().all(|other| other.marks.contains(mark)) {
                    merged.absorb(mark);
                }
            }
        }
        Some(merged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(member: u64) -> Missed {
        Missed::Share { ring: 0xab, member }
    }

    fn in_force() -> MarkList {
        MarkList {
            number: 7,
            parent: 1,
            is_in_force: true,
            zones: vec!["a".into(), "b".into(), "c".into()],
            marks: Vec::new(),
        }
    }

    #[test]
    fn the_format_is_frozen() {
        let text = concat!(
            r#"{"number":7,"parent":1,"is_in_force":true,"zones":["a","b","c"],"marks":["#,
            r#"{"replica":1,"keys":"ab:cd","stage":"out","since":6,"missed":["*","ab:cd"],"#,
            r#""notes":{"id":2,"from":5,"epochs":3}}]}"#
        );
        let list = MarkList::parse(text.as_bytes()).unwrap();
        let mark = list.covering(1, share(0xcd)).unwrap();
        assert_eq!(mark.stage, Stage::Out);
        assert_eq!(mark.missed, [share(0xcd), Missed::All].into());
        assert_eq!(MarkList::parse(&list.encode()), Some(list));
        assert_eq!(MarkList::parse(b"?"), None);
    }

    #[test]
    fn a_merge_makes_suspect_whatever_its_lists_differ_in() {
        let mut common = in_force();
        common.suspect(0, share(1), 0);
        common.suspect(1, share(2), 0);
        common.marks[0].stage = Stage::Out;
        common.marks[1].stage = Stage::Checking;
        let mut one = common.successor();
        one.marks[1].stage = Stage::Returning;
        let mut other = common.successor();
        other.suspect(2, share(3), 0);

        let merged = MarkList::merge(&[&one, &other]).unwrap();
        let stage = |replica, member| merged.covering(replica, share(member)).unwrap().stage;
        assert_eq!(stage(0, 1), Stage::Out);
        assert_eq!(stage(1, 2), Stage::Suspect);
        assert_eq!(stage(2, 3), Stage::Suspect);
        assert_eq!(merged.number, 9);
    }

    #[test]
    fn a_list_stops_growing() {
        let mut list = in_force();
        for member in 0..1000 {
            list.suspect(0, share(member), 0);
            let mark = list.covering(0, share(member)).unwrap();
            assert!(mark.names(share(member)));
            assert!(list.encode().len() < 2048);
        }
    }
}

//! The list of marks as one member last showed it, and the polling of that item.

use std::rc::Rc;

use xxhash_rust::xxh3::xxh3_64;

use super::keeper_report::KeeperReport;
use super::mark_list::MarkList;
use super::timing::{MARK_LEASE, mark_wait};
use crate::time::Time;

/// One version of the item. A memcached that restarts reuses cas values, so a cas means something
/// only on the connection that has read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListVersion {
    pub connection: u64,
    pub cas: u64,
}

/// A change to a member's list. A read of the list follows it on the same connection.
#[derive(Clone, Debug)]
pub enum ListCommand {
    /// A blank has a cas, so that a list which is stored late cannot take a later list's place.
    AddBlank,
    Replace(ListVersion, Rc<MarkList>),
}

#[derive(Clone, Debug)]
pub enum ListReply {
    Answered {
        /// `None` if the member lacks the item.
        item: Option<(ListVersion, Vec<u8>)>,
        /// The member's record shows that this thread knows its replica's present ring.
        may_vote: bool,
        /// The report of the member's keeper. Only keepers ask for that.
        report: Option<KeeperReport>,
    },
    /// The reply was lost, which says nothing yet.
    Late,
    Down,
}

#[derive(Debug)]
pub(super) struct ListReading {
    /// `None` if the member lacks the item.
    pub version: Option<ListVersion>,
    /// `None` if the item is missing or blank.
    pub list: Option<Rc<MarkList>>,
    /// A hash of the item's value.
    pub id: u64,
    pub asked: Time,
    /// When the item was first seen with its present version.
    since: Time,
    pub may_vote: bool,
    pub report: Option<KeeperReport>,
}

impl ListReading {
    /// Whether the member has had this version for so long that no lease rests on an earlier one.
    pub fn has_stood(&self) -> bool {
        self.asked >= self.since + mark_wait()
    }
}

#[derive(Debug, Default)]
pub(super) struct ListWitness {
    reading: Option<ListReading>,
    pub down_since: Option<Time>,
    pub is_being_polled: bool,
    /// What a keeper wants stored with the next poll.
    pub proposal: Option<ListCommand>,
}

impl ListWitness {
    /// The last reading, while its lease lasts.
    pub fn recent(&self, now: Time) -> Option<&ListReading> {
        let reading = self.reading.as_ref()?;
        (now < reading.asked + MARK_LEASE).then_some(reading)
    }

    pub fn handle_reply(&mut self, reply: ListReply, asked: Time, now: Time) {
        self.is_being_polled = false;
        match reply {
            ListReply::Late => {}
            ListReply::Down => {
                self.down_since.get_or_insert(now);
            }
            ListReply::Answered {
                item,
                may_vote,
                report,
            } => {
                let (version, value) = item.unzip();
                let value = value.unwrap_or_default();
                let same = self.reading.take().filter(|last| last.version == version);
                let since = same.as_ref().map_or(now, |same| same.since);
                let list = match same {
                    Some(same) => same.list,
                    None => MarkList::parse(&value).map(Rc::new),
                };
                self.down_since = None;
                self.reading = Some(ListReading {
                    version,
                    list,
                    id: xxh3_64(&value),
                    asked,
                    since,
                    may_vote,
                    report,
                });
            }
        }
    }
}

//! Answers the late writes, once the view can tell whether they count.

use slab::Slab;

use super::journal;
use super::late_write::{Journaling, LateWrite};
use super::members::MemberTable;
use super::response::Handler;
use super::submission::entry;
use crate::engine::completion::Waiter;
use crate::handoff::{Access, Confirmation, JournalWriter, RECORD_KEY, View};
use crate::protocol::MetaLine;
use crate::time::Time;

/// The parts of a pool that confirming needs.
pub(super) struct Confirmer<'a> {
    pub view: &'a mut View,
    pub members: &'a mut MemberTable,
    pub journal: &'a mut JournalWriter,
    /// The pool refuses all requests, since its zones are not the cache's.
    pub is_outdated: bool,
    pub now: Time,
}

impl Confirmer<'_> {
    /// Passes on those of the `writes` whose result is known by now.
    pub fn answer(mut self, writes: &mut Slab<LateWrite>, handler: &mut impl Handler) {
        writes.retain(|id, write| {
            let answer = match self.confirm(id, write) {
                Some(true) => write.answer(),
                Some(false) => write.answer().unconfirmed(),
                None => return true,
            };
            if let Some(member) = self.members.get_mut(write.connection.member) {
                member.answer_late_write(write, answer, handler, self.now);
            }
            false
        });
        writes.shrink_to_fit();
    }

    /// Whether the late write with this `id` counts. `None` until that is known.
    fn confirm(&mut self, id: usize, write: &mut LateWrite) -> Option<bool> {
        match write.journaling {
            Journaling::NotBegun if self.is_outdated => return Some(false),
            Journaling::NotBegun => {}
            Journaling::Sent => return None,
            Journaling::Entered => return Some(true),
            Journaling::Failed => return Some(false),
        }
        let member = write.connection.member;
        let key = write.query().key;
        let grant = match self.view.confirm(member, key, write.entry.sent, self.now) {
            Confirmation::Confirmed => return Some(true),
            Confirmation::Refused => return Some(false),
            Confirmation::Unknown => return None,
            Confirmation::NeedsJournal(grant) => grant,
        };

        // A journal's entry follows a request, so one that changes nothing stands in for the write.
        let pipeline = self.members.pipeline(member)?;
        let entry = entry(&grant, Access::Write, Waiter::LateWrite(id), self.now);
        pipeline.push(entry, &MetaLine::debug(RECORD_KEY).query(), None);
        journal::push_write(pipeline, self.journal, grant, key);
        write.journaling = Journaling::Sent;
        None
    }
}

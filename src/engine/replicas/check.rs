//! The operation by which a repair checks one key: the copy is deleted unless it is known to be fresh.

use std::rc::Rc;

use super::lookup::{Found, Lookup, advance_all, count_same, is_deleted, send_meta};
use super::set::ReplicaSet;
use crate::engine::completion::Submitted;
use crate::engine::event::CallReply;
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::Response;
use crate::protocol::{Expect, MetaVerb};
use crate::time::Time;

/// Its reply is `Done` if it has deleted the copy, `NotStored` if that may stay, and `Unavailable` if it cannot tell yet.
pub struct Check {
    set: Rc<ReplicaSet>,
    replica: usize,
    key: Vec<u8>,
    /// The trusted replica that the copy is compared with. Without one, enough active replicas must agree.
    trusted: Option<usize>,
    /// The copy's own is first.
    lookups: Vec<Lookup>,
    reply: Option<CallReply>,
    began: Time,
}

impl Check {
    pub fn new(set: Rc<ReplicaSet>, replica: usize, key: Vec<u8>, now: Time) -> Self {
        let trusted = set.first_trusted(now).filter(|&trusted| trusted != replica);
        let others = trusted.map_or_else(
            || set.trust().quorum.active().collect(),
            |trusted| vec![trusted],
        );
        let asked = [replica]
            .into_iter()
            .chain(others.into_iter().filter(|&other| other != replica));
        let lookups = asked
            .map(|replica| Lookup::new(set.pool(replica), true))
            .collect();
        Self {
            set,
            replica,
            key,
            trusted,
            lookups,
            reply: None,
            began: now,
        }
    }

    /// `None` if asking again may tell more. Deleting in every doubt would let one bad link empty a member.
    fn may_stay(&self, context: &Context) -> Option<bool> {
        let trust = self.set.trust();
        let now = context.now;
        let largest = context.shared.settings.max_value_size;
        let found = || self.lookups.iter().flat_map(|lookup| &lookup.found);
        let answers = found()
            .filter(|found| !matches!(found, Found::Unknown))
            .count();
        match (found().next()?, self.trusted) {
            (Found::Nothing, _) => Some(true),
            (Found::Unknown, _) => None,
            _ if found()
                .any(|found| matches!(found, &Found::NoRoom { size } if size <= largest)) =>
            {
                None
            }
            (Found::Placeholder { .. } | Found::NoRoom { .. }, _) => Some(false),
            (Found::Item(item), Some(trusted)) => (answers == 2
                && trust.trusts(trusted, self.began, now))
            .then(|| count_same(&self.lookups, item) == 2),
            (Found::Item(item), None)
                if count_same(&self.lookups, item) >= trust.quorum.for_read() =>
            {
                Some(true)
            }
            (Found::Item(_), None) => {
                (trust.is_informed(now) && answers >= trust.quorum.for_write()).then_some(false)
            }
        }
    }
}

impl Task for Check {
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        if let Some(reply) = self.reply.take() {
            return context.finish_call(reply);
        } else if !advance_all(&mut self.lookups, &self.key, requester) {
            return Step::Hold;
        }
        let pool = self.set.pool(self.replica);
        let submitted = match self.may_stay(context) {
            Some(true) => return context.finish_call(CallReply::NotStored),
            Some(false) => send_meta(requester, pool, MetaVerb::Delete, &self.key, None, |line| {
                line
            }),
            None => Submitted::Unavailable,
        };
        if submitted == Submitted::Unavailable {
            context.finish_call(CallReply::Unavailable)
        } else {
            Step::Hold
        }
    }

    fn handle_response(&mut self, response: Response, _: &mut Context) {
        if response.query.expect == Expect::Meta(MetaVerb::Delete) {
            self.reply = Some(if is_deleted(&response) {
                CallReply::Done
            } else {
                CallReply::Unavailable
            });
        } else {
            self.lookups
                .iter_mut()
                .for_each(|lookup| lookup.handle_response(&response));
        }
    }

    fn reads_values(&self) -> bool {
        true
    }
}

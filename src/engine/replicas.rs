//! The layer above the pools that are replicas of one cache. [`crate::replication`] has the terms,
//! and the rules that say which replica is trusted and which is the home.
//!
//! A read that hits in the nearest trusted replica is a plain request. All else is an operation:
//!
//! | For | Operation |
//! | --- | --- |
//! | A client's request | `read`, `refresh` and `write` |
//! | Keys that are read in one zone | `bump`, which calls `refill` and `restore` |
//! | The marks | `list_poll`; `poll` for format 1; `stand_in` while no keeper is alive |
//! | A keeper | `marking`, `abandoned`, and `repair`, which calls `check` and `refill` |
//!
//! The other files are steps that several operations share.

mod abandoned;
mod bump;
mod cas_translation;
mod check;
mod fill;
mod flush_skip;
mod home_write;
mod intent;
mod invalidation;
mod list_poll;
mod lookup;
mod marking;
mod notes;
mod placeholder;
mod poll;
mod probe;
mod read;
mod recent_hits;
mod refill;
mod refresh;
mod repair;
mod reports;
mod restore;
mod resync;
mod set;
mod sets;
mod stand_in;
mod status;
mod unreachable;
mod update;
mod write;
mod write_failure;
mod write_request;
mod zone_absences;

use std::rc::Rc;

pub use self::flush_skip::skip_for_flush;
pub use self::read::{is_final, resume_read};
pub use self::reports::{report_reads, report_writes};
pub use self::set::ReplicaSet;
pub use self::sets::ReplicaSets;
use self::write_request::WriteRequest;
use super::call::Call;
use super::inflight::{Caller, Inflight, SessionKey};
use super::saved::SavedQuery;
use crate::protocol::{Effect, Query};
use crate::replication;
use crate::time::Time;

/// Adds the operation for a request with a key. Requests with the same `order` run in turn.
pub fn add_request(
    inflight: &mut Inflight,
    caller: Caller,
    order: Option<SessionKey>,
    set: &Rc<ReplicaSet>,
    query: &Query,
    body: Option<&[u8]>,
    now: Time,
) {
    set.trust_mut().handle_use(now);
    let set = set.begin_request();
    match query.effect() {
        Effect::Read => {
            let query = SavedQuery::new(query);
            inflight.add_in_order(caller, order, |operation| read::run(operation, set, query));
        }
        Effect::ReadAndTouch if refresh::may_be_needless(query) => {
            let query = SavedQuery::new(query);
            inflight.add_in_order(caller, order, |operation| {
                refresh::run(operation, set, query)
            });
        }
        Effect::ReadAndTouch | Effect::Write => {
            set.note_write();
            let request = WriteRequest::new(query, body);
            inflight.add_in_order(caller, order, |operation| async move {
                write::run(&operation, &set, request).await;
            });
        }
    }
}

/// Adds the operation for a call. Returns `false` if `set` cannot take that call.
pub fn add_call(
    inflight: &mut Inflight,
    caller: Caller,
    set: &Rc<ReplicaSet>,
    call: Call,
    max_value_size: usize,
    now: Time,
) -> bool {
    match (call, set.local()) {
        (Call::Meta(call), _) if replication::is_own_key(call.line.key()) => return false,
        (Call::Meta(call), _) => {
            let query = call.line.query();
            add_request(
                inflight,
                caller,
                None,
                set,
                &query,
                call.value.as_deref(),
                now,
            );
        }
        (Call::Check(key), Some(local)) => {
            let set = set.clone();
            inflight.add(caller, |operation| async move {
                let result = check::run(&operation, &set, local, &key, max_value_size).await;
                operation.finish_call(result);
            });
        }
        (Call::Refill(key), Some(local)) => {
            let set = set.clone();
            inflight.add(caller, |operation| async move {
                let result = refill::run(&operation, &set, local, &key).await;
                operation.finish_call(result.into());
            });
        }
        (Call::Check(_) | Call::Refill(_), None) => return false,
    }
    true
}

//! The operations in flight: who waits for each, how many member requests it awaits, and when it goes on.
//!
//! Broadcasts, reads of a hot key's copy, the view's control requests and the library's calls are all operations. They
//! differ only in their [`Task`].

mod task;

use std::collections::VecDeque;
use std::time::Duration;

use slab::Slab;

pub use self::task::{Caller, Context, MAX_OWN_REPLY, Requester, Shared, Step, Task};
use super::budget::Budget;
use super::completion::{Completer, OperationId};
use super::pool::Response;
use super::pools::Pools;
use crate::time::Time;

/// A route can also change as time passes, so held operations are tried this often.
const HOLD_RETRY_INTERVAL: Duration = Duration::from_millis(2);

struct Operation {
    caller: Caller,
    /// Member requests that have not been answered.
    awaited: usize,
    task: Box<dyn Task>,
}

pub struct Inflight {
    pub shared: Shared,
    /// The sessions' requests that went straight to a pool, as no operation, and have not been answered.
    pub unanswered: usize,
    operations: Slab<Operation>,
    /// An operation that awaits no reply is in one of these three.
    ready: VecDeque<OperationId>,
    held: Vec<OperationId>,
    sleeping: Vec<(Time, OperationId)>,
}

impl Inflight {
    pub fn new(shared: Shared) -> Self {
        Self {
            shared,
            unanswered: 0,
            operations: Slab::new(),
            ready: VecDeque::new(),
            held: Vec::new(),
            sleeping: Vec::new(),
        }
    }

    /// Adds an operation. Its first step comes at the next [`Self::advance`], after those of all earlier ones.
    pub fn push(&mut self, caller: Caller, task: Box<dyn Task>) {
        self.wake_held();
        self.add(caller, task);
    }

    /// Like [`Self::push`], for an operation that may overtake those that are held.
    pub fn add(&mut self, caller: Caller, task: Box<dyn Task>) {
        let id = self.operations.insert(Operation {
            caller,
            awaited: 0,
            task,
        });
        self.ready.push_back(id);
    }

    /// Adds an operation whose first requests `send` sends at once. So they stay in order with the caller's others.
    pub fn start<T: Task + 'static>(
        &mut self,
        caller: Caller,
        pools: &mut Pools,
        now: Time,
        send: impl FnOnce(&mut Requester) -> T,
    ) {
        let mut requester = Requester {
            pools,
            operation: self.operations.vacant_key(),
            sent: 0,
            now,
        };
        let task = Box::new(send(&mut requester));
        let id = self.operations.insert(Operation {
            caller,
            awaited: requester.sent,
            task,
        });
        if requester.sent == 0 {
            self.ready.push_back(id);
        }
    }

    pub fn has_room(
        &mut self,
        id: OperationId,
        size: usize,
        wins: bool,
        sessions: &mut impl Completer,
    ) -> bool {
        let Some(Operation { caller, task, .. }) = self.operations.get(id) else {
            return false;
        };
        let budget = Budget::of(&self.shared.settings);
        match if task.relays_replies() {
            *caller
        } else {
            Caller::Nobody
        } {
            Caller::Session(request) => sessions.has_room(request, size, wins),
            Caller::Library(_) => budget.allows_reply(size),
            // A reply that wins must be read, so that the right to refresh its item is passed on.
            Caller::NearCache(_) => {
                let fits = self
                    .shared
                    .hot
                    .near_cache
                    .as_ref()
                    .is_some_and(|cache| size <= cache.largest_value());
                budget.allows_reply(size) && (wins || fits && budget.has_room(size))
            }
            Caller::Nobody if task.reads_values() => {
                budget.allows_reply(size) && budget.has_room(size)
            }
            Caller::Nobody => size <= MAX_OWN_REPLY,
        }
    }

    pub fn handle_response(
        &mut self,
        id: OperationId,
        response: Response,
        sessions: &mut impl Completer,
    ) {
        let Some(operation) = self.operations.get_mut(id) else {
            return;
        };
        let mut context = Context {
            shared: &mut self.shared,
            now: response.now,
            caller: operation.caller,
            sessions,
        };
        operation.task.handle_response(response, &mut context);
        operation.awaited -= 1;
        if operation.awaited == 0 {
            self.ready.push_back(id);
        }
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Takes each operation that is ready one step further.
    pub fn advance(&mut self, pools: &mut Pools, sessions: &mut impl Completer, now: Time) {
        while let Some(id) = self.ready.pop_front() {
            let operation = &mut self.operations[id];
            let mut requester = Requester {
                pools,
                operation: id,
                sent: 0,
                now,
            };
            let mut context = Context {
                shared: &mut self.shared,
                now,
                caller: operation.caller,
                sessions,
            };
            let step = operation.task.advance(&mut requester, &mut context);
            operation.awaited = requester.sent;
            match step {
                _ if operation.awaited > 0 => {}
                Step::Await => self.ready.push_back(id),
                Step::Hold => self.held.push(id),
                Step::Sleep(until) => self.sleeping.push((until, id)),
                Step::Done => _ = self.operations.remove(id),
            }
        }
    }

    /// Held operations go before newer ones, so that two writes of one key keep their order.
    pub fn wake_held(&mut self) {
        self.held
            .drain(..)
            .rev()
            .for_each(|id| self.ready.push_front(id));
    }

    #[inline]
    pub fn next_tick(&self, last_tick: Time) -> Time {
        let retry = if self.held.is_empty() {
            Time::NEVER
        } else {
            last_tick + HOLD_RETRY_INTERVAL
        };
        self.sleeping
            .iter()
            .map(|&(until, _)| until)
            .fold(retry, Time::min)
    }

    pub fn tick(&mut self, now: Time) {
        self.ready.extend(
            self.sleeping
                .extract_if(.., |(until, _)| *until <= now)
                .map(|(_, id)| id),
        );
    }
}

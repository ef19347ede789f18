//! Runs the operations: whatever takes several member requests, or has no session to wait for it.
//!
//! An operation is an `async fn` that takes an [`Operation`]. [`Inflight`] polls it itself, with no
//! runtime, waker or clock, so the same input always gives the same output. An operation is polled
//! when all the requests that it has sent are answered. If it has sent none, it is polled when
//! routes may have changed or its sleep has ended.
//!
//! A future that relies on a waker would hang here. `join` and `join_all` may be used, the latter
//! for up to 30 futures, since it then polls them all every time. With more requests than that,
//! send them all first, and then await each.

mod caller;
mod key_order;
mod operation;
mod request;
mod workspace;

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Duration;

use slab::Slab;

pub use self::caller::{Caller, CallerReply};
use self::key_order::KeyOrder;
pub use self::key_order::SessionKey;
pub use self::operation::Operation;
pub use self::request::{MemberRequest, Offer, Pending, ReplyUse};
use self::workspace::{OperationId, Pause, Workspace};
use super::completion::MemberRequestId;
use super::pool::Response;
use super::pools::Pools;
use crate::buffer::Reservation;
use crate::time::{Time, WallClock};

/// A route can also change as time passes, so held operations are polled this often.
const HOLD_RETRY_INTERVAL: Duration = Duration::from_millis(2);

/// What an operation holds beside its future and its buffers: its key and lines, and the
/// bookkeeping of its member requests.
const OPERATION_OVERHEAD: usize = 1792;

struct RunningOperation {
    caller: Caller,
    /// `None` once the function has returned.
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    /// The key on which later operations wait, until this one has answered its caller.
    holds_key: Option<SessionKey>,
    /// How many of the operation's member requests have not been answered.
    unanswered: usize,
    /// The operation counts against the memory cap, so that clients are slowed down if many run.
    _memory: Reservation,
}

#[derive(Default)]
pub struct Inflight {
    workspace: Rc<Workspace>,
    operations: Slab<RunningOperation>,
    // An operation that has no unanswered request is in one of these four queues.
    key_order: KeyOrder,
    ready: VecDeque<OperationId>,
    held: Vec<OperationId>,
    sleeping: Vec<(Time, OperationId)>,
    deliveries: VecDeque<CallerReply>,
}

impl Inflight {
    /// Adds an operation, which is first polled in the next [`Self::advance`].
    pub fn add<F>(&mut self, caller: Caller, run: impl FnOnce(Operation) -> F)
    where
        F: Future<Output = ()> + 'static,
    {
        let id = self.insert(caller, run);
        self.ready.push_back(id);
    }

    /// Adds an operation that begins when the earlier ones for `key` have answered their caller.
    pub fn add_in_order<F>(
        &mut self,
        caller: Caller,
        key: Option<SessionKey>,
        run: impl FnOnce(Operation) -> F,
    ) where
        F: Future<Output = ()> + 'static,
    {
        let id = self.insert(caller, run);
        self.operations[id].holds_key = key;
        if key.is_none_or(|key| self.key_order.add(key, id)) {
            self.ready.push_back(id);
        }
    }

    /// Adds an operation and polls it at once, so that its first member requests keep their place
    /// among those of the caller's plain requests.
    pub fn start<F>(
        &mut self,
        caller: Caller,
        pools: &mut Pools,
        now: Time,
        run: impl FnOnce(Operation) -> F,
    ) where
        F: Future<Output = ()> + 'static,
    {
        let id = self.insert(caller, run);
        self.workspace.swap_pools(pools);
        self.poll(id, now);
        self.workspace.swap_pools(pools);
    }

    fn insert<F>(&mut self, caller: Caller, run: impl FnOnce(Operation) -> F) -> OperationId
    where
        F: Future<Output = ()> + 'static,
    {
        let id = self.operations.vacant_key();
        let future = run(Operation::new(id, caller, self.workspace.clone()));
        self.operations.insert(RunningOperation {
            caller,
            future: Some(Box::pin(future)),
            holds_key: None,
            unanswered: 0,
            _memory: Reservation::new(size_of::<F>() + OPERATION_OVERHEAD),
        })
    }

    /// Polls every operation that is ready.
    pub fn advance(&mut self, pools: &mut Pools, now: Time) {
        self.workspace.swap_pools(pools);
        while let Some(id) = self.ready.pop_front() {
            self.poll(id, now);
        }
        self.workspace.swap_pools(pools);
    }

    fn poll(&mut self, id: OperationId, now: Time) {
        let operation = &mut self.operations[id];
        self.workspace.begin_poll(now);
        if let Some(future) = &mut operation.future {
            let mut context = Context::from_waker(Waker::noop());
            if future.as_mut().poll(&mut context).is_ready() {
                operation.future = None;
            }
        }
        let has_answered = self.workspace.move_deliveries_to(&mut self.deliveries);
        if has_answered && let Some(key) = operation.holds_key.take() {
            self.ready.extend(self.key_order.handle_answer(key));
        }

        operation.unanswered = self.workspace.sent_in_poll();
        if operation.unanswered > 0 {
            return;
        }
        if operation.future.is_none() {
            self.operations.remove(id);
            return;
        }
        match self.workspace.pause() {
            Pause::Hold => self.held.push(id),
            Pause::Sleep { until } => self.sleeping.push((until, id)),
        }
    }

    /// Who waits for the operation that has sent `request`, and what its reply is for.
    pub fn use_of_reply(&self, request: MemberRequestId) -> Option<(Caller, ReplyUse)> {
        let (operation, reply_use) = self.workspace.sender_of(request)?;
        Some((self.operations.get(operation)?.caller, reply_use))
    }

    pub fn handle_response(&mut self, request: MemberRequestId, response: Response) {
        let Some(id) = self.workspace.handle_response(request, response) else {
            return;
        };
        let operation = &mut self.operations[id];
        operation.unanswered -= 1;
        if operation.unanswered == 0 {
            self.ready.push_back(id);
        }
    }

    /// The next reply that an operation has for its caller.
    #[inline]
    pub fn poll_delivery(&mut self) -> Option<CallerReply> {
        self.deliveries.pop_front()
    }

    /// Whether an operation is ready to be polled, or a reply to be delivered.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.ready.is_empty() || !self.deliveries.is_empty()
    }

    /// Held operations go before newer ones, so that two writes of one key keep their order.
    pub fn wake_held(&mut self) {
        for id in self.held.drain(..).rev() {
            self.ready.push_front(id);
        }
    }

    #[inline]
    pub fn next_tick(&self, last_tick: Time) -> Time {
        let mut next = Time::NEVER;
        if !self.held.is_empty() {
            next = last_tick + HOLD_RETRY_INTERVAL;
        }
        for &(until, _) in &self.sleeping {
            next = next.min(until);
        }
        next
    }

    pub fn tick(&mut self, now: Time) {
        for (_, id) in self.sleeping.extract_if(.., |(until, _)| *until <= now) {
            self.ready.push_back(id);
        }
    }

    pub fn set_wall_clock(&mut self, clock: WallClock) {
        self.workspace.set_wall_clock(clock);
    }
}

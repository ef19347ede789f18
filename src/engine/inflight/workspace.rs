//! What `Inflight` shares with the operations that it polls.
//!
//! A future outlives any borrow of the engine. So the engine's pools are moved in here for as long
//! as operations are being polled, and moved back afterwards. Plain requests thus reach the pools
//! without a `RefCell`.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::VecDeque;
use std::mem;
use std::rc::Rc;

use slab::Slab;

use super::caller::CallerReply;
use super::request::{ReadResponse, ReplyUse};
use crate::engine::completion::MemberRequestId;
use crate::engine::pool::Response;
use crate::engine::pools::Pools;
use crate::time::{Time, WallClock};

pub type OperationId = usize;

/// What an operation waits for if it has no request in flight.
#[derive(Clone, Copy, Default)]
pub enum Pause {
    /// The operation is to be polled when routes may have changed.
    #[default]
    Hold,
    Sleep {
        until: Time,
    },
}

/// A member request that has been sent and not answered.
pub struct SentRequest {
    pub operation: OperationId,
    pub reply_use: ReplyUse,
    pub(super) exchange: Rc<dyn ReadResponse>,
}

#[derive(Default)]
pub struct Workspace {
    pools: RefCell<Pools>,
    requests: RefCell<Slab<SentRequest>>,
    deliveries: RefCell<VecDeque<CallerReply>>,
    wall_clock: Cell<WallClock>,
    // The rest belongs to the poll that is running.
    now: Cell<Time>,
    sent: Cell<usize>,
    pause: Cell<Pause>,
}

impl Workspace {
    /// The first call lends the engine's pools to the operations, and the second takes them back.
    pub fn swap_pools(&self, pools: &mut Pools) {
        mem::swap(pools, &mut self.pools.borrow_mut());
    }

    pub fn pools(&self) -> RefMut<'_, Pools> {
        self.pools.borrow_mut()
    }

    pub fn begin_poll(&self, now: Time) {
        self.now.set(now);
        self.sent.set(0);
        self.pause.set(Pause::Hold);
    }

    pub fn now(&self) -> Time {
        self.now.get()
    }

    pub fn wall_clock(&self) -> WallClock {
        self.wall_clock.get()
    }

    pub fn set_wall_clock(&self, clock: WallClock) {
        self.wall_clock.set(clock);
    }

    pub fn pause(&self) -> Pause {
        self.pause.get()
    }

    pub fn set_pause(&self, pause: Pause) {
        self.pause.set(pause);
    }

    /// The id that the next [`Self::add_request`] will give its request.
    pub fn next_request_id(&self) -> MemberRequestId {
        self.requests.borrow().vacant_key()
    }

    pub fn add_request(&self, request: SentRequest) {
        self.requests.borrow_mut().insert(request);
        self.sent.set(self.sent.get() + 1);
    }

    pub fn sent_in_poll(&self) -> usize {
        self.sent.get()
    }

    pub fn sender_of(&self, id: MemberRequestId) -> Option<(OperationId, ReplyUse)> {
        let requests = self.requests.borrow();
        let request = requests.get(id)?;
        Some((request.operation, request.reply_use))
    }

    /// Returns the operation that has sent the request.
    pub fn handle_response(&self, id: MemberRequestId, response: Response) -> Option<OperationId> {
        let request = self.requests.borrow_mut().try_remove(id)?;
        request.exchange.read(response);
        Some(request.operation)
    }

    pub fn deliver(&self, delivery: CallerReply) {
        self.deliveries.borrow_mut().push_back(delivery);
    }

    /// Returns whether there were any.
    pub fn move_deliveries_to(&self, queue: &mut VecDeque<CallerReply>) -> bool {
        let mut deliveries = self.deliveries.borrow_mut();
        let has_any = !deliveries.is_empty();
        queue.append(&mut deliveries);
        has_any
    }
}

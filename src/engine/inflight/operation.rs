//! All that an operation can do: send member requests, wait, and answer its caller.

use std::cell::RefMut;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;

use super::caller::{Caller, CallerReply};
use super::request::{Exchange, MemberRequest, Offer, Pending};
use super::workspace::{OperationId, Pause, SentRequest, Workspace};
use crate::engine::completion::{Submitted, Waiter};
use crate::engine::event::{CallReply, PoolId, PoolMember};
use crate::engine::pool::pipeline::{Body, Entry};
use crate::engine::pool::{Response, Submission};
use crate::engine::pools::Pools;
use crate::engine::saved::{SavedQuery, SavedReply};
use crate::time::{Time, WallClock};

/// The handle through which one operation acts.
///
/// A response borrows its member's read buffer, so it cannot wait for the operation. Each request
/// therefore comes with a function, `read`, which takes from the response what the operation needs.
pub struct Operation {
    id: OperationId,
    caller: Caller,
    workspace: Rc<Workspace>,
}

impl Operation {
    pub(super) fn new(id: OperationId, caller: Caller, workspace: Rc<Workspace>) -> Self {
        Self {
            id,
            caller,
            workspace,
        }
    }

    /// The engine's time, which moves only across an `await`.
    pub fn now(&self) -> Time {
        self.workspace.now()
    }

    pub fn wall_clock(&self) -> WallClock {
        self.workspace.wall_clock()
    }

    /// The result must be dropped before the operation sends or awaits anything.
    pub fn pools(&self) -> RefMut<'_, Pools> {
        self.workspace.pools()
    }

    // Requests that go to their key's owner.

    /// Sends `request` to its key's owner in `pool`, if that can be done now.
    pub fn offer<T: 'static>(
        &self,
        pool: PoolId,
        request: MemberRequest,
        read: impl FnOnce(Response) -> T + 'static,
    ) -> Offer<Pending<T>> {
        match self.submit(pool, request, self.next_waiter()) {
            Submitted::Sent => Offer::Sent(self.expect_response(request, read)),
            Submitted::Held => Offer::Held,
            Submitted::Unavailable => Offer::Unavailable,
        }
    }

    /// Like [`Self::offer`], but waits while the request is held. `None` if the key is unavailable.
    pub async fn send<T: 'static>(
        &self,
        pool: PoolId,
        request: MemberRequest<'_>,
        read: impl FnOnce(Response) -> T + 'static,
    ) -> Option<Pending<T>> {
        loop {
            match self.submit(pool, request, self.next_waiter()) {
                Submitted::Sent => return Some(self.expect_response(request, read)),
                Submitted::Held => self.wait_for_change().await,
                Submitted::Unavailable => return None,
            }
        }
    }

    /// Like [`Self::send`], and also waits for the response.
    pub async fn ask<T: 'static>(
        &self,
        pool: PoolId,
        request: MemberRequest<'_>,
        read: impl FnOnce(Response) -> T + 'static,
    ) -> Option<T> {
        let pending = self.send(pool, request, read).await?;
        Some(pending.await)
    }

    /// Like [`Self::send`], for a request whose failure needs no action.
    pub async fn send_unawaited(&self, pool: PoolId, request: MemberRequest<'_>) {
        while self.submit(pool, request, Waiter::Nobody) == Submitted::Held {
            self.wait_for_change().await;
        }
    }

    fn submit(&self, pool: PoolId, request: MemberRequest, waiter: Waiter) -> Submitted {
        let submission = Submission::new(&request.query, request.body.map(Body::Bytes));
        self.pools().send(pool, submission, waiter, self.now())
    }

    // Requests that go to a given member, whatever the view says.

    /// Sends `request` to `member`. `None` if the member has no connection.
    pub fn send_to<T: 'static>(
        &self,
        member: PoolMember,
        request: MemberRequest,
        read: impl FnOnce(Response) -> T + 'static,
    ) -> Option<Pending<T>> {
        self.send_with_deadline(member, request, Time::NEVER, read)
    }

    /// Like [`Self::send_to`]. A reply that comes after `deadline` is unconfirmed.
    pub fn send_with_deadline<T: 'static>(
        &self,
        member: PoolMember,
        request: MemberRequest,
        deadline: Time,
        read: impl FnOnce(Response) -> T + 'static,
    ) -> Option<Pending<T>> {
        if self.push(member, request, self.next_waiter(), deadline) {
            Some(self.expect_response(request, read))
        } else {
            None
        }
    }

    /// Like [`Self::send_to`], for a request whose failure needs no action.
    pub fn send_unawaited_to(&self, member: PoolMember, request: MemberRequest) {
        self.push(member, request, Waiter::Nobody, Time::NEVER);
    }

    fn push(&self, to: PoolMember, request: MemberRequest, waiter: Waiter, deadline: Time) -> bool {
        let entry = Entry {
            deadline,
            ..Entry::unlimited(waiter, self.now())
        };
        match self.pools().get_mut(to.pool) {
            Some(pool) => pool.send_to(to.member, entry, &request.query, request.body),
            None => false,
        }
    }

    fn next_waiter(&self) -> Waiter {
        Waiter::Operation(self.workspace.next_request_id())
    }

    /// Follows the sending of a request for [`Self::next_waiter`].
    fn expect_response<T: 'static>(
        &self,
        request: MemberRequest,
        read: impl FnOnce(Response) -> T + 'static,
    ) -> Pending<T> {
        let exchange = Rc::new(Exchange::new(read));
        self.workspace.add_request(SentRequest {
            operation: self.id,
            reply_use: request.reply_use,
            exchange: exchange.clone(),
        });
        Pending(exchange)
    }

    // Waiting.

    /// Returns at the operation's next poll, by which time routes or marks may have changed. So it
    /// belongs in a loop that looks again at whatever it waits for.
    pub async fn wait_for_change(&self) {
        let mut has_waited = false;
        poll_fn(|_| {
            if has_waited {
                return Poll::Ready(());
            }
            has_waited = true;
            Poll::Pending
        })
        .await;
    }

    pub async fn sleep_until(&self, until: Time) {
        while self.now() < until {
            self.workspace.set_pause(Pause::Sleep { until });
            self.wait_for_change().await;
        }
    }

    /// Runs `work`, and gives it up if it is held at `deadline` or later. A request that has been
    /// sent is always waited for, since the member's own time-out bounds that.
    ///
    /// The caller pins the work, because a future that is passed by value takes its room twice.
    pub async fn timeout_at<T>(
        &self,
        deadline: Time,
        mut work: Pin<&mut impl Future<Output = T>>,
    ) -> Option<T> {
        poll_fn(|context| {
            if let Poll::Ready(result) = work.as_mut().poll(context) {
                return Poll::Ready(Some(result));
            }
            if self.now() >= deadline && self.workspace.sent_in_poll() == 0 {
                return Poll::Ready(None);
            }
            Poll::Pending
        })
        .await
    }

    // The caller. An operation that has one answers it exactly once, and may then go on.

    pub fn answer(&self, query: &SavedQuery, reply: SavedReply) {
        self.workspace.deliver(CallerReply::Reply {
            caller: self.caller,
            query: query.clone(),
            reply,
        });
    }

    /// Answers a call that is no memcached command.
    pub fn finish_call(&self, result: CallReply) {
        if let Caller::Library(id) = self.caller {
            self.workspace.deliver(CallerReply::CallResult(id, result));
        }
    }
}

//! A request that an operation sends to a member, and the response that it then waits for.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use crate::engine::pool::Response;
use crate::protocol::{MetaLine, Query};

/// What a reply is for. That decides whose memory a large reply counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyUse {
    /// The reply holds no application's value.
    Control,
    /// The operation needs an application's value for itself, to compare or to copy it.
    Value,
    /// The operation's caller is to get the reply.
    Caller,
}

#[derive(Clone, Copy)]
pub struct MemberRequest<'a> {
    pub(super) query: Query<'a>,
    pub(super) body: Option<&'a [u8]>,
    pub(super) reply_use: ReplyUse,
}

impl<'a> MemberRequest<'a> {
    pub fn new(query: Query<'a>) -> Self {
        Self {
            query,
            body: None,
            reply_use: ReplyUse::Control,
        }
    }

    pub fn meta(line: &'a MetaLine) -> Self {
        Self::new(line.query())
    }

    /// Adds the value that a store needs.
    pub fn with_body(self, body: impl Into<Option<&'a [u8]>>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }

    pub fn reply_for(self, reply_use: ReplyUse) -> Self {
        Self { reply_use, ..self }
    }
}

/// What has become of a request that an operation has offered to a pool.
pub enum Offer<T> {
    Sent(T),
    /// The key's route is not known yet, or its owner is congested.
    Held,
    /// The key has no owner that can take the request.
    Unavailable,
}

impl<T> Offer<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Offer<U> {
        match self {
            Self::Sent(sent) => Offer::Sent(convert(sent)),
            Self::Held => Offer::Held,
            Self::Unavailable => Offer::Unavailable,
        }
    }
}

/// What a sent request and its [`Pending`] share, in one allocation: the function that reads the
/// response, and then what that has returned.
pub(super) struct Exchange<F, T> {
    read: Cell<Option<F>>,
    result: Cell<Option<T>>,
}

impl<F, T> Exchange<F, T> {
    pub fn new(read: F) -> Self {
        Self {
            read: Cell::new(Some(read)),
            result: Cell::new(None),
        }
    }
}

/// The engine's side of an [`Exchange`].
pub(super) trait ReadResponse {
    fn read(&self, response: Response);
}

impl<F: FnOnce(Response) -> T, T> ReadResponse for Exchange<F, T> {
    fn read(&self, response: Response) {
        if let Some(read) = self.read.take() {
            self.result.set(Some(read(response)));
        }
    }
}

/// The operation's side of an [`Exchange`].
pub(super) trait TakeResult<T> {
    fn take(&self) -> Option<T>;
}

impl<F, T> TakeResult<T> for Exchange<F, T> {
    fn take(&self) -> Option<T> {
        self.result.take()
    }
}

/// The result of a request that has been sent. Every request gets a response, if only the news that
/// its connection has broken.
pub struct Pending<T>(pub(super) Rc<dyn TakeResult<T>>);

impl<T> Future for Pending<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, _: &mut Context) -> Poll<T> {
        match self.0.take() {
            Some(result) => Poll::Ready(result),
            None => Poll::Pending,
        }
    }
}

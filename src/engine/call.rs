//! A request that a program makes by calling a function, with no session and no bytes to decode.

use super::inflight::{MemberRequest, Offer, Operation, Pending, ReplyUse};
use super::meta_call::MetaCall;
use super::saved::{SavedQuery, SavedReply};

/// An operation sends a read again this many times if its replies are unconfirmed.
pub const MAX_RETRIES: u8 = 3;

#[derive(Clone, Debug)]
pub enum Call {
    Meta(MetaCall),
    /// For a keeper's repair: deletes the local replica's copy of this key, unless it is fresh.
    Check(Vec<u8>),
    /// For a keeper's repair: copies this key from the home, if the local replica lacks it.
    Refill(Vec<u8>),
}

impl Call {
    pub fn key(&self) -> &[u8] {
        match self {
            Self::Meta(call) => call.line.key(),
            Self::Check(key) | Self::Refill(key) => key,
        }
    }
}

impl From<MetaCall> for Call {
    fn from(call: MetaCall) -> Self {
        Self::Meta(call)
    }
}

/// The operation for a meta command in a pool that has no replicas.
pub async fn run(operation: Operation, mut call: MetaCall) {
    let reply = ask_owner(&operation, &mut call).await;
    operation.answer(&SavedQuery::new(&call.line.query()), reply);
}

async fn ask_owner(operation: &Operation, call: &mut MetaCall) -> SavedReply {
    for _ in 0..=MAX_RETRIES {
        let Some(pending) = send(operation, call).await else {
            return SavedReply::Failed(operation.pools().why_unavailable(call.line.key()));
        };
        // Only a read can be unconfirmed and sent again, so the value is no longer needed.
        call.value = None;
        match pending.await {
            SavedReply::Unconfirmed { .. } => {}
            reply => return reply,
        }
    }
    SavedReply::Miss
}

/// The key's pool is looked up at every try, since the routes may change while the call is held.
async fn send(operation: &Operation, call: &MetaCall) -> Option<Pending<SavedReply>> {
    let request = MemberRequest::meta(&call.line)
        .with_body(call.value.as_deref())
        .reply_for(ReplyUse::Caller);
    loop {
        let pool = operation.pools().routes().find(call.line.key())?;
        match operation.offer(pool, request, SavedReply::new) {
            Offer::Sent(pending) => return Some(pending),
            Offer::Held => operation.wait_for_change().await,
            Offer::Unavailable => return None,
        }
    }
}

//! A client's write, in the form in which the home is sent it.
//!
//! A store is made to return its cas. The copies can then be filled with the value at hand, which
//! need not be read back from the home.

use super::lookup::FoundItem;
use crate::buffer::Buffer;
use crate::engine::inflight::{MemberRequest, ReplyUse};
use crate::engine::saved::{SavedQuery, SavedReply};
use crate::protocol::rewrite::{self, Returned};
use crate::protocol::{Code, Expect, MetaVerb, Query, StoreMode};

/// How the request for the home differs from the client's.
#[derive(Clone, Copy)]
enum Rewriting {
    None,
    /// A classic store has become an `ms`.
    ToMeta,
    /// An `ms` also asks for its cas.
    AsksForCas,
}

pub struct WriteRequest {
    original: SavedQuery,
    for_home: SavedQuery,
    rewriting: Rewriting,
    body: Option<Buffer>,
}

impl WriteRequest {
    pub fn new(query: &Query, body: Option<&[u8]>) -> Self {
        let original = SavedQuery::new(query);
        let mut for_home = original.clone();
        let mut rewriting = Rewriting::None;
        if query.expect == Expect::Stored
            && let Some(line) = rewrite::meta_store(query)
        {
            for_home = SavedQuery::new(&line.query());
            rewriting = Rewriting::ToMeta;
        }
        if query.expect == Expect::Meta(MetaVerb::Set) && rewrite::could_ask_for_cas(query) {
            for_home = original.with_line(&rewrite::asking_for(query, Returned::Cas));
            rewriting = Rewriting::AsksForCas;
        }
        let mut saved_body = None;
        if let Some(body) = body {
            saved_body.insert(Buffer::default()).put(body);
        }
        Self {
            original,
            for_home,
            rewriting,
            body: saved_body,
        }
    }

    /// The request as the client has sent it.
    pub fn original(&self) -> &SavedQuery {
        &self.original
    }

    pub fn for_home(&self) -> MemberRequest<'_> {
        MemberRequest::new(self.for_home.get())
            .with_body(self.body.as_ref().map(Buffer::bytes))
            .reply_for(ReplyUse::Caller)
    }

    /// The cas that the item must have.
    pub fn required_cas(&self) -> Option<u64> {
        rewrite::required_cas(&self.for_home.get())
    }

    pub fn set_required_cas(&mut self, cas: u64) {
        let line = rewrite::with_required_cas(&self.for_home.get(), cas);
        self.for_home = self.for_home.with_line(&line);
    }

    pub fn is_delete(&self) -> bool {
        let expect = self.original.get().expect;
        matches!(expect, Expect::Deleted | Expect::Meta(MetaVerb::Delete))
    }

    /// Whether the result depends on the item that the write finds, and so is wrong if that item is
    /// a placeholder. A delete does not count: it takes a placeholder for an item, but leaves the
    /// key absent all the same.
    pub fn depends_on_item(&self) -> bool {
        let query = self.for_home.get();
        let is_plain_set = query.expect == Expect::Meta(MetaVerb::Set)
            && query.store_mode() == StoreMode::Set
            && self.required_cas().is_none();
        !self.is_delete() && !is_plain_set
    }

    /// Whether the home's `reply` shows that the write has left an existing item as it was.
    pub fn has_left_item_alone(&self, reply: &SavedReply) -> bool {
        let is_refused = matches!(
            reply.code(),
            Some(Code::NotStored | Code::NotFound | Code::Exists | Code::ClientError)
        );
        // An `mg` that does not touch changes an item only by winning the right to refresh it.
        let query = self.for_home.get();
        let is_mere_read = query.expect == Expect::Meta(MetaVerb::Get)
            && !query.sets_expiry()
            && reply.reply().is_some_and(|reply| !reply.wins());
        is_refused || is_mere_read
    }

    /// Whether the write changes an item without having its whole new value, as `incr` does.
    pub fn changes_item_in_place(&self) -> bool {
        let query = self.for_home.get();
        match query.expect {
            Expect::Deleted | Expect::Meta(MetaVerb::Delete) => false,
            Expect::Meta(MetaVerb::Get) => query.sets_expiry(),
            Expect::Meta(MetaVerb::Set) => query.extends_value(),
            _ => true,
        }
    }

    /// Whether the write gives its item a new expiry time.
    pub fn sets_expiry(&self) -> bool {
        let query = self.for_home.get();
        match query.expect {
            Expect::Number => false,
            Expect::Meta(MetaVerb::Get | MetaVerb::Arithmetic) => query.sets_expiry(),
            _ => !query.extends_value(),
        }
    }

    /// Gives the request's value to an `item` that a lookup has found, if the home's `reply` says
    /// that this write has stored that very item.
    pub fn complete(&mut self, item: FoundItem, reply: &SavedReply) -> Option<FoundItem> {
        let value = self.body.take()?;
        let is_own = reply.code() == Some(Code::Done) && reply.cas() == Some(item.cas);
        is_own.then_some(FoundItem { value, ..item })
    }

    /// Turns the home's reply into the one that the client's own request would have had.
    pub fn client_reply(&self, reply: SavedReply) -> SavedReply {
        let expect = self.original.get().expect;
        match self.rewriting {
            Rewriting::None => reply,
            Rewriting::ToMeta => reply.rewritten(expect, rewrite::classic_store_reply),
            Rewriting::AsksForCas => {
                reply.rewritten(expect, |reply| Some(rewrite::without(reply, Returned::Cas)))
            }
        }
    }
}

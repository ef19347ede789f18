//! The requests in flight to one member: merges neighbouring reads, and matches replies to
//! requests.
//!
//! A member answers in the order in which it was asked, so the requests wait in a queue. Plain
//! `get`s that follow each other leave as one multi-get, and a read of a key that is already
//! waiting to be written shares that read.

mod answer;
mod output;
mod trailer;
mod unsent;

use std::collections::VecDeque;

use xxhash_rust::xxh3::xxh3_64;

pub use self::answer::{ALWAYS_ADMITTED, Answer, Check, Entry, Guarded, Sink};
pub use self::output::{Body, Output, PARTS};
use self::trailer::Trailer;
use self::unsent::{Place, UnsentReads};
use crate::buffer::Buffer;
use crate::protocol::reply::{Garbled, Head};
use crate::protocol::{CRLF, Code, END, Effect, Expect, Query, cas};
use crate::time::Time;

/// Keeps a line of merged reads within the buffer that memcached reads into.
const MAX_MERGED_LENGTH: usize = 8 << 10;
/// Room for a request's line endings, and for a cas that grows when its salt is taken off.
const ROOM_BESIDE_LINE: usize = 32;
/// An idle pipeline keeps room for this many requests.
const IDLE_CAPACITY: usize = 512;

/// A request that has been pushed, and not answered.
struct UnansweredRequest<T> {
    entry: Entry<T>,
    /// Later reads that were not sent, and get this one's reply too.
    followers: Vec<Entry<T>>,
    expect: Expect,
    key_length: u8,
    line_length: u16,
    /// Whether the request is the last on its line. For a retrieval, the next `END` is then its
    /// own.
    ends_line: bool,
    /// For a write of a moving key: the kind of the journal's reply, which follows its own and must
    /// confirm it.
    journaled: Option<Expect>,
}

impl<T> UnansweredRequest<T> {
    /// The request itself. `asked` must begin with its key and its line.
    #[inline]
    fn query<'a>(&self, asked: &'a [u8]) -> Query<'a> {
        let (key, rest) = asked.split_at(self.key_length.into());
        Query {
            key,
            line: &rest[..self.line_length.into()],
            expect: self.expect,
        }
    }
}

/// A `get` or `gets` line at the end of the output, to which further keys can still be added.
struct MergedGet {
    cas: bool,
    length: usize,
}

/// How far one step through a member's input has come.
enum Advance {
    /// The step has used this many bytes.
    Consumed(usize),
    /// The next reply is not whole. It is known to need this many more bytes, and may need others.
    Missing(usize),
}

/// The requests of one connection, from their push until their answer. `T` names who waits for a
/// request.
pub struct Pipeline<T> {
    output: Output,
    merged_get: Option<MergedGet>,
    unsent: UnsentReads,
    pending: VecDeque<UnansweredRequest<T>>,
    /// The key and the line of each pending request.
    asked: Buffer,
    /// How many more bytes to skip, of a reply that found no room.
    discard: usize,
    /// What is still to come behind that skipped reply.
    owed_trailer: Trailer,
    /// For each pending write of a moving key, the end of its permit. Until then its reply counts
    /// even if the tally is missing.
    journal_deadlines: VecDeque<Time>,
    /// `Some` while a reply that is to be kept has arrived only in part. The value says whether its
    /// first waiter has room for it. If not, a follower has.
    admitted: Option<bool>,
}

impl<T> Default for Pipeline<T> {
    fn default() -> Self {
        Self {
            output: Output::default(),
            merged_get: None,
            unsent: UnsentReads::default(),
            pending: VecDeque::new(),
            asked: Buffer::default(),
            discard: 0,
            owed_trailer: Trailer::NONE,
            journal_deadlines: VecDeque::new(),
            admitted: None,
        }
    }
}

impl<T: Copy> Pipeline<T> {
    /// Whether the member owes nothing.
    pub fn is_idle(&self) -> bool {
        self.pending.is_empty() && self.discard == 0 && self.owed_trailer.is_none()
    }

    /// How many requests the member has yet to answer.
    pub fn unanswered(&self) -> usize {
        self.pending.len()
    }

    /// Who waits for the next reply.
    pub fn next_waiter(&self) -> Option<T> {
        Some(self.pending.front()?.entry.waiter)
    }

    /// When the first unanswered request was sent.
    #[inline]
    pub fn oldest(&self) -> Option<Time> {
        Some(self.pending.front()?.entry.sent)
    }

    /// Gives back the bookkeeping that a deep batch has left.
    pub fn shrink_if_idle(&mut self) {
        if self.pending.capacity() > IDLE_CAPACITY && self.pending.is_empty() {
            self.pending.shrink_to(IDLE_CAPACITY);
            self.unsent = UnsentReads::default();
        }
    }

    /// Bytes that the socket has not taken yet.
    pub fn backlog(&self) -> usize {
        self.output.len()
    }

    /// Whole requests, ready to be written. No later read can merge with them or share them.
    pub fn output(&mut self) -> &mut Output {
        self.end_merged_get();
        self.unsent.clear();
        &mut self.output
    }

    /// Adds a request, with its value if it has one.
    #[inline]
    pub fn push(&mut self, entry: Entry<T>, query: &Query, body: Option<Body>) {
        self.push_hashed(entry, query, xxh3_64(query.key), body);
    }

    /// Like [`Self::push`], for a caller that has the XXH3 of the key already.
    #[inline]
    pub fn push_hashed(&mut self, entry: Entry<T>, query: &Query, hash: u64, body: Option<Body>) {
        if self.share(entry, query, hash) {
            return;
        }

        let merges = query.line.is_empty();
        if merges && let Expect::Values { cas } = query.expect {
            self.merge_get(query.key, cas);
        } else {
            self.end_merged_get();
            let copied = body.as_ref().map_or(0, |body| self.output.copied(body));
            let tail = self.output.tail();
            tail.reserve(query.line.len() + copied + ROOM_BESIDE_LINE);
            cas::put_request(query.line, query.expect, entry.salt, tail);
            tail.put(CRLF);
            if let Some(body) = body {
                self.output.put_body(body);
            }
        }

        self.asked.put(query.key);
        if !merges {
            self.asked.put(query.line);
        }
        self.pending.push_back(UnansweredRequest {
            entry,
            followers: Vec::new(),
            expect: query.expect,
            key_length: query.key.len() as u8,
            line_length: query.line.len() as u16,
            ends_line: !merges,
            journaled: None,
        });
    }

    /// Makes the request a follower of an equal, unsent read, if it can. Returns `false` if the
    /// request must be sent itself.
    #[inline]
    fn share(&mut self, entry: Entry<T>, query: &Query, hash: u64) -> bool {
        if query.effect() != Effect::Read || !UnsentReads::may_share(query) {
            self.unsent.clear();
            return false;
        }

        if let Some(place) = self.find_unsent(hash, query) {
            let index = self.pending.len() - place.requests;
            self.pending[index].followers.push(entry);
            return true;
        }
        self.unsent.push(hash, query.key.len() + query.line.len());
        false
    }

    /// Whether the read would cost its member nothing.
    pub fn would_share(&self, read: &Query) -> bool {
        self.find_unsent(xxh3_64(read.key), read).is_some()
    }

    /// The place of an unsent read that is equal to `read`, whose key has `hash`.
    #[inline]
    fn find_unsent(&self, hash: u64, read: &Query) -> Option<Place> {
        let place = self.unsent.find(hash)?;
        if self.query_at(place)? == *read {
            Some(place)
        } else {
            None
        }
    }

    /// The request at a place. Returns `None` if a member has answered it before it was sent.
    #[inline]
    fn query_at(&self, from_end: Place) -> Option<Query<'_>> {
        let index = self.pending.len().checked_sub(from_end.requests)?;
        let offset = self.asked.len().checked_sub(from_end.bytes)?;
        let pending = self.pending.get(index)?;
        Some(pending.query(self.asked.bytes().get(offset..)?))
    }

    /// Follows the write that was just pushed with a command that appends its key to `journal`.
    pub fn push_append(&mut self, journal: &str, key: &[u8]) {
        let tail = self.output.tail();
        tail.put_all(&[b"append ", journal.as_bytes(), b" 0 0 "]);
        tail.put_number(key.len() + 1);
        tail.put_all(&[CRLF, &[key.len() as u8], key, CRLF]);
        self.await_journal(Expect::Stored, Time::LONG_AGO);
    }

    /// Follows the write that was just pushed with a command that adds `number` to `tally`. The
    /// tally may be missing until `deadline`.
    pub fn push_tally(&mut self, tally: &str, number: u64, deadline: Time) {
        let tail = self.output.tail();
        tail.put_all(&[b"incr ", tally.as_bytes(), b" "]);
        tail.put_number(number);
        tail.put(CRLF);
        self.await_journal(Expect::Number, deadline);
    }

    fn await_journal(&mut self, expect: Expect, deadline: Time) {
        if let Some(pending) = self.pending.back_mut() {
            pending.journaled = Some(expect);
            self.journal_deadlines.push_back(deadline);
        }
    }

    /// Adds `key` to the open `get` or `gets` line, or begins a new one.
    #[inline]
    fn merge_get(&mut self, key: &[u8], cas: bool) {
        match &mut self.merged_get {
            Some(open) if open.cas == cas && open.length < MAX_MERGED_LENGTH => {
                open.length += 1 + key.len();
            }
            _ => {
                self.end_merged_get();
                self.output.tail().put(if cas { b"gets" } else { b"get" });
                self.merged_get = Some(MergedGet {
                    cas,
                    length: key.len(),
                });
            }
        }
        self.output.tail().put_all(&[b" ", key]);
    }

    #[inline]
    fn end_merged_get(&mut self) {
        if self.merged_get.take().is_some() {
            self.output.tail().put(CRLF);
            if let Some(last) = self.pending.back_mut() {
                last.ends_line = true;
            }
        }
    }

    /// Passes on the whole replies in `input`. Returns the bytes consumed, and how many more the
    /// next reply is known to need.
    pub fn receive(
        &mut self,
        input: &[u8],
        now: Time,
        sink: &mut impl Sink<T>,
    ) -> Result<(usize, usize), Garbled> {
        let mut consumed = 0;
        loop {
            let discarded = self.discard.min(input.len() - consumed);
            self.discard -= discarded;
            consumed += discarded;
            if consumed == input.len() {
                return Ok((consumed, 0));
            }
            match self.next_reply(&input[consumed..], now, sink)? {
                Advance::Consumed(size) => consumed += size,
                Advance::Missing(missing) => return Ok((consumed, missing)),
            }
        }
    }

    /// Passes on the reply that `input` begins with, if it is whole.
    #[inline]
    fn next_reply(
        &mut self,
        input: &[u8],
        now: Time,
        sink: &mut impl Sink<T>,
    ) -> Result<Advance, Garbled> {
        if !self.owed_trailer.is_none() {
            let Some(trailer) = self.owed_trailer.parse(input)? else {
                return Ok(Advance::Missing(0));
            };
            self.owed_trailer = Trailer::NONE;
            return Ok(Advance::Consumed(trailer.size));
        }

        let expect = self.pending.front().ok_or(Garbled::Unexpected)?.expect;
        let Some(head) = Head::parse(input, expect)? else {
            return Ok(Advance::Missing(0));
        };

        // Hits come in request order, so each key of a merged `get` that is passed over is a miss.
        let front = loop {
            let front = self.pending.front().ok_or(Garbled::Unexpected)?;
            let key = &self.asked.bytes()[..front.key_length.into()];
            match head.key {
                Some(hit) if hit == key => break front,
                _ if !front.ends_line => self.answer_front(Answer::Miss, now, sink),
                Some(_) => return Err(Garbled::Unexpected),
                None => break front,
            }
        };
        let owed_trailer = Trailer {
            has_end: head.key.is_some() && front.ends_line,
            journal: front.journaled,
        };

        // Room is asked for once, when the head arrives. A reply that nobody has room for is
        // skipped.
        let has_room = match self.admitted {
            Some(has_room) => has_room,
            None => {
                head.size <= ALWAYS_ADMITTED
                    || sink.has_room(front.entry.waiter, head.size, head.wins())
            }
        };
        let no_room = Answer::NoRoom {
            size: head.size,
            won: head.wins(),
        };
        if !has_room && self.admitted.is_none() {
            let follower_has_room =
                |follower: &Entry<T>| sink.has_room(follower.waiter, head.size, false);
            if !front.followers.iter().any(follower_has_room) {
                self.answer_front(no_room, now, sink);
                self.discard = head.size;
                self.owed_trailer = owed_trailer;
                return Ok(Advance::Consumed(0));
            }
        }
        self.admitted = Some(has_room);

        let Some(reply) = head.complete(input)? else {
            return Ok(Advance::Missing(head.size - input.len() + END.len()));
        };
        let Some(trailer) = owed_trailer.parse(&input[head.size..])? else {
            return Ok(Advance::Missing(0));
        };
        self.admitted = None;

        let answer = if !self.is_confirmed(trailer.journal, now) {
            Answer::Unconfirmed { won: false }
        } else if head.key.is_none() && matches!(expect, Expect::Values { .. }) {
            Answer::Miss
        } else {
            Answer::Reply(reply)
        };
        let own = if has_room { answer } else { no_room };
        self.answer_front_and_followers(own, answer, now, sink);
        Ok(Advance::Consumed(head.size + trailer.size))
    }

    /// Whether the first pending request counts, given the code of its `journal`'s reply. A request
    /// without a journal always counts.
    #[inline]
    fn is_confirmed(&self, journal: Option<Code>, now: Time) -> bool {
        match journal {
            None | Some(Code::Done | Code::Number) => true,
            Some(Code::NotFound) => self
                .journal_deadlines
                .front()
                .is_some_and(|&deadline| now <= deadline),
            Some(_) => false,
        }
    }

    /// Gives the first pending request and its followers one answer. Kept out of line, so that the
    /// path of a hit stays short.
    #[inline(never)]
    fn answer_front(&mut self, answer: Answer, now: Time, sink: &mut impl Sink<T>) {
        self.answer_front_and_followers(answer, answer, now, sink);
    }

    /// Ends the first pending request. Its waiter gets `own`, and its followers get `shared`.
    #[inline(always)]
    fn answer_front_and_followers(
        &mut self,
        own: Answer,
        shared: Answer,
        now: Time,
        sink: &mut impl Sink<T>,
    ) {
        let Some(front) = self.pending.pop_front() else {
            return;
        };
        if front.journaled.is_some() {
            self.journal_deadlines.pop_front();
        }
        let query = front.query(self.asked.bytes());
        sink.handle_answer(&front.entry, &query, own.checked(&front.entry, now), now);
        if !front.followers.is_empty() {
            answer_followers(&front.followers, &query, shared, now, sink);
        }
        self.asked.consume(query.key.len() + query.line.len());
    }

    /// Gives every request that is left the same `answer`.
    pub fn abandon(mut self, answer: Answer, now: Time, sink: &mut impl Sink<T>) {
        while !self.pending.is_empty() {
            self.answer_front(answer, now, sink);
        }
    }
}

#[inline(never)]
fn answer_followers<T: Copy>(
    followers: &[Entry<T>],
    query: &Query,
    shared: Answer,
    now: Time,
    sink: &mut impl Sink<T>,
) {
    for follower in followers {
        let answer = shared.for_follower(|size| sink.has_room(follower.waiter, size, false));
        sink.handle_answer(follower, query, answer.checked(follower, now), now);
    }
}

#[cfg(test)]
mod tests;

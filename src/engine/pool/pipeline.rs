//! The requests in flight to one member: merges neighbouring reads, and matches replies to requests.

mod answer;
mod output;
mod unsent;

use std::collections::VecDeque;

use xxhash_rust::xxh3::xxh3_64;

pub use self::answer::{ALWAYS_ADMITTED, Answer, Check, Entry, Sink};
pub use self::output::{Body, Output, PARTS};
use self::unsent::{Place, UnsentReads};
use crate::buffer::Buffer;
use crate::protocol::reply::{Garbled, Head};
use crate::protocol::{CRLF, Effect, Expect, Query, cas};
use crate::time::Time;

/// Keeps a line of merged reads within the buffer that memcached reads into.
const MAX_RUN_LENGTH: usize = 8 << 10;

struct Pending<T> {
    entry: Entry<T>,
    /// Later reads that were not sent, and get this one's reply too.
    followers: Vec<Entry<T>>,
    expect: Expect,
    key_length: u8,
    line_length: u16,
    /// Whether the next `END` is this read's.
    ends_run: bool,
    /// For a write of a moving key: the kind of the journal's reply, which follows its own and must confirm it.
    journaled: Option<Expect>,
}

impl<T> Pending<T> {
    /// `asked` begins with its key and its line.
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
struct Run {
    cas: bool,
    length: usize,
}

pub struct Pipeline<T> {
    output: Output,
    run: Option<Run>,
    unsent: UnsentReads,
    last_waiter: Option<T>,
    pending: VecDeque<Pending<T>>,
    /// The key and the line of each pending request.
    asked: Buffer,
    /// How many more bytes to skip, of a reply that found no room.
    discard: usize,
    /// What is still to come behind that skipped reply: an `END`, and the journal's reply.
    owed_end: bool,
    owed_journal: Option<Expect>,
    /// For each write of a moving key: until when its reply counts even if the tally is missing. That is the end of its
    /// permit.
    journal_deadlines: VecDeque<Time>,
    /// Set while only a part of the next reply has arrived: whether its first waiter has room for it. If not, a follower has.
    admitted: Option<bool>,
}

impl<T> Default for Pipeline<T> {
    fn default() -> Self {
        Self {
            output: Output::default(),
            run: None,
            unsent: UnsentReads::default(),
            last_waiter: None,
            pending: VecDeque::new(),
            asked: Buffer::default(),
            discard: 0,
            owed_end: false,
            owed_journal: None,
            journal_deadlines: VecDeque::new(),
            admitted: None,
        }
    }
}

impl<T: Copy + PartialEq> Pipeline<T> {
    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
            && self.discard == 0
            && !self.owed_end
            && self.owed_journal.is_none()
    }

    /// Bytes that the socket has not taken yet.
    pub fn backlog(&self) -> usize {
        self.output.len()
    }

    /// Whole requests, ready to be written.
    pub fn output(&mut self) -> &mut Output {
        self.end_run();
        self.unsent.clear();
        &mut self.output
    }

    #[inline]
    pub fn push(&mut self, entry: Entry<T>, query: &Query, body: Option<Body>) {
        if self.share(entry, query) {
            return;
        }
        let merges = query.line.is_empty();
        if let (true, Expect::Values { cas }) = (merges, query.expect) {
            self.extend_run(query.key, cas);
        } else {
            self.end_run();
            let copied = body.as_ref().map_or(0, |body| self.output.copied(body));
            self.output.last.reserve(query.line.len() + copied + 32);
            cas::put_request(query.line, query.expect, entry.salt, &mut self.output.last);
            self.output.last.put(CRLF);
            if let Some(body) = body {
                self.output.put_body(body);
            }
        }
        self.asked.put(query.key);
        if !merges {
            self.asked.put(query.line);
        }
        let key_length = query.key.len() as u8;
        let line_length = query.line.len() as u16;
        let expect = query.expect;
        let followers = Vec::new();
        let ends_run = !merges;
        self.pending.push_back(Pending {
            entry,
            followers,
            expect,
            key_length,
            line_length,
            ends_run,
            journaled: None,
        });
    }

    /// Returns whether the request now follows an unsent read. If not, it must be pushed.
    #[inline]
    fn share(&mut self, entry: Entry<T>, query: &Query) -> bool {
        // A waiter's requests are pushed one after the other, and the second must not be answered before the first.
        let is_first = self.last_waiter.replace(entry.waiter) != Some(entry.waiter);
        if query.effect() != Effect::Read || !UnsentReads::may_share(query) {
            self.unsent.clear();
            return false;
        }
        let hash = xxh3_64(query.key);
        let Some(place) = is_first.then(|| self.find_unsent(hash, query)).flatten() else {
            self.unsent.push(hash, query.key.len() + query.line.len());
            return false;
        };
        let index = self.pending.len() - place.requests;
        self.pending[index].followers.push(entry);
        true
    }

    /// Whether the read would cost its member nothing.
    pub fn would_share(&self, read: &Query) -> bool {
        self.find_unsent(xxh3_64(read.key), read).is_some()
    }

    #[inline]
    fn find_unsent(&self, hash: u64, read: &Query) -> Option<Place> {
        self.unsent
            .find(hash)
            .filter(|&place| self.query_at(place).is_some_and(|unsent| unsent == *read))
    }

    /// `None` if a member has answered the request before it was sent.
    #[inline]
    fn query_at(&self, from_end: Place) -> Option<Query<'_>> {
        let pending = self
            .pending
            .get(self.pending.len().checked_sub(from_end.requests)?)?;
        Some(
            pending.query(
                self.asked
                    .bytes()
                    .get(self.asked.len().checked_sub(from_end.bytes)?..)?,
            ),
        )
    }

    /// Follows the write that was just pushed with its key, appended to `journal`.
    pub fn push_append(&mut self, journal: &str, key: &[u8]) {
        self.output
            .last
            .put_all(&[b"append ", journal.as_bytes(), b" 0 0 "]);
        self.output.last.put_number(key.len() + 1);
        self.output
            .last
            .put_all(&[CRLF, &[key.len() as u8], key, CRLF]);
        self.await_journal(Expect::Stored, Time::LONG_AGO);
    }

    /// Follows the write that was just pushed by adding `number` to `tally`, which may be missing until `deadline`.
    pub fn push_tally(&mut self, tally: &str, number: u64, deadline: Time) {
        self.output
            .last
            .put_all(&[b"incr ", tally.as_bytes(), b" "]);
        self.output.last.put_number(number);
        self.output.last.put(CRLF);
        self.await_journal(Expect::Number, deadline);
    }

    fn await_journal(&mut self, expect: Expect, deadline: Time) {
        if let Some(pending) = self.pending.back_mut() {
            pending.journaled = Some(expect);
            self.journal_deadlines.push_back(deadline);
        }
    }

    #[inline]
    fn extend_run(&mut self, key: &[u8], cas: bool) {
        match &mut self.run {
            Some(run) if run.cas == cas && run.length < MAX_RUN_LENGTH => {
                run.length += 1 + key.len()
            }
            _ => {
                self.end_run();
                self.output.last.put(if cas { b"gets" } else { b"get" });
                self.run = Some(Run {
                    cas,
                    length: key.len(),
                });
            }
        }
        self.output.last.put_all(&[b" ", key]);
    }

    #[inline]
    fn end_run(&mut self) {
        if self.run.take().is_some() {
            self.output.last.put(CRLF);
            if let Some(last) = self.pending.back_mut() {
                last.ends_run = true;
            }
        }
    }

    /// Passes on the whole replies in `input`. Returns the bytes consumed, and how many more the next reply is
    /// known to need.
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
                Ok(size) => consumed += size,
                Err(missing) => return Ok((consumed, missing)),
            }
        }
    }

    /// Returns the number of bytes consumed, or as the inner error how many more are known to be needed.
    #[inline]
    fn next_reply(
        &mut self,
        input: &[u8],
        now: Time,
        sink: &mut impl Sink<T>,
    ) -> Result<Result<usize, usize>, Garbled> {
        if self.owed_end || self.owed_journal.is_some() {
            let Some((size, _)) = closing(input, self.owed_end, self.owed_journal)? else {
                return Ok(Err(0));
            };
            self.owed_end = false;
            self.owed_journal = None;
            return Ok(Ok(size));
        }
        let expect = self.pending.front().ok_or(Garbled::Unexpected)?.expect;
        let Some(head) = Head::parse(input, expect)? else {
            return Ok(Err(0));
        };
        let retrieval = matches!(expect, Expect::Values { .. });
        let front = loop {
            let front = self.pending.front().ok_or(Garbled::Unexpected)?;
            // Hits come in request order, so a key that was passed over is a miss.
            let key = &self.asked.bytes()[..front.key_length.into()];
            match (head.key, front.ends_run) {
                (Some(hit), _) if hit == key => break front,
                (Some(_), true) => return Err(Garbled::Unexpected),
                (None, true) => break front,
                (_, false) => self.answer_front(Answer::Miss, now, sink),
            }
        };
        let waiter = front.entry.waiter;
        let end = head.key.is_some() && front.ends_run;
        let journaled = front.journaled;
        let has_room = self.admitted.unwrap_or_else(|| {
            head.size <= ALWAYS_ADMITTED || sink.has_room(waiter, head.size, head.wins())
        });
        let no_room = Answer::NoRoom {
            size: head.size,
            won: head.wins(),
        };
        if !has_room
            && self.admitted.is_none()
            && !front
                .followers
                .iter()
                .any(|follower| sink.has_room(follower.waiter, head.size, false))
        {
            self.answer_front(no_room, now, sink);
            self.discard = head.size;
            self.owed_end = end;
            self.owed_journal = journaled;
            return Ok(Ok(0));
        }
        self.admitted = Some(has_room);
        let Some(reply) = head.complete(input)? else {
            return Ok(Err(head.size - input.len() + b"END\r\n".len()));
        };
        let Some((closing_size, noted)) = closing(&input[head.size..], end, journaled)? else {
            return Ok(Err(0));
        };
        let answer = match head.key {
            _ if !self.is_confirmed(noted, now) => Answer::Unconfirmed { won: false },
            None if retrieval => Answer::Miss,
            _ => Answer::Reply(reply),
        };
        self.admitted = None;
        self.answer_front_and_followers(if has_room { answer } else { no_room }, answer, now, sink);
        Ok(Ok(head.size + closing_size))
    }

    /// `noted` is the line of the journal's reply, if there is one.
    #[inline]
    fn is_confirmed(&self, noted: Option<&[u8]>, now: Time) -> bool {
        match noted {
            None | Some(b"STORED" | [b'0'..=b'9', ..]) => true,
            Some(b"NOT_FOUND") => self
                .journal_deadlines
                .front()
                .is_some_and(|&deadline| now <= deadline),
            Some(_) => false,
        }
    }

    #[inline(never)]
    fn answer_front(&mut self, answer: Answer, now: Time, sink: &mut impl Sink<T>) {
        self.answer_front_and_followers(answer, answer, now, sink);
    }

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

    /// Answers every request as lost.
    pub fn abandon(mut self, now: Time, sink: &mut impl Sink<T>) {
        while !self.pending.is_empty() {
            self.answer_front(Answer::Lost, now, sink);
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

/// The size of the `END` and the journal's reply that may follow a reply, and the line of the latter.
type Closing<'a> = (usize, Option<&'a [u8]>);

#[inline]
fn closing(
    input: &[u8],
    end: bool,
    journaled: Option<Expect>,
) -> Result<Option<Closing<'_>>, Garbled> {
    let end: &[u8] = if end { b"END\r\n" } else { b"" };
    let Some(rest) = input.strip_prefix(end) else {
        return if end.starts_with(input) {
            Ok(None)
        } else {
            Err(Garbled::Unexpected)
        };
    };
    let Some(expect) = journaled else {
        return Ok(Some((end.len(), None)));
    };
    Ok(Head::parse(rest, expect)?.map(|note| (end.len() + note.size, Some(note.line))))
}

#[cfg(test)]
mod tests;

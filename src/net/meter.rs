//! Counts a keeper's commands as its memcached does.

use std::collections::VecDeque;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use crate::handoff;
use crate::protocol::reply::Reply;
use crate::protocol::{Code, Expect, MetaVerb, Query};
use crate::stats::Counter::{self, *};
use crate::stats::Counters;
use crate::sync::lock;

/// What all the keeper's connections have added to the counters.
#[derive(Debug, Default)]
pub struct Meter {
    counts: Mutex<Counters>,
    unanswered: AtomicUsize,
    changed: Notify,
}

impl Meter {
    pub fn add(&self, counters: &[Counter], amount: i64) {
        let mut counts = lock(&self.counts);
        if *counts == Counters::default() {
            self.changed.notify_one();
        }
        for &counter in counters {
            counts[counter] += amount;
        }
    }

    /// The counts since the last call.
    pub fn take(&self) -> Counters {
        std::mem::take(&mut lock(&self.counts))
    }

    /// The meta commands that memcached may have counted, and this meter has not.
    pub fn unanswered(&self) -> usize {
        self.unanswered.load(Relaxed)
    }

    /// Returns when there is something to take.
    pub async fn changed(&self) {
        while *lock(&self.counts) == Counters::default() {
            self.changed.notified().await;
        }
    }
}

/// What must be remembered of a meta command to count its reply.
#[derive(Clone, Copy, Debug, Default)]
struct AwaitedCommand {
    /// memcached counts the command as another kind: an `mg` with an expiry as a touch, an `ms`
    /// with a cas as a `cas`, and an `ma` that subtracts as a `decr`.
    counts_apart: bool,
    /// The key is one of memring's own.
    is_own_item: bool,
}

/// Counts the commands of one connection on a [`Meter`].
#[derive(Debug)]
pub struct Tap {
    meter: Arc<Meter>,
    /// The meta commands that have not been answered, in order.
    awaited: VecDeque<AwaitedCommand>,
}

impl Tap {
    pub fn new(meter: Arc<Meter>) -> Self {
        Self {
            meter,
            awaited: VecDeque::new(),
        }
    }

    /// Notes a command that is being sent.
    pub fn handle_command(&mut self, line: &[u8]) {
        let Some(query) = Query::of_meta_line(line) else {
            return;
        };
        let counts_apart = match query.expect {
            Expect::Meta(MetaVerb::Get) => query.sets_expiry(),
            Expect::Meta(MetaVerb::Set) => query.has_cas(),
            Expect::Meta(MetaVerb::Arithmetic) => query.decrements(),
            _ => false,
        };
        self.meter.unanswered.fetch_add(1, Relaxed);
        self.awaited.push_back(AwaitedCommand {
            counts_apart,
            is_own_item: handoff::is_reserved(query.key),
        });
    }

    /// Counts the command that `reply` answers.
    pub fn handle_reply(&mut self, expect: Expect, reply: &Reply) {
        let counters = match expect {
            Expect::Touched => counters_of_touch(reply.code()),
            Expect::Meta(verb) => {
                let command = self.awaited.pop_front();
                let answered = usize::from(command.is_some());
                self.meter.unanswered.fetch_sub(answered, Relaxed);
                command.unwrap_or_default().counters(verb, reply.code())
            }
            _ => &[],
        };
        if !counters.is_empty() {
            self.meter.add(counters, 1);
        }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.meter.unanswered.fetch_sub(self.awaited.len(), Relaxed);
    }
}

impl AwaitedCommand {
    /// The counters to which memcached adds one when it answers this command with `code`.
    ///
    /// Hits on the keeper's own items are left out. Proxies and peers cause such hits too, so they
    /// are read from memcached's slab classes.
    fn counters(self, verb: MetaVerb, code: Code) -> &'static [Counter] {
        match (verb, code) {
            (MetaVerb::Get, _) if self.counts_apart => counters_of_touch(code),
            (MetaVerb::Get, Code::Done | Code::Value) if !self.is_own_item => &[CmdGet, GetHits],
            (MetaVerb::Get, Code::Miss) => &[CmdGet, GetMisses],
            (MetaVerb::Set, Code::Done) if self.counts_apart => &[CmdSet, TotalItems, CasHits],
            (MetaVerb::Set, Code::Done) => &[CmdSet, TotalItems],
            (MetaVerb::Set, Code::Exists) => &[CmdSet, CasBadval],
            (MetaVerb::Set, Code::NotFound) => &[CmdSet, CasMisses],
            (MetaVerb::Set, Code::NotStored) => &[CmdSet],
            (MetaVerb::Delete, Code::Done) => &[DeleteHits],
            (MetaVerb::Delete, Code::NotFound | Code::Exists) => &[DeleteMisses],
            (MetaVerb::Arithmetic, Code::NotFound) if self.counts_apart => &[DecrMisses],
            (MetaVerb::Arithmetic, Code::NotFound) => &[IncrMisses],
            _ => &[],
        }
    }
}

/// The counters of a `touch`, or of an `mg` that sets an expiry.
fn counters_of_touch(code: Code) -> &'static [Counter] {
    match code {
        Code::Done | Code::Value => &[CmdTouch, TouchHits],
        Code::NotFound | Code::Miss => &[CmdTouch, TouchMisses],
        _ => &[],
    }
}

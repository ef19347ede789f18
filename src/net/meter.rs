//! Counts a keeper's commands as its memcached does.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use crate::handoff;
use crate::protocol::Code;
use crate::protocol::reply::Reply;
use crate::protocol::words::Words;
use crate::protocol::{Expect, MetaVerb};
use crate::stats::Counter::{self, *};
use crate::stats::Counters;
use crate::sync::lock;

/// What all the keeper's connections have added to the counters.
#[derive(Debug, Default)]
pub struct Meter {
    counts: Mutex<Counters>,
    changed: Notify,
}

impl Meter {
    pub fn add(&self, counters: &[Counter], amount: i64) {
        let mut counts = lock(&self.counts);
        if *counts == Counters::default() {
            self.changed.notify_one();
        }
        counters
            .iter()
            .for_each(|&counter| counts[counter] += amount);
    }

    /// The counts since the last call.
    pub fn take(&self) -> Counters {
        std::mem::take(&mut lock(&self.counts))
    }

    /// Returns when there is something to take.
    pub async fn changed(&self) {
        while *lock(&self.counts) == Counters::default() {
            self.changed.notified().await;
        }
    }
}

/// What must be remembered of a meta command to count its reply.
#[derive(Clone, Copy, Debug)]
struct Command {
    /// It has the flag `T` if it is an `mg`, `C` if it is an `ms`, and `MD` if it is an `ma`.
    is_variant: bool,
    is_own_item: bool,
}

/// Counts the commands of one connection on a [`Meter`].
#[derive(Debug)]
pub struct Tap {
    meter: Arc<Meter>,
    awaited: VecDeque<Command>,
}

impl Tap {
    pub fn new(meter: Arc<Meter>) -> Self {
        Self {
            meter,
            awaited: VecDeque::new(),
        }
    }

    pub fn handle_command(&mut self, line: &[u8]) {
        let mut words = Words(line);
        let flag: &[u8] = match words.next() {
            Some(b"mg") => b"T",
            Some(b"ms" | b"md") => b"C",
            Some(b"ma") => b"MD",
            _ => return,
        };
        let is_own_item = words.next().is_some_and(handoff::is_reserved);
        self.awaited.push_back(Command {
            is_variant: words.any(|word| word.starts_with(flag)),
            is_own_item,
        });
    }

    /// Hits on the keeper's own items are left out here. Proxies and peers cause them too, so they are read from
    /// memcached's slab classes.
    pub fn handle_reply(&mut self, expect: Expect, reply: &Reply) {
        let command = if let Expect::Meta(_) = expect {
            self.awaited.pop_front()
        } else {
            None
        };
        let Command {
            is_variant,
            is_own_item,
        } = command.unwrap_or(Command {
            is_variant: false,
            is_own_item: false,
        });
        let counters: &[Counter] = match (expect, is_variant, reply.code()) {
            (Expect::Touched, _, Code::Done)
            | (Expect::Meta(MetaVerb::Get), true, Code::Done | Code::Value) => {
                &[CmdTouch, TouchHits]
            }
            (Expect::Touched, _, Code::NotFound)
            | (Expect::Meta(MetaVerb::Get), true, Code::Miss) => &[CmdTouch, TouchMisses],
            (Expect::Meta(MetaVerb::Get), _, Code::Done | Code::Value) if !is_own_item => {
                &[CmdGet, GetHits]
            }
            (Expect::Meta(MetaVerb::Get), _, Code::Miss) => &[CmdGet, GetMisses],
            (Expect::Meta(MetaVerb::Set), false, Code::Done) => &[CmdSet, TotalItems],
            (Expect::Meta(MetaVerb::Set), true, Code::Done) => &[CmdSet, TotalItems, CasHits],
            (Expect::Meta(MetaVerb::Set), _, Code::Exists) => &[CmdSet, CasBadval],
            (Expect::Meta(MetaVerb::Set), _, Code::NotFound) => &[CmdSet, CasMisses],
            (Expect::Meta(MetaVerb::Set), _, Code::NotStored) => &[CmdSet],
            (Expect::Meta(MetaVerb::Delete), _, Code::Done) => &[DeleteHits],
            (Expect::Meta(MetaVerb::Delete), _, Code::NotFound | Code::Exists) => &[DeleteMisses],
            (Expect::Meta(MetaVerb::Arithmetic), false, Code::NotFound) => &[IncrMisses],
            (Expect::Meta(MetaVerb::Arithmetic), true, Code::NotFound) => &[DecrMisses],
            _ => return,
        };
        self.meter.add(counters, 1);
    }
}

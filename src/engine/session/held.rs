//! A client's requests that cannot be sent yet, and that its later ones need not wait for.
//!
//! A request is held while its route is unknown, or while an earlier one for its key is open. The
//! session goes on decoding meanwhile. So all the records and permits that a batch needs are asked
//! for at once, and take one round trip together.

use std::collections::HashSet;
use std::mem;

use crate::buffer::{Buffer, Reservation};
use crate::protocol::{Expect, Query, Request, Shape};

/// All are tried again whenever routes may have changed, which this keeps cheap. So many have
/// asked for whatever the later ones will need.
const MAX_HELD: usize = 1024;
/// What a held request takes beside its bytes, with the tables at their emptiest.
const OVERHEAD: usize = 256;

/// A request that owns its bytes.
struct HeldRequest {
    sequence: u32,
    hash: u64,
    shape: Shape,
    expect: Expect,
    /// The key, the line and the value.
    bytes: Buffer,
    key_length: usize,
    line_length: usize,
    has_body: bool,
}

impl HeldRequest {
    fn request(&self) -> Request<'_> {
        let (key, rest) = self.bytes.bytes().split_at(self.key_length);
        let (line, body) = rest.split_at(self.line_length);
        let expect = self.expect;
        Request {
            query: Query { key, line, expect },
            body: self.has_body.then_some(body),
            shape: self.shape,
        }
    }
}

#[derive(Default)]
pub struct HeldRequests {
    /// Some request waits for its route, and not only for its client's earlier ones.
    pub waits_for_route: bool,
    /// In the client's order.
    requests: Vec<HeldRequest>,
    /// The hashes of their keys.
    keys: HashSet<u64>,
    /// The capacity of their buffers.
    buffered: usize,
    overhead: Reservation,
}

impl HeldRequests {
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.requests.len() >= MAX_HELD
    }

    pub fn bytes(&self) -> usize {
        self.buffered + self.overhead.bytes()
    }

    pub fn has_key(&self, hash: u64) -> bool {
        self.keys.contains(&hash)
    }

    pub fn push(&mut self, sequence: u32, hash: u64, request: &Request) {
        let Query { key, line, expect } = request.query;
        let mut bytes = Buffer::default();
        bytes.put_all(&[key, line, request.body.unwrap_or_default()]);
        self.keep(HeldRequest {
            sequence,
            hash,
            shape: request.shape,
            expect,
            bytes,
            key_length: key.len(),
            line_length: line.len(),
            has_body: request.body.is_some(),
        });
        self.overhead.resize(self.requests.len() * OVERHEAD);
    }

    fn keep(&mut self, request: HeldRequest) {
        self.keys.insert(request.hash);
        self.buffered += request.bytes.capacity();
        self.requests.push(request);
    }

    /// Offers each request to `send`, with its sequence number and its hash, unless an earlier one
    /// for its key stays. `send` returns whether it has taken the request.
    pub fn release(&mut self, mut send: impl FnMut(u32, u64, &Request) -> bool) {
        self.keys.clear();
        self.buffered = 0;
        for held in mem::take(&mut self.requests) {
            if self.has_key(held.hash) || !send(held.sequence, held.hash, &held.request()) {
                self.keep(held);
            }
        }
        self.overhead.resize(self.requests.len() * OVERHEAD);
    }
}

//! The work that `benches/micro.rs` times. Each function sets one case up, and returns a closure
//! that runs it once.

use std::sync::Arc;

use crate::engine::Settings;
use crate::engine::harness::{DEFAULT_POOL, Harness};
use crate::membership::{Identity, Member};
use crate::protocol::{Decoded, Decoder, Scratch};
use crate::ring::{Placement, Ring, RingCache, Roster};
use crate::time::Time;

fn roster(members: u16) -> Arc<Roster> {
    let member = |index| Member {
        identity: Identity {
            name: format!("cache-{index}"),
            address: ([127, 0, 0, 1], index).into(),
        },
        weight: 1,
    };
    Arc::new(Roster::new(Placement::default(), (0..members).map(member)))
}

fn key(index: usize) -> String {
    format!("user:{index:08}")
}

/// Decodes all of `input`, and returns the number of commands.
pub fn decode(input: Vec<u8>) -> impl FnMut() -> usize {
    let mut scratch = Scratch::default();
    move || {
        let mut decoder = Decoder::new(1 << 20);
        let mut rest = &input[..];
        let mut count = 0;
        while let Decoded::Command { consumed, next, .. } = decoder.decode(rest, &mut scratch) {
            decoder = next;
            rest = &rest[consumed..];
            count += 1;
        }
        count
    }
}

/// Builds a ring, and returns its number of members.
pub fn build_ring(members: u16) -> impl FnMut() -> usize {
    let roster = roster(members);
    move || Ring::new(roster.clone()).roster().members.len()
}

/// Looks up `keys` keys, and returns the sum of their owners' indexes.
pub fn look_up(members: u16, keys: usize) -> impl FnMut() -> usize {
    let ring = Ring::new(roster(members));
    let keys: Vec<_> = (0..keys).map(key).collect();
    move || {
        keys.iter()
            .filter_map(|key| ring.owner(key.as_bytes()))
            .sum()
    }
}

/// Takes `depth` pipelined gets through an engine with three members, each a hit of 100 bytes.
/// Returns the number of bytes that the client got.
pub fn round_trip(depth: usize) -> impl FnMut() -> usize {
    let ring = Arc::new(Ring::new(roster(3)));
    let now = Time::START;
    let mut requests = String::new();
    let mut replies = [const { String::new() }; 3];
    for key in (0..depth).map(key) {
        requests += &format!("get {key}\r\n");
        let owner = ring.owner(key.as_bytes()).unwrap_or(0);
        replies[owner] += &format!("VALUE {key} 0 100\r\n{:100}\r\n", "");
    }
    for hits in &mut replies {
        if !hits.is_empty() {
            *hits += "END\r\n";
        }
    }

    let mut harness = Harness::new(
        &Settings::default(),
        Settings::DEFAULT_TIMEOUT,
        RingCache::default(),
        now,
    );
    harness
        .engine
        .handle_listing(DEFAULT_POOL, ring, Vec::new(), now);
    harness.open_session();
    harness.run(now);
    // The members have neither a record nor a serial.
    for reply in ["EN\r\n", "END\r\n"] {
        for member in harness.members.values_mut() {
            member.unsent.extend(reply.bytes());
        }
        harness.run(now);
    }

    move || {
        for client in harness.clients.values_mut() {
            client.unsent.extend_from_slice(requests.as_bytes());
        }
        harness.run(now);

        for member in harness.members.values_mut() {
            if member.received.starts_with(b"get") {
                let hits = &replies[usize::from(member.address.port())];
                member.unsent.extend_from_slice(hits.as_bytes());
            }
            member.received.clear();
        }
        harness.run(now);

        harness
            .clients
            .values_mut()
            .map(|client| client.received.drain(..).len())
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_case_does_its_work_every_time() {
        let mut decode = decode(b"get a b\r\nmn\r\n".into());
        let mut round_trip = round_trip(16);
        let reply = "VALUE user:00000000 0 100\r\n\r\nEND\r\n".len() + 100;
        for _ in 0..3 {
            assert_eq!(decode(), 3);
            assert_eq!(round_trip(), 16 * reply);
        }
        assert_eq!(build_ring(3)(), 3);
        assert!((900..1100).contains(&look_up(3, 1000)()));
    }
}

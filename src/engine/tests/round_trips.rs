//! How many round trips a client waits for, on links that have a delay.

use std::fmt::Write;
use std::time::Duration;

use super::links::Network;
use super::scene::{FAILED_WRITE, roster};
use crate::buffer;
use crate::engine::{SessionId, Settings};
use crate::ring::Ring;

const TWELVE: [u16; 12] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];
/// A lease lapses after a second. The polls of an idle proxy renew only two a second.
const IDLE_MILLIS: u64 = 1500;
const FOUR_HUNDRED_MEGABITS: usize = 50_000_000;
const TEN_GIGABITS: usize = 1_250_000_000;
const LARGE: usize = 900_000;

/// Requests, and how many bytes their replies have if nothing fails.
struct Batch {
    requests: Vec<u8>,
    reply_size: usize,
}

/// The `request` and its `reply` for each of `count` keys, which take the place of `KEY`.
fn pipeline(request: &str, reply: &str, count: usize) -> Batch {
    let mut batch = Batch {
        requests: Vec::new(),
        reply_size: 0,
    };
    for index in 0..count {
        let key = format!("k{index}");
        batch.requests.extend(request.replace("KEY", &key).bytes());
        batch.reply_size += reply.replace("KEY", &key).len();
    }
    batch
}

const HIT: &str = "VALUE KEY 0 10\r\nvvvvvvvvvv\r\n";
const SET: &str = "set KEY 0 0 1\r\nv\r\n";

fn retrieval(command: &str, count: usize) -> Batch {
    let keys = pipeline(" KEY", HIT, count);
    Batch {
        requests: [command.as_bytes(), &keys.requests, b"\r\n"].concat(),
        reply_size: keys.reply_size + "END\r\n".len(),
    }
}

fn get(count: usize) -> Batch {
    retrieval("get", count)
}

fn sets(count: usize) -> Batch {
    pipeline(SET, "STORED\r\n", count)
}

fn binary_gets(count: usize) -> Batch {
    let mut requests = Vec::new();
    for index in 0..count {
        let key = format!("k{index}");
        let mut header = [0; 24];
        header[0] = 0x80;
        header[3] = key.len() as u8;
        header[11] = key.len() as u8;
        requests.extend(header.into_iter().chain(key.bytes()));
    }
    Batch {
        requests,
        reply_size: count * (24 + 4 + 10),
    }
}

fn reads_in_all_protocols(count: usize) -> [Batch; 4] {
    let text = pipeline("get KEY\r\n", &format!("{HIT}END\r\n"), count);
    let meta = pipeline("mg KEY v f\r\n", "VA 10 f0\r\nvvvvvvvvvv\r\n", count);
    [get(count), text, meta, binary_gets(count)]
}

/// A `get` and then a `set` of each key.
fn pairs(count: usize) -> Batch {
    let replies = format!("{HIT}END\r\nSTORED\r\n");
    pipeline(&format!("get KEY\r\n{SET}"), &replies, count)
}

impl Network {
    /// The round trips that a new client waits for the `batch`.
    #[track_caller]
    fn round_trips(&mut self, batch: &Batch) -> u32 {
        let client = self.harness.open_session();
        self.round_trips_as(client, batch)
    }

    #[track_caller]
    fn round_trips_as(&mut self, client: SessionId, batch: &Batch) -> u32 {
        let (replies, time) = self.ask(client, &batch.requests);
        assert_eq!(replies.len(), batch.reply_size);
        self.round_trips_in(time)
    }

    /// Opens the connections for batches, which takes a round trip once.
    #[track_caller]
    fn warmed(mut self) -> Self {
        self.round_trips(&get(100));
        self
    }
}

#[test]
fn the_first_batch_pays_for_opening_its_connections_and_a_single_get_does_not() {
    let mut network = Network::with_ring(&TWELVE, true, 10);
    let counts = [get(1), get(100), get(100)].map(|batch| network.round_trips(&batch));
    assert_eq!(counts, [1, 2, 1]);
}

#[test]
fn a_proxy_that_is_not_ready_yet_first_connects_and_reads_the_records() {
    let mut network = Network::just_started(&TWELVE, true, 10);
    assert_eq!(network.round_trips(&get(100)), 5);
}

#[test]
fn a_busy_proxy_takes_one_round_trip() {
    let mut network = Network::with_ring(&TWELVE, true, 10).warmed();
    for count in [1, 10, 100, 1000] {
        for batch in reads_in_all_protocols(count) {
            assert_eq!(network.round_trips(&batch), 1);
        }
        assert_eq!(network.round_trips(&sets(count)), 1);
    }
}

#[test]
fn reads_take_one_round_trip_after_idling() {
    for has_keepers in [false, true] {
        let mut network = Network::with_ring(&TWELVE, has_keepers, 10).warmed();
        for batch in [1, 100].into_iter().flat_map(reads_in_all_protocols) {
            network.wait(IDLE_MILLIS);
            assert_eq!(network.round_trips(&batch), 1);
        }
    }
}

#[test]
fn writes_take_one_round_trip_after_idling() {
    for has_keepers in [false, true] {
        let mut network = Network::with_ring(&TWELVE, has_keepers, 10);
        for count in [1, 1, 100] {
            network.wait(IDLE_MILLIS);
            assert_eq!(network.round_trips(&sets(count)), 1);
        }
    }
}

#[test]
fn reads_of_replicas_take_one_round_trip_after_idling() {
    let mut network = Network::with_replicas(10).warmed();
    for batch in [1, 100].into_iter().flat_map(reads_in_all_protocols) {
        network.wait(IDLE_MILLIS);
        assert_eq!(network.round_trips(&batch), 1);
    }
}

#[test]
fn deep_reads_of_replicas_take_one_round_trip() {
    let mut network = Network::with_replicas(10).warmed();
    for count in [10, 1000, 2000, 5000] {
        for batch in reads_in_all_protocols(count) {
            assert_eq!(network.round_trips(&batch), 1);
        }
    }
}

#[test]
fn writes_to_replicas_take_two_round_trips_and_more_after_idling_or_in_depth() {
    let mut network = Network::with_replicas(10).warmed();
    let idle = [sets(1), sets(100)].map(|batch| {
        network.wait(IDLE_MILLIS);
        network.round_trips(&batch)
    });
    let busy = [sets(1), pairs(100), sets(1000)].map(|batch| {
        // A write goes on after its reply, and the next write of its key would wait for that.
        network.wait(50);
        network.round_trips(&batch)
    });
    assert_eq!((idle, busy), ([3, 3], [2, 3, 4]));
}

#[test]
fn three_frozen_members_cost_one_time_out() {
    for (has_keepers, is_warm) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut network = Network::with_ring(&TWELVE, has_keepers, 10);
        if is_warm {
            network = network.warmed();
        }
        network.wait(IDLE_MILLIS);
        network.members.frozen.extend([0, 4, 8]);
        let client = network.harness.open_session();
        let (replies, time) = network.ask(client, &get(100).requests);
        assert!(replies.len() > get(50).reply_size);
        assert!(time < Settings::DEFAULT_TIMEOUT * 5 / 4, "{time:?}");
    }
}

#[test]
fn every_batch_ends_whichever_members_freeze() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut network = Network::with_ring(&TWELVE[..3], random.bool(), 10).warmed();
        let frozen = (0..3).filter(|_| random.bool());
        network.members.frozen.extend(frozen);
        let count = random.usize(5..600);
        let request = ["mg KEY v q\r\n", "get KEY\r\ndelete KEY noreply\r\n"][random.usize(..2)];
        let client = network.harness.open_session();
        let (_, time) = network.ask(client, &pipeline(request, "", count).requests);
        assert!(
            time < 2 * Settings::DEFAULT_TIMEOUT,
            "seed {seed}: {time:?}"
        );
    }
}

/// Four members are becoming six, and the proxy knows that.
fn in_a_handoff() -> Network {
    let mut network = Network::with_ring(&TWELVE[..4], true, 10).warmed();
    network.members.publish(&TWELVE[..4], Some(&TWELVE[..6]));
    network.wait(4000);
    network
}

#[test]
fn in_a_handoff_reads_take_one_round_trip_and_writes_another_for_their_permits() {
    let mut network = in_a_handoff();
    for idle_millis in [100, IDLE_MILLIS] {
        for batch in [1, 100].into_iter().flat_map(reads_in_all_protocols) {
            network.wait(idle_millis);
            assert_eq!(network.round_trips(&batch), 1);
        }
        for count in [100, 3000] {
            network.wait(idle_millis);
            assert_eq!(network.round_trips(&sets(count)), 2);
        }
    }
}

#[test]
fn in_a_handoff_only_the_write_of_a_moving_key_takes_two_round_trips() {
    let mut network = in_a_handoff();
    let [old, new] = [4, 6].map(|size| Ring::new(roster(&TWELVE[..size])));
    for index in 0..30 {
        let key = format!("k{index}");
        let is_moving = old.owner(key.as_bytes()) != new.owner(key.as_bytes());
        let set = pipeline(&SET.replace("KEY", &key), "STORED\r\n", 1);
        // The proxy returns the permit of the last write, which this one would use otherwise.
        network.wait(50);
        assert_eq!(network.round_trips(&set), 1 + u32::from(is_moving));
    }
}

#[test]
fn records_that_have_changed_unnoticed_are_all_fetched_at_once() {
    for batch in [get(100), sets(100)] {
        let mut network = Network::with_ring(&TWELVE, true, 10).warmed();
        network.wait(IDLE_MILLIS);
        network.members.publish(&TWELVE, None);
        let client = network.harness.open_session();
        let (replies, time) = network.ask(client, &batch.requests);
        assert_eq!(replies.len(), batch.reply_size);
        assert!(time <= Duration::from_millis(33), "{time:?}");
    }
}

#[test]
fn writes_that_run_into_a_handoff_unaware_are_not_refused() {
    let mut network = Network::with_ring(&TWELVE[..4], true, 10);
    network.wait(2500);
    network.members.publish(&TWELVE[..4], Some(&TWELVE[..6]));
    let client = network.harness.open_session();
    let (replies, _) = network.ask(client, &sets(100).requests);
    assert!(!String::from_utf8(replies).unwrap().contains(FAILED_WRITE));
}

#[test]
fn deep_batches_of_small_values_take_one_round_trip() {
    let mut network = Network::with_ring(&TWELVE[..3], true, 50).warmed();
    for count in [2000, 5000] {
        for batch in reads_in_all_protocols(count) {
            assert_eq!(network.round_trips(&batch), 1);
        }
        assert_eq!(network.round_trips(&sets(count)), 1);
    }
    let touches = [100, 1000].map(|count| network.round_trips(&retrieval("gat 9", count)));
    assert_eq!(touches, [1, 2]);
}

#[test]
fn writes_behind_reads_of_their_keys_wait_together() {
    let mut network = Network::with_ring(&TWELVE[..3], true, 10).warmed();
    assert_eq!(network.round_trips(&pairs(500)), 2);
    let replies = format!("STORED\r\n{HIT}END\r\n");
    let sets_first = pipeline(&format!("{SET}get KEY\r\n"), &replies, 500);
    assert_eq!(network.round_trips(&sets_first), 1);
}

#[test]
fn deep_batches_leave_others_their_window_and_stay_under_the_cap() {
    let mut network = Network::with_ring(&TWELVE[..3], true, 10).warmed();
    for _ in 0..40 {
        let client = network.harness.open_session();
        network.send(client, &get(8000).requests);
    }
    assert!(network.harness.engine.unanswered() < Settings::DEFAULT_MEMORY_LIMIT / 2048);
    assert_eq!(network.round_trips(&get(100)), 1);
    assert!(buffer::used() < Settings::DEFAULT_MEMORY_LIMIT / 2);
}

/// One member behind 400 Mbit/s, and a get of `count` of its values of this `size`.
fn with_large_values(count: usize, size: usize) -> (Network, Vec<u8>) {
    let mut network = Network::with_ring(&[0], true, 1).warmed();
    network.bytes_per_second = FOUR_HUNDRED_MEGABITS;
    let request = large_values(&mut network, count, size);
    (network, request)
}

/// Gives the members `count` values of this `size`, and returns a get of them all.
fn large_values(network: &mut Network, count: usize, size: usize) -> Vec<u8> {
    let mut request = String::from("get");
    for index in 0..count {
        network.members.sizes.insert(format!("big{index}"), size);
        write!(request, " big{index}").unwrap();
    }
    (request + "\r\n").into()
}

#[test]
fn small_requests_do_not_wait_behind_other_clients_large_values() {
    let cases = [
        (get(1), 200, LARGE),
        (sets(1), 200, LARGE),
        (get(100), 200, LARGE),
        (get(100), 5000, 8000),
    ];
    for (batch, count, size) in cases {
        let (mut network, bulk) = with_large_values(count, size);
        // A client that has only read small values so far is no better known than a new one.
        let reader = network.harness.open_session();
        network.round_trips_as(reader, &get(100));
        network.send(reader, &bulk);

        let client = network.harness.open_session();
        while !network.is_answered(reader) {
            let (replies, time) = network.ask(client, &batch.requests);
            assert_eq!(replies.len(), batch.reply_size);
            assert!(time < Duration::from_millis(50), "{time:?}");
        }
        let received = network.harness.clients[&reader].received.len();
        assert!(received > count * size);
        assert!(network.members.bytes_sent < received + received / 4);
    }
}

#[test]
fn on_a_fast_link_large_multi_gets_between_small_reads_are_fetched_once() {
    let mut network = Network::with_ring(&TWELVE[..3], true, 1).warmed();
    network.bytes_per_second = TEN_GIGABITS;
    let large = large_values(&mut network, 100, 170_000);
    let client = network.harness.open_session();
    let sent_before = network.members.bytes_sent;
    let mut received = 0;
    for _ in 0..10 {
        received += network.ask(client, &large).0.len();
        for _ in 0..3 {
            received += network.ask(client, &get(100).requests).0.len();
        }
    }
    assert!(received > 1000 * 170_000);
    // The members also send their records, but no large value twice.
    assert!(network.members.bytes_sent - sent_before < received + 170_000);
}

#[test]
fn a_client_that_does_not_read_its_large_values_is_soon_sent_no_more() {
    let (mut network, bulk) = with_large_values(200, LARGE);
    let reader = network.harness.open_session();
    network.harness.clients.get_mut(&reader).unwrap().is_stalled = true;
    network.send(reader, &bulk);
    network.wait(1000);
    assert!(network.members.bytes_sent < 30 * LARGE);
}

#[test]
fn a_large_value_now_and_then_costs_later_batches_no_round_trip() {
    let mut network = Network::with_ring(&TWELVE[..3], true, 10).warmed();
    network.members.sizes.insert("big".into(), LARGE);
    let client = network.harness.open_session();
    for _ in 0..3 {
        network.ask(client, b"get big\r\n");
        assert_eq!(network.round_trips_as(client, &get(100)), 1);

        let mixed = [b"get big", &get(100).requests["get".len()..]].concat();
        let (_, time) = network.ask(client, &mixed);
        assert_eq!(network.round_trips_in(time), 1);
    }
}

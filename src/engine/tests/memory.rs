//! Clients that ask for more large values than fit under the memory cap, from members that answer
//! in any order.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

use super::scene::{Scene, hit, keys_of};
use crate::buffer;
use crate::engine::event::Lane;
use crate::engine::session::shortage::OVERDRAFT;
use crate::engine::{ConnectionId, Settings};

const MEMORY_LIMIT: usize = 4 << 20;
const MAX_VALUE_SIZE: usize = MEMORY_LIMIT / 4;
const KEYS_PER_MEMBER: usize = 300;
/// Nobody has anything to say for this many milliseconds only if the engine hangs.
const PATIENCE: u32 = 100;

/// Two members whose replies wait until the test lets them go.
struct Members {
    /// Each key with the size of its value, which is zero if it has none.
    sizes: BTreeMap<String, usize>,
    owed: BTreeMap<ConnectionId, VecDeque<String>>,
}

impl Members {
    /// `size` gives the size of a value for a member.
    fn new(mut size: impl FnMut(u16) -> usize) -> Self {
        let mut sizes = BTreeMap::new();
        for member in [0, 1] {
            for key in keys_of::<KEYS_PER_MEMBER>(member) {
                sizes.insert(key, size(member));
            }
        }
        Self {
            sizes,
            owed: BTreeMap::new(),
        }
    }

    /// The reply to each of the `requests`. A `set` is acknowledged, and changes nothing.
    fn replies_to(&self, requests: &str) -> Vec<String> {
        let mut replies = Vec::new();
        let mut lines = requests.lines();
        while let Some(line) = lines.next() {
            let words: Vec<_> = line.split(' ').collect();
            match &words[..] {
                ["get", keys @ ..] | ["gat", _, keys @ ..] => replies.push(self.hits(keys)),
                ["set", ..] => {
                    let _value = lines.next();
                    replies.push("STORED\r\n".into());
                }
                ["stats"] => replies.push("END\r\n".into()),
                _ => panic!("unexpected request: {line}"),
            }
        }
        replies
    }

    fn hits(&self, keys: &[&str]) -> String {
        let mut reply = String::new();
        for &key in keys {
            if self.sizes[key] > 0 {
                reply += &hit(key, &"v".repeat(self.sizes[key]));
            }
        }
        reply + "END\r\n"
    }

    /// Sends one reply, of the `first` member if it owes any. Returns `false` if neither does.
    fn answer_one(&mut self, scene: &mut Scene, first: u16) -> bool {
        for member in [first, 1 - first] {
            for lane in Lane::ALL {
                let replies = self.replies_to(&scene.asked_on(member, lane));
                let Some((id, _)) = scene.lane(member, lane) else {
                    continue;
                };
                let owed = self.owed.entry(id).or_default();
                owed.extend(replies);
                if let Some(reply) = owed.pop_front() {
                    scene.reply_on(member, lane, &reply);
                    return true;
                }
            }
        }
        false
    }
}

/// Each client sends its `requests` at once. Member 0 answers only when member 1 owes nothing, or
/// if `is_overtaking` says so. Every client must get all its replies, within `most_memory`.
fn assert_all_are_served(
    mut members: Members,
    requests: &[String],
    most_memory: usize,
    mut is_overtaking: impl FnMut() -> bool,
) {
    let mut scene = Scene::plain(&Settings {
        memory_limit: MEMORY_LIMIT,
        max_value_size: MAX_VALUE_SIZE,
        ..Settings::default()
    });
    let mut clients = Vec::new();
    for requests in requests {
        let client = scene.harness.open_session();
        scene.send_as(client, requests);
        clients.push((client, members.replies_to(requests).concat()));
    }

    let mut silence = 0;
    loop {
        let ends = &scene.harness.clients;
        assert!(!ends.values().any(|end| end.is_closed));
        let is_served = |(id, expected): &(_, String)| ends[id].received.len() >= expected.len();
        if clients.iter().all(is_served) {
            break;
        }
        let first = u16::from(!is_overtaking());
        if members.answer_one(&mut scene, first) {
            silence = 0;
        } else {
            assert!(silence < PATIENCE, "a client waits for ever");
            silence += 1;
            scene.wait(1);
        }
        assert!(buffer::used() <= most_memory);
    }
    for (client, expected) in clients {
        assert!(scene.received_by(client) == expected, "a wrong reply");
    }
}

/// The `command` for one key of the slow member, and then for `count` keys of the other.
fn slow_key_first(command: &str, client: usize, count: usize) -> String {
    let mut requests = format!("{command} {}\r\n", keys_of::<KEYS_PER_MEMBER>(0)[client]);
    for key in &keys_of::<KEYS_PER_MEMBER>(1)[client * count..][..count] {
        requests += &format!("{command} {key}\r\n");
    }
    requests
}

#[test]
fn later_replies_do_not_keep_the_memory_from_their_clients_next_one() {
    for command in ["get", "gat 9"] {
        let members = Members::new(|member| [MAX_VALUE_SIZE, 200_000][usize::from(member)]);
        assert_all_are_served(
            members,
            &[slow_key_first(command, 0, 24)],
            MEMORY_LIMIT,
            || false,
        );
    }
}

#[test]
fn clients_that_each_hold_a_part_of_the_memory_do_not_wait_for_each_other() {
    let members = Members::new(|member| [MAX_VALUE_SIZE, 120_000][usize::from(member)]);
    let requests: Vec<_> = (0..12)
        .map(|client| slow_key_first("get", client, 2))
        .collect();
    assert_all_are_served(members, &requests, MEMORY_LIMIT, || false);
}

#[test]
fn the_places_of_later_replies_do_not_keep_the_memory_either() {
    let members = Members::new(|member| [530_000, 0][usize::from(member)]);
    let requests = vec![slow_key_first("get", 0, 120); 300];
    assert_all_are_served(members, &requests, MEMORY_LIMIT, || false);
}

#[test]
fn small_replies_that_leave_no_room_for_a_large_one_cost_no_client_its_connection() {
    for count in [95, 97, 100, 127] {
        let members = Members::new(|member| [530_000, 15_000][usize::from(member)]);
        let requests = [0, 1].map(|client| slow_key_first("gat 9", client, count));
        assert_all_are_served(members, &requests, MEMORY_LIMIT + OVERDRAFT, || false);
    }
}

/// Each of the `clients` reads a key, and has a small write of it waiting in the proxy's buffer.
fn reads_with_writes_behind(clients: usize) -> Vec<String> {
    let value = "v".repeat(15_000);
    let mut requests = Vec::new();
    for key in &keys_of::<KEYS_PER_MEMBER>(0)[..clients] {
        requests.push(format!("get {key}\r\nset {key} 0 0 15000\r\n{value}\r\n"));
    }
    requests
}

#[test]
fn writes_that_wait_for_large_reads_cost_no_client_its_connection() {
    for clients in [200, 250] {
        let members = Members::new(|_| 530_000);
        assert_all_are_served(
            members,
            &reads_with_writes_behind(clients),
            MEMORY_LIMIT + OVERDRAFT,
            || false,
        );
    }
}

#[test]
fn any_mix_of_large_reads_is_served() {
    for seed in 0..40 {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let members = Members::new(|_| MAX_VALUE_SIZE >> random.usize(..8));
        let mut requests = vec![String::new(); random.usize(1..6)];
        for _ in 0..40 {
            let command = random.choice(["get", "gat 9"]).unwrap();
            let key = random.choice(members.sizes.keys()).unwrap();
            let client = random.usize(..requests.len());
            requests[client] += &format!("{command} {key}\r\n");
        }
        assert_all_are_served(members, &requests, MEMORY_LIMIT, || random.usize(..8) == 0);
    }
}

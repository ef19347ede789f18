//! Clients that ask for more large values than fit under the memory cap, from members that answer
//! in any order.

use std::collections::VecDeque;

use fastrand::Rng;

use super::scene::{Scene, hit, keys_of};
use crate::buffer;
use crate::engine::Settings;

const MEMORY_LIMIT: usize = 4 << 20;
const MAX_VALUE_SIZE: usize = MEMORY_LIMIT / 4;
const KEYS_PER_MEMBER: usize = 24;
/// Nobody has anything to say for this many milliseconds only if the engine hangs.
const PATIENCE: u32 = 100;

/// Two members whose replies wait until the test lets them go.
struct Members {
    /// Each key with its value.
    items: Vec<(String, String)>,
    owed: [VecDeque<String>; 2],
}

impl Members {
    /// `size` gives the size of a value for a member.
    fn new(mut size: impl FnMut(u16) -> usize) -> Self {
        let mut items = Vec::new();
        for member in [0, 1] {
            for key in keys_of::<KEYS_PER_MEMBER>(member) {
                items.push((key, "v".repeat(size(member))));
            }
        }
        Self {
            items,
            owed: Default::default(),
        }
    }

    fn reply_to(&self, line: &str) -> String {
        let words: Vec<_> = line.split(' ').collect();
        let (["get", keys @ ..] | ["gat", _, keys @ ..]) = &words[..] else {
            panic!("unexpected request: {line}");
        };
        let mut reply = String::new();
        for wanted in keys {
            let (key, value) = self.items.iter().find(|(key, _)| key == wanted).unwrap();
            reply += &hit(key, value);
        }
        reply + "END\r\n"
    }

    /// Sends one reply, of the `first` member if it owes any. Returns `false` if neither does.
    fn answer_one(&mut self, scene: &mut Scene, first: u16) -> bool {
        for member in [first, 1 - first] {
            for line in scene.asked(member).lines() {
                let reply = self.reply_to(line);
                self.owed[usize::from(member)].push_back(reply);
            }
            if let Some(reply) = self.owed[usize::from(member)].pop_front() {
                scene.reply(member, &reply);
                return true;
            }
        }
        false
    }
}

/// Each client sends its `requests` at once. Member 0 answers only when member 1 owes nothing, or
/// if `is_overtaking` says so. Every client must get all its replies.
fn assert_all_are_served(
    mut members: Members,
    requests: &[String],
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
        let expected: String = requests
            .lines()
            .map(|line| members.reply_to(line))
            .collect();
        clients.push((client, expected));
    }

    let mut silence = 0;
    loop {
        let ends = &scene.harness.clients;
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
        assert!(buffer::used() <= MEMORY_LIMIT);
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
        assert_all_are_served(members, &[slow_key_first(command, 0, 24)], || false);
    }
}

#[test]
fn clients_that_each_hold_a_part_of_the_memory_do_not_wait_for_each_other() {
    let members = Members::new(|member| [MAX_VALUE_SIZE, 120_000][usize::from(member)]);
    let requests: Vec<_> = (0..12)
        .map(|client| slow_key_first("get", client, 2))
        .collect();
    assert_all_are_served(members, &requests, || false);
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
            let (key, _) = random.choice(&members.items).unwrap();
            let client = random.usize(..requests.len());
            requests[client] += &format!("{command} {key}\r\n");
        }
        assert_all_are_served(members, &requests, || random.usize(..8) == 0);
    }
}

//! Merging, sharing and the matching of replies, with the member's bytes spelled out.

use super::*;
use crate::protocol::MetaVerb;

/// Writes down each answer with its waiter. Only waiter 2 has room for a large reply.
#[derive(Default)]
struct Log(Vec<String>);

impl Sink<u32> for Log {
    fn has_room(&mut self, waiter: u32, _: usize, _: bool) -> bool {
        waiter == 2
    }

    fn handle_answer(&mut self, entry: &Entry<u32>, _: &Query, answer: Answer, _: Time) {
        self.0.push(match answer {
            Answer::Reply(reply) => {
                format!(
                    "{} {}",
                    entry.waiter,
                    String::from_utf8_lossy(reply.value.unwrap_or(reply.line))
                )
            }
            Answer::NoRoom { size, .. } => format!("{} NoRoom({size})", entry.waiter),
            Answer::Unconfirmed { .. } => format!("{} Unconfirmed", entry.waiter),
            other => format!("{} {other:?}", entry.waiter),
        });
    }
}

fn entry(waiter: u32, deadline: Time) -> Entry<u32> {
    Entry {
        deadline,
        ..Entry::unlimited(waiter, Time::START)
    }
}

/// A pipeline with each request from a waiter of its own. The keys `moving`, `permitted` and
/// `expired` have a journal.
fn pipeline(requests: &[&str]) -> Pipeline<u32> {
    let mut pipeline = Pipeline::default();
    for (waiter, request) in (0..).zip(requests) {
        let (verb, key) = request.split_once(' ').unwrap();
        let (line, expect) = match verb {
            "get" => ("", Expect::Values { cas: false }),
            "gets" => ("", Expect::Values { cas: true }),
            "mg" => (*request, Expect::Meta(MetaVerb::Get)),
            _ => (*request, Expect::Deleted),
        };
        let key = key.split(' ').next().unwrap();
        let query = Query {
            key: key.as_bytes(),
            line: line.as_bytes(),
            expect,
        };
        pipeline.push(entry(waiter, Time::START), &query, None);
        match key {
            "moving" => pipeline.push_append("j", key.as_bytes()),
            "permitted" => pipeline.push_tally("t", 7, Time::START),
            "expired" => pipeline.push_tally("t", 7, Time::LONG_AGO),
            _ => {}
        }
    }
    pipeline.output();
    pipeline
}

/// The same answers must come however the bytes are split.
fn answers(requests: &[&str], replies: &str, now: Time) -> Result<Vec<String>, Garbled> {
    let run = |chunk: usize| {
        let mut pipeline = pipeline(requests);
        let mut log = Log::default();
        let mut input = Vec::new();
        for bytes in replies.as_bytes().chunks(chunk) {
            input.extend_from_slice(bytes);
            let (consumed, _) = pipeline.receive(&input, now, &mut log)?;
            input.drain(..consumed);
        }
        assert!(pipeline.is_idle());
        assert!(input.is_empty());
        Ok(log.0)
    };
    for chunk in 1..replies.len() {
        assert_eq!(run(chunk), run(replies.len()), "in chunks of {chunk}");
    }
    run(replies.len())
}

#[test]
fn reads_merge_but_not_across_a_write_or_a_change_of_kind() {
    let mut pipeline = pipeline(&["get a", "get b", "delete a", "get a", "gets a", "gets b"]);
    assert_eq!(
        pipeline.output().parts()[0],
        b"get a b\r\ndelete a\r\nget a\r\ngets a b\r\n"
    );
}

#[test]
fn reads_of_one_key_share_a_read_and_its_reply() {
    let requests = [
        "get a", "get b", "get a", "gets c", "get b", "get c", "delete c", "get b",
    ];
    assert_eq!(
        pipeline(&requests).output().parts()[0],
        b"get a b\r\ngets c\r\nget c\r\ndelete c\r\nget b\r\n"
    );
    let replies =
        "VALUE b 0 1\r\n1\r\nEND\r\nVALUE c 0 1 9\r\n2\r\nEND\r\nEND\r\nDELETED\r\nEND\r\n";
    let answers = answers(&requests, replies, Time::START).unwrap();
    assert_eq!(
        answers,
        [
            "0 Miss",
            "2 Miss",
            "1 1",
            "4 1",
            "3 2",
            "5 Miss",
            "6 DELETED",
            "7 Miss"
        ]
    );
}

#[test]
fn a_meta_read_is_shared_only_if_its_reply_would_be_the_same() {
    let sent = |requests: &[&str]| {
        pipeline(requests).output().parts()[0]
            .split_inclusive(|&byte| byte == b'\n')
            .count()
    };
    assert_eq!(sent(&["mg a v", "mg a v", "mg a v f", "mg a v f"]), 2);
    assert_eq!(
        sent(&["mg a v", "mg a v f", "mg a v"]),
        3,
        "the last must not overtake the second"
    );
    for request in ["mg a v h", "mg a l", "mg a v T9", "mg a v N9"] {
        assert_eq!(sent(&[request; 2]), 2, "{request}");
    }
    let answers = answers(&["mg a v"; 2], "VA 1 X W\r\n1\r\n", Time::START).unwrap();
    assert_eq!(answers, ["0 1", "1 Unconfirmed"], "only one client wins");
}

#[test]
fn a_read_that_has_left_is_not_shared() {
    let mut pipeline = pipeline(&["get a"]);
    for (waiter, key) in [(1, "a"), (2, "b"), (3, "a")] {
        let query = Query::get(key.as_bytes());
        pipeline.push(entry(waiter, Time::START), &query, None);
    }
    assert_eq!(pipeline.output().parts()[0], b"get a\r\nget a b\r\n");
}

#[test]
fn each_who_shares_a_read_has_its_own_room_and_deadline() {
    let value = "v".repeat(600);
    let answers = answers(
        &["get a"; 4],
        &format!("VALUE a 0 600\r\n{value}\r\nEND\r\n"),
        Time::START,
    )
    .unwrap();
    assert_eq!(
        answers,
        [
            "0 NoRoom(617)",
            "1 NoRoom(617)",
            &format!("2 {value}"),
            "3 NoRoom(617)"
        ]
    );

    let mut pipeline = Pipeline::default();
    let mut log = Log::default();
    for (waiter, deadline) in (0..).zip([Time::NEVER, Time::LONG_AGO]) {
        pipeline.push(entry(waiter, deadline), &Query::get(b"a"), None);
    }
    pipeline.output();
    pipeline
        .receive(b"VALUE a 0 1\r\n1\r\nEND\r\n", Time::START, &mut log)
        .unwrap();
    assert_eq!(log.0, ["0 1", "1 Unconfirmed"]);
}

#[test]
fn a_reply_without_room_is_skipped_whole() {
    let replies = format!(
        "VALUE a 0 600\r\n{}\r\nEND\r\nDELETED\r\n",
        "END\r\n".repeat(120)
    );
    assert_eq!(
        answers(&["get a", "delete a"], &replies, Time::START).unwrap(),
        ["0 NoRoom(617)", "1 DELETED"]
    );
}

#[test]
fn late_replies_and_writes_that_the_journal_refused_are_not_passed_on() {
    let replies = "DELETED\r\nSTORED\r\nDELETED\r\nNOT_STORED\r\n";
    assert_eq!(
        answers(&["delete moving"; 2], replies, Time::START).unwrap(),
        ["0 DELETED", "1 Unconfirmed"]
    );
    assert_eq!(
        answers(&["get a"], "VALUE a 0 1\r\n1\r\nEND\r\n", Time::NEVER).unwrap(),
        ["0 Unconfirmed"]
    );
}

#[test]
fn a_write_counts_with_its_tally_or_without_one_within_its_permit() {
    let requests = [
        "delete expired",
        "delete permitted",
        "delete expired",
        "delete permitted",
    ];
    let replies = ["7", "NOT_FOUND", "NOT_FOUND", "SERVER_ERROR out of memory"]
        .map(|line| format!("DELETED\r\n{line}\r\n"));
    let answers = answers(&requests, &replies.concat(), Time::START).unwrap();
    assert_eq!(
        answers,
        ["0 DELETED", "1 DELETED", "2 Unconfirmed", "3 Unconfirmed"]
    );
}

#[test]
fn anything_else_ends_the_connection() {
    for replies in [
        "VALUE x 0 1\r\n1\r\n",
        "VALUE a 0 1\r\n123\r\n",
        "STORED\r\n",
        "END\r\nEND\r\n",
        "ERROR\r\n",
        "END\n",
    ] {
        assert_eq!(
            answers(&["get a"], replies, Time::START),
            Err(Garbled::Unexpected),
            "{replies:?}"
        );
    }
    let discarded = "SERVER_ERROR out of memory writing get response\r\n";
    assert_eq!(
        answers(&["delete a", "get a"], discarded, Time::START),
        Err(Garbled::OutOfMemory)
    );
}

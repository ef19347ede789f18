//! The parsers of what a proxy reads from its clients and from its members.
//!
//! The first byte of an input sets the size of the chunks in which the rest arrives.

use crate::buffer::Buffer;
use crate::engine::pipeline::{Answer, Body, Entry, Pipeline, Sink};
use crate::protocol::{
    Command, Decoded, Decoder, Effect, Failure, Outcome, Query, Request, Scratch, Shape, render,
};
use crate::time::Time;

const MAX_VALUE_SIZE: usize = 10_000;
const ENTRY: Entry<()> = Entry::unlimited((), Time::START);

/// Decodes `input` as it would arrive in pieces of `chunk` bytes.
fn decode(input: &[u8], chunk: usize, mut each: impl FnMut(&Command)) {
    let mut decoder = Decoder::new(MAX_VALUE_SIZE);
    let mut scratch = Scratch::default();
    let mut start = 0;
    for from in (0..input.len()).step_by(chunk) {
        let end = input.len().min(from + chunk);
        while start < end {
            match decoder.decode(&input[start..end], &mut scratch) {
                Decoded::Incomplete { next, whole } => {
                    if let Some(whole) = whole {
                        assert!(whole > end - start);
                        assert!(whole < 3 * MAX_VALUE_SIZE);
                    }
                    decoder = next;
                    break;
                }
                Decoded::Command {
                    command,
                    consumed,
                    next,
                } => {
                    each(&command);
                    if matches!(command, Command::Close(_)) {
                        return;
                    }
                    assert!(consumed > 0);
                    decoder = next;
                    start += consumed;
                }
            }
        }
    }
}

/// The bytes that a member is sent for `request`.
fn wire_form(request: &Request) -> Vec<u8> {
    let mut pipeline = Pipeline::default();
    pipeline.push(ENTRY, &request.query, request.body.map(Body::Bytes));
    pipeline.output().parts().concat()
}

/// A client's bytes decode the same however they are split, and what goes to a member is exactly
/// one request for the same key, which is always answered.
pub fn requests(data: &[u8]) {
    let Some((&chunk, input)) = data.split_first() else {
        return;
    };
    let commands = |chunk| {
        let mut commands = Vec::new();
        decode(input, chunk, |command| {
            commands.push(format!("{command:?}"));
        });
        commands
    };
    assert_eq!(commands(usize::from(chunk) + 1), commands(input.len() + 1));

    decode(input, input.len() + 1, |command| {
        let Command::Keyed(request) = command else {
            return;
        };
        let sent = wire_form(request);
        let mut count = 0;
        assert!(request.query.line.len() < 1024);
        assert!((1..=250).contains(&request.query.key.len()));
        decode(&sent, sent.len(), |command| {
            let Command::Keyed(again) = command else {
                panic!("{} is {command:?}", sent.escape_ascii())
            };
            assert_eq!(again.query.key, request.query.key);
            assert_eq!(again.query.expect, request.query.expect);
            assert_eq!(again.body, request.body);
            assert!(matches!(
                again.shape,
                Shape::Value { last: true }
                    | Shape::Line { noreply: false }
                    | Shape::Meta { quiet: false }
            ));
            count += 1;
        });
        assert_eq!(count, 1, "{}", sent.escape_ascii());
    });
}

/// Collects the answers, and renders them as a client would get them. A waiter is a request's index
/// and its shape.
#[derive(Default)]
struct Rendered {
    answered: Vec<usize>,
    bytes: Buffer,
}

impl Sink<(usize, Shape)> for Rendered {
    fn has_room(&mut self, (index, _): (usize, Shape), _: usize, _: bool) -> bool {
        index.is_multiple_of(2)
    }

    fn handle_answer(
        &mut self,
        entry: &Entry<(usize, Shape)>,
        query: &Query,
        answer: Answer,
        _: Time,
    ) {
        let (index, shape) = entry.waiter;
        self.answered.push(index);
        let outcome = match answer {
            Answer::Reply(reply) => Outcome::Reply {
                reply,
                salt: entry.salt,
            },
            Answer::Miss => Outcome::Miss,
            _ => Outcome::Unavailable(Failure::Miss),
        };
        render::render(shape, query, &outcome, &mut self.bytes);
    }
}

/// The input has requests before its first 0xff, and a member's bytes after it. Whatever those
/// bytes are, each request is answered once, and the same however they are split.
pub fn replies(data: &[u8]) {
    let Some((&chunk, data)) = data.split_first() else {
        return;
    };
    let separator = data.iter().position(|&byte| byte == 0xff).unwrap_or(0);
    let (requests, replies) = data.split_at(separator);
    let replies = replies.get(1..).unwrap_or_default();

    let run = |chunk| {
        let mut pipeline = Pipeline::default();
        let mut count = 0;
        let mut rendered = Rendered::default();
        let mut input = Vec::new();
        decode(requests, requests.len() + 1, |command| {
            let Command::Keyed(request) = command else {
                return;
            };
            let entry = Entry {
                salt: 1 << 30,
                ..Entry::unlimited((count, request.shape), Time::START)
            };
            pipeline.push(entry, &request.query, request.body.map(Body::Bytes));
            if request.query.effect() != Effect::Read && count % 3 == 2 {
                pipeline.push_append("journal", request.query.key);
            }
            count += 1;
        });
        pipeline.output();
        for bytes in replies.chunks(chunk) {
            input.extend_from_slice(bytes);
            let Ok((consumed, _)) = pipeline.receive(&input, Time::START, &mut rendered) else {
                break;
            };
            input.drain(..consumed);
        }
        pipeline.abandon(Answer::Lost, Time::START, &mut rendered);
        rendered.answered.sort_unstable();
        assert!(rendered.answered.iter().copied().eq(0..count));
        rendered.bytes.bytes().to_vec()
    };
    assert_eq!(run(usize::from(chunk) + 1), run(replies.len() + 1));
}

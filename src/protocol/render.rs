//! Puts the outcome of a request to its client.

use super::binary::{self, Packet, Status};
use super::cas;
use super::code::Code;
use super::command::Shape;
use super::key::{self, KEY_MARK};
use super::outcome::{Failure, Outcome, TOO_LARGE, UNAVAILABLE, UNAVAILABLE_READ};
use super::query::{Expect, MetaVerb, Query};
use super::reply::{Head, Reply};
use super::words::{CRLF, Words};
use crate::buffer::Buffer;

/// A classic retrieval's ending is left to the caller, who alone knows how its other keys fared.
#[inline(always)]
pub fn render(shape: Shape, query: &Query, outcome: &Outcome, out: &mut Buffer) {
    match (shape, query.expect, outcome) {
        (Shape::Value { .. }, Expect::Values { cas: false }, Outcome::Reply { reply, .. }) => {
            out.put(reply.raw)
        }
        _ => render_other(shape, query, outcome, out),
    }
}

fn render_other(shape: Shape, query: &Query, outcome: &Outcome, out: &mut Buffer) {
    match (shape, outcome) {
        (Shape::Binary(echo), _) => binary::render(echo, query.key, outcome, out),
        (Shape::BinaryTooLarge(echo), _) => Packet::error(echo, Status::TooLarge).put(out),
        (Shape::Line { noreply: true } | Shape::TooLarge { noreply: true }, _) => {}
        (Shape::TooLarge { .. }, _) => out.put(TOO_LARGE),
        (Shape::Meta { quiet: true }, Outcome::Reply { reply, .. })
            if is_hushed(query.expect, reply) => {}
        (Shape::Meta { .. }, Outcome::Reply { reply, salt })
            if key::breaks_lines(query.key) && !reply.is_error() =>
        {
            cas::put_reply(&with_key(query, reply), query.expect, *salt, out);
            out.put(&reply.raw[reply.line.len()..]);
        }
        (_, Outcome::Reply { reply, salt })
            if *salt != 0 && cas::is_in_reply(reply.line, query.expect) =>
        {
            out.reserve(reply.raw.len() + 20);
            cas::put_reply(reply.line, query.expect, *salt, out);
            out.put(&reply.raw[reply.line.len()..]);
        }
        (_, Outcome::Reply { reply, .. }) => out.put(reply.raw),
        (Shape::Value { .. }, _) => {}
        (_, Outcome::Unavailable(Failure::Write)) => out.put(UNAVAILABLE),
        (_, Outcome::Unavailable(Failure::Read)) => out.put(UNAVAILABLE_READ),
        (Shape::Meta { quiet: true }, _) => {}
        _ => put_meta_line(b"EN", query, None, out),
    }
}

/// For a client whose first read won the right to refresh the item, where `reply` is that of a second.
pub fn render_won(shape: Shape, query: &Query, reply: &Reply, salt: u64, out: &mut Buffer) {
    let raw = reply.as_won().unwrap_or_default();
    let won = Head::parse(&raw, query.expect)
        .ok()
        .flatten()
        .and_then(|head| head.complete(&raw).ok().flatten());
    render(
        shape,
        query,
        &Outcome::Reply {
            reply: won.unwrap_or(*reply),
            salt,
        },
        out,
    );
}

/// Like [`render`] for a hit, but it returns the part with the value instead of copying it.
pub fn render_head<'a>(
    shape: Shape,
    query: &Query,
    reply: &Reply<'a>,
    salt: u64,
    out: &mut Buffer,
) -> Option<&'a [u8]> {
    match shape {
        Shape::Binary(echo) => binary::render_head(echo, query.key, reply, salt, out),
        _ => {
            let (line, rest) = reply.raw.split_at(reply.line.len() + CRLF.len());
            render(
                shape,
                query,
                &Outcome::Reply {
                    reply: reply.with_raw(line),
                    salt,
                },
                out,
            );
            (!out.is_empty()).then_some(rest)
        }
    }
}

/// The reply's line, with the key where the request's [`KEY_MARK`] calls for it.
fn with_key(query: &Query, reply: &Reply) -> Vec<u8> {
    let mut asked = Words(query.line).skip(1);
    let mut words = Vec::from_iter(Words(reply.line));
    let key = [b"k", asked.next().unwrap_or_default(), b" b"].concat();
    let flags: Vec<_> = asked.collect();
    if let Some(mark) = flags.iter().position(|&flag| flag == KEY_MARK) {
        let is_earlier = |word: &&[u8]| flags[..mark].iter().any(|flag| flag[0] == word[0]);
        let first = words.len().min(1 + usize::from(reply.value.is_some()));
        words.insert(
            first
                + words[first..]
                    .iter()
                    .copied()
                    .take_while(is_earlier)
                    .count(),
            &key,
        );
    }
    words.join(&b' ')
}

fn is_hushed(expect: Expect, reply: &Reply) -> bool {
    match expect {
        Expect::Meta(MetaVerb::Get) => reply.code() == Code::Miss,
        _ => matches!(reply.code(), Code::Done | Code::Value),
    }
}

/// Whether [`render_hit`] can answer `query` from an item's flags and value alone.
pub fn needs_only_value(shape: Shape, query: &Query) -> bool {
    match (shape, query.expect) {
        (Shape::Value { .. }, Expect::Values { cas: false }) => query.line.is_empty(),
        (Shape::Meta { .. }, Expect::Meta(MetaVerb::Get)) => {
            let flags = || Words(query.line).skip(2);
            flags().any(|flag| flag == b"v") && flags().all(|flag| b"vfksO".contains(&flag[0]))
        }
        _ => false,
    }
}

/// The hit that the owner would have sent for an item.
pub fn render_hit(query: &Query, flags: u64, value: &[u8], out: &mut Buffer) {
    if query.line.is_empty() {
        out.put_all(&[b"VALUE ", query.key, b" "]);
        out.put_number(flags);
        out.put(b" ");
        out.put_number(value.len());
        out.put(CRLF);
    } else {
        out.put(b"VA ");
        out.put_number(value.len());
        put_meta_line(b"", query, Some((flags, value.len())), out);
    }
    out.put_all(&[value, CRLF]);
}

/// `code`, then the return flags that `query` asks for. `item` is the flags and size of a hit.
fn put_meta_line(code: &[u8], query: &Query, item: Option<(u64, usize)>, out: &mut Buffer) {
    let mut words = Words(query.line).skip(1);
    let spelling = words.next().unwrap_or_default();
    out.put(code);
    for flag in words.clone() {
        match (flag, item) {
            ([b'O', ..], _) => out.put_all(&[b" ", flag]),
            (b"k" | KEY_MARK, _) if words.clone().any(|flag| flag == b"b") => {
                out.put_all(&[b" k", spelling, b" b"])
            }
            (b"k", _) => out.put_all(&[b" k", spelling]),
            (b"f" | b"s", Some((flags, size))) => {
                out.put_all(&[b" ", flag]);
                out.put_number(if flag == b"f" { flags } else { size as u64 });
            }
            _ => {}
        }
    }
    out.put(CRLF);
}

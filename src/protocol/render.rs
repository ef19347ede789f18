//! Puts the outcome of a request to its client.

use super::binary::{self, Packet, ResponseStatus};
use super::cas;
use super::code::Code;
use super::command::Shape;
use super::key::{self, KEY_MARK};
use super::outcome::{CopiedItem, Failure, Outcome, TOO_LARGE, UNAVAILABLE, UNAVAILABLE_READ};
use super::query::{Effect, Expect, MetaVerb, Query};
use super::reply::Reply;
use super::words::{CRLF, Words};
use crate::buffer::Buffer;

/// Room for a cas that grows by its salt.
const MAX_CAS_DIGITS: usize = 20;

/// Writes the reply that a client gets for `outcome`. A classic retrieval's ending is left to the
/// caller, who alone knows how its other keys fared.
#[inline(always)]
pub fn render(shape: Shape, query: &Query, outcome: &Outcome, out: &mut Buffer) {
    match (shape, query.expect, outcome) {
        (Shape::Value { .. }, Expect::Values { cas: false }, Outcome::Reply { reply, .. }) => {
            out.put(reply.raw);
        }
        _ => render_other(shape, query, outcome, out),
    }
}

/// Renders all but the hit of a plain `get`.
fn render_other(shape: Shape, query: &Query, outcome: &Outcome, out: &mut Buffer) {
    match (shape, outcome) {
        (Shape::Binary(echo), _) => binary::render(echo, query.key, outcome, out),
        (Shape::BinaryTooLarge(echo), _) => Packet::error(echo, ResponseStatus::TooLarge).put(out),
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
            out.reserve(reply.raw.len() + MAX_CAS_DIGITS);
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

/// Renders for a client whose first read won the right to refresh the item, where `reply` is that
/// of a second read.
pub fn render_won(shape: Shape, query: &Query, reply: &Reply, salt: u64, out: &mut Buffer) {
    let raw = reply.as_won().unwrap_or_default();
    let reply = match Reply::parse(&raw, query.expect) {
        Ok(Some(won)) => won,
        Ok(None) | Err(_) => *reply,
    };
    render(shape, query, &Outcome::Reply { reply, salt }, out);
}

/// Like [`render`] for a hit, but returns the part with the value instead of copying it. `out` must
/// be empty. Returns `None` if the client is to get no value.
pub fn render_head<'a>(
    shape: Shape,
    query: &Query,
    reply: &Reply<'a>,
    salt: u64,
    out: &mut Buffer,
) -> Option<&'a [u8]> {
    if let Shape::Binary(echo) = shape {
        return binary::render_head(echo, query.key, reply, salt, out);
    }
    let (line, rest) = reply.raw.split_at(reply.line.len() + CRLF.len());
    let reply = reply.with_raw(line);
    render(shape, query, &Outcome::Reply { reply, salt }, out);
    if out.is_empty() { None } else { Some(rest) }
}

/// The reply's line, with the key where the request's [`KEY_MARK`] calls for it.
fn with_key(query: &Query, reply: &Reply) -> Vec<u8> {
    let mut asked = Words(query.line).skip(1);
    let spelling = asked.next().unwrap_or_default();
    let key_flag = [b"k", spelling, b" b"].concat();
    let flags: Vec<_> = asked.collect();

    let mut words: Vec<_> = Words(reply.line).collect();
    if let Some(mark) = flags.iter().position(|&flag| flag == KEY_MARK) {
        // The return flags follow the code and a value's length, in the order of the request.
        let first_flag = words.len().min(1 + usize::from(reply.value.is_some()));
        let was_asked_earlier = |word: &[u8]| flags[..mark].iter().any(|flag| flag[0] == word[0]);
        let earlier = words[first_flag..]
            .iter()
            .take_while(|word| was_asked_earlier(word))
            .count();
        words.insert(first_flag + earlier, &key_flag);
    }
    words.join(&b' ')
}

/// Whether the flag `q` leaves this reply out.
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
        (Shape::Meta { .. }, Expect::Meta(MetaVerb::Get)) => asks_for_value_with(query, b"vfksO"),
        _ => false,
    }
}

/// Whether [`render_hit`] can answer `query` if it also has the item's cas.
pub fn needs_only_value_and_cas(shape: Shape, query: &Query) -> bool {
    match (shape, query.expect) {
        (Shape::Value { .. } | Shape::Binary(_), _) => query.effect() == Effect::Read,
        (Shape::Meta { .. }, Expect::Meta(MetaVerb::Get)) => asks_for_value_with(query, b"vfksOc"),
        _ => false,
    }
}

/// Whether an `mg` has the flag `v`, and none beyond the `allowed` ones.
fn asks_for_value_with(query: &Query, allowed: &[u8]) -> bool {
    let flags = || Words(query.line).skip(2);
    flags().any(|flag| flag == b"v") && flags().all(|flag| allowed.contains(&flag[0]))
}

/// Writes the hit that the owner would have sent for an item.
pub fn render_hit(shape: Shape, query: &Query, item: CopiedItem, out: &mut Buffer) {
    if let Shape::Binary(echo) = shape {
        binary::render_hit(echo, query.key, item, out);
        return;
    }
    if let Expect::Values { cas } = query.expect {
        out.put_all(&[b"VALUE ", query.key, b" "]);
        out.put_number(item.flags);
        out.put(b" ");
        out.put_number(item.value.len());
        if cas {
            out.put(b" ");
            out.put_number(item.cas);
        }
        out.put(CRLF);
    } else {
        out.put(b"VA ");
        out.put_number(item.value.len());
        put_meta_line(b"", query, Some(item), out);
    }
    out.put_all(&[item.value, CRLF]);
}

/// Writes `code`, and then the return flags that `query` asks for. A hit has an `item`.
fn put_meta_line(code: &[u8], query: &Query, item: Option<CopiedItem>, out: &mut Buffer) {
    let mut words = Words(query.line).skip(1);
    let spelling = words.next().unwrap_or_default();
    out.put(code);
    for flag in words.clone() {
        match (flag, item) {
            ([b'O', ..], _) => out.put_all(&[b" ", flag]),
            (b"k" | KEY_MARK, _) if words.clone().any(|flag| flag == b"b") => {
                out.put_all(&[b" k", spelling, b" b"]);
            }
            (b"k", _) => out.put_all(&[b" k", spelling]),
            (b"f" | b"s" | b"c", Some(item)) => {
                out.put_all(&[b" ", flag]);
                out.put_number(match flag {
                    b"f" => item.flags,
                    b"c" => item.cas,
                    _ => item.value.len() as u64,
                });
            }
            _ => {}
        }
    }
    out.put(CRLF);
}

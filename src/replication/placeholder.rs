//! The item that stands in a replica while a copy is on its way. Its cas is the token under which
//! the copy is stored.

use crate::protocol::reply::Reply;

pub const FLAGS: u64 = 0x9d3a_71c5;
pub const VALUE: &[u8] = b"\0memring:placeholder\0";
/// In seconds. The TTL limits how long a proxy that has died keeps others from filling the key.
pub const TTL: u8 = 3;

/// Whether a hit is on a placeholder. The reply must show its flags or its value.
#[inline]
pub fn is_in(reply: &Reply) -> bool {
    match reply.value {
        // An append or a prepend can reach a placeholder before its sender has noticed that.
        Some(value) if !reply.has_flags() => value.starts_with(VALUE) || value.ends_with(VALUE),
        _ => reply.flags() == FLAGS,
    }
}

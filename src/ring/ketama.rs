//! The placements of twemproxy and libmemcached.

use md5::{Digest, Md5};

use super::placement::Scheme;
use super::roster::Roster;

/// The ketama ring's points and their owners, in order.
pub fn points(roster: &Roster) -> Vec<(u32, u16)> {
    let total = roster.total_weight() as f32;
    let count = roster.members.len() as f32;
    let mut points = Vec::new();
    for (owner, member) in (0..).zip(&roster.members) {
        let name = member.identity.name.as_str();
        let name = match roster.placement.scheme {
            Scheme::Libmemcached => name.strip_suffix(":11211").unwrap_or(name),
            _ => name,
        };
        // The arithmetic must be in single precision, and in this order. Its rounding gives some
        // member counts 39 digests instead of 40.
        let digests = (member.weight as f32 / total * 160.0 / 4.0 * count).floor() as u32;
        for index in 0..digests {
            let digest = Md5::digest(format!("{name}-{index}"));
            let (words, _) = digest.as_chunks::<4>();
            for &word in words {
                points.push((u32::from_le_bytes(word), owner));
            }
        }
    }
    points.sort_unstable();
    points
}

/// The owner of each remainder, with one entry per unit of weight. twemproxy orders its servers by
/// the length of their names, then by name.
pub fn modulo(roster: &Roster) -> Vec<u16> {
    let mut members: Vec<_> = (0..).zip(&roster.members).collect();
    members.sort_by_key(|(_, member)| member.identity.name.len());
    members
        .into_iter()
        .flat_map(|(owner, member)| std::iter::repeat_n(owner, member.weight as usize))
        .collect()
}

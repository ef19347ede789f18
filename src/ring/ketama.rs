//! The schemes in which each member has points on a circle. A key belongs to the first point at or
//! after its hash.

use md5::{Digest, Md5};
use sha1::Sha1;

use super::roster::Roster;
use super::scheme::Scheme;
use crate::membership::Member;

/// The ring's points and their owners, in order.
pub fn points(roster: &Roster) -> Vec<(u32, u16)> {
    let total_weight = roster.total_weight();
    let mut points = Vec::new();
    for (owner, member) in (0..).zip(&roster.members) {
        for point in points_of(member, roster, total_weight) {
            points.push((point, owner));
        }
    }
    points.sort_unstable();

    if roster.placement.scheme == Scheme::Dalli {
        move_to_ends(&mut points);
    }
    points
}

fn points_of(member: &Member, roster: &Roster, total_weight: u64) -> Vec<u32> {
    let name = member.identity.name.as_str();
    let without_default_port = name.strip_suffix(":11211").unwrap_or(name);
    let count = roster.members.len();
    // The arithmetic must be in single precision, and in this order. Its rounding gives some member
    // counts 39 digests instead of 40.
    let share = member.weight as f32 / total_weight as f32;
    let digests = (share * 160.0 / 4.0 * count as f32).floor() as u32;

    match roster.placement.scheme {
        Scheme::Libmemcached => md5_points(without_default_port, digests),
        Scheme::SpymemcachedKetama => md5_points(name, 40),
        Scheme::LibmemcachedConsistent => {
            let hash = roster.placement.hash;
            let point = |index| hash.narrow(format!("{without_default_port}-{index}").as_bytes());
            (0..100).map(point).collect()
        }
        Scheme::Dalli => {
            let points = count as u64 * 160 * u64::from(member.weight) / total_weight;
            sha1_points(name, points)
        }
        _ => md5_points(name, digests),
    }
}

/// Each digest gives four points.
fn md5_points(name: &str, digests: u32) -> Vec<u32> {
    let mut points = Vec::new();
    for index in 0..digests {
        let digest = Md5::digest(format!("{name}-{index}"));
        let (words, _) = digest.as_chunks::<4>();
        points.extend(words.iter().map(|&word| u32::from_le_bytes(word)));
    }
    points
}

fn sha1_points(name: &str, count: u64) -> Vec<u32> {
    let mut points = Vec::new();
    for index in 0..count {
        let digest = Sha1::digest(format!("{name}:{index}"));
        points.extend(digest.first_chunk().map(|&word| u32::from_be_bytes(word)));
    }
    points
}

/// In Dalli a point owns the stretch that it begins. This moves each point to the end of that
/// stretch, so that the same search serves all schemes.
fn move_to_ends(points: &mut [(u32, u16)]) {
    let Some(&(mut next, _)) = points.first() else {
        return;
    };
    for (point, _) in points.iter_mut().rev() {
        let start = *point;
        *point = next.wrapping_sub(1);
        next = start;
    }
    points.sort_by_key(|&(point, _)| point);
}

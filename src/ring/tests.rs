//! Even shares, the keys that a change moves, and the frozen placement.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::{any, prop_assert, prop_assert_eq, prop_assume, proptest};
use proptest::sample::{Index, select};
use serde::Deserialize;

use super::*;
use crate::membership::{Identity, Member};
use crate::property;

fn ring(placement: Placement, members: impl IntoIterator<Item = (String, u32)>) -> Ring {
    let address = ([127, 0, 0, 1], 11211).into();
    let members = members.into_iter().map(|(name, weight)| Member {
        identity: Identity { name, address },
        weight,
    });
    Ring::new(Arc::new(Roster::new(placement, members)))
}

fn equal(prefix: &str, count: usize) -> impl Iterator<Item = (String, u32)> {
    (0..count).map(move |index| (format!("{prefix}-{index}"), 1))
}

fn owner<'a>(ring: &'a Ring, key: &str) -> &'a str {
    &ring.owner_identity(key.as_bytes()).unwrap().name
}

#[test]
fn shares_are_even_from_3_to_100_members() {
    let mut worst_deviation = 0f64;
    let mut worst_share = 0f64;
    for (prefix, step) in [("cache", 1), ("cache-memring", 7), ("memcached", 7)] {
        for count in (3..=100).step_by(step) {
            let shares = ring(Placement::default(), equal(prefix, count)).shares();
            let ratios = || shares.iter().map(|share| share * count as f64);
            let deviation =
                (ratios().map(|ratio| (ratio - 1.0).powi(2)).sum::<f64>() / count as f64).sqrt();
            worst_deviation = worst_deviation.max(deviation);
            worst_share = ratios().fold(worst_share, f64::max);
        }
    }
    println!("worst deviation {worst_deviation:.4}, largest share {worst_share:.4}");
    assert!(worst_deviation <= 0.02);
    assert!(worst_share <= 1.06);
}

/// Members `m-0`, `m-1` and so on, without those whose weight is zero.
fn weighted(weights: &[u32]) -> Vec<(String, u32)> {
    equal("m", weights.len())
        .zip(weights)
        .filter(|&(_, &weight)| weight > 0)
        .map(|((name, _), &weight)| (name, weight))
        .collect()
}

proptest! {
    #![proptest_config(property::cases(24))]

    #[test]
    fn a_member_that_is_said_to_keep_its_keys_does(
        scheme in select(&Scheme::ALL[..]),
        // Each member's weight before and after. Most stay or go, since any other change moves
        // keys from everyone.
        weights in vec(select(&[(1, 1), (1, 1), (2, 2), (1, 0), (1, 0), (0, 1), (1, 2)][..]), 2..5),
    ) {
        let (before, after): (Vec<_>, Vec<_>) = weights.into_iter().unzip();
        let before = ring(Placement::of(scheme), weighted(&before));
        let after = ring(Placement::of(scheme), weighted(&after));
        let keeps_its_keys = |member: &&_| before.roster().keeps_its_keys(member, after.roster());
        let unaffected: Vec<_> = before.roster().identities().filter(keeps_its_keys).collect();
        prop_assume!(!unaffected.is_empty());

        for key in (0..2000).map(|index| format!("key:{index}").into_bytes()) {
            let owner = before.owner_identity(&key).unwrap();
            if unaffected.contains(&owner) {
                prop_assert_eq!(after.owner_identity(&key), Some(owner));
            }
        }
    }

    #[test]
    fn keys_move_only_to_or_from_the_member_that_changed(
        mut weights in vec(1..4u32, 2..30),
        changed in any::<Index>(),
        new_weight in 0..5u32,
    ) {
        let before = ring(Placement::default(), weighted(&weights));
        let changed = changed.index(weights.len());
        weights[changed] = new_weight;
        // The order in which members are listed must not matter.
        let after = ring(Placement::default(), weighted(&weights).into_iter().rev());
        let changed = format!("m-{changed}");

        for (old, new) in before.walk(b"").zip(after.walk(b"")).step_by(5) {
            let old = &before.roster().members[old].identity.name;
            let new = &after.roster().members[new].identity.name;
            if old != new {
                prop_assert!([old, new].contains(&&changed), "a key moved from {} to {}", old, new);
            }
        }
    }
}

#[test]
fn shares_follow_weights() {
    let shares = ring(Placement::default(), [("a".into(), 1), ("b".into(), 3)]).shares();
    assert!((shares[1] - 0.75).abs() < 0.01, "{shares:?}");
}

#[test]
fn a_hash_tag_keeps_keys_together() {
    let tagged = ring(
        Placement {
            hash_tag: "{}".parse().ok(),
            ..Placement::default()
        },
        equal("m", 30),
    );
    let plain = ring(Placement::default(), equal("m", 30));
    for (key, hashed) in [
        ("{u1}:a", "u1"),
        ("b{u1}{x}", "u1"),
        ("{}:a", "{}:a"),
        ("{u1", "{u1"),
        ("}u1{", "}u1{"),
    ] {
        assert_eq!(owner(&tagged, key), owner(&plain, hashed), "{key}");
    }

    let after = HashTag::After(4);
    let placement = Placement {
        hash_tag: Some(after),
        ..Placement::default()
    };
    assert_eq!(placement.hashed_part(b"app:u1"), b"u1");
    assert_eq!(placement.hashed_part(b"app:"), b"app:");
    // A release that knows only the other kind must fail to read this one.
    assert!(serde_json::from_value::<(char, char)>(serde_json::json!(after)).is_err());
}

#[test]
fn an_empty_ring_has_no_owner() {
    let ring = ring(Placement::default(), []);
    assert_eq!(ring.owner(b"a"), None);
    assert_eq!(ring.walk(b"a").count(), 0);
}

/// A failure here means that two releases would disagree on owners. Never regenerate the vectors.
#[test]
fn placement_matches_the_committed_vectors() {
    #[derive(Deserialize)]
    struct Vector {
        placement: Placement,
        members: Vec<(String, u32)>,
        digest: String,
        /// What the keys begin with, if not `key:`.
        prefix: Option<String>,
        /// For the keys `key:0`, `key:1` and so on, an index into `members`.
        owners: Vec<usize>,
    }
    let vectors = include_str!("vectors.jsonl")
        .lines()
        .map(|line| serde_json::from_str::<Vector>(line).unwrap());
    let mut checked = 0;
    let mut placements = Vec::new();
    for vector in vectors {
        let ring = ring(vector.placement, vector.members.clone());
        assert_eq!(format!("{:016x}", ring.roster().digest()), vector.digest);
        let prefix = vector.prefix.as_deref().unwrap_or("key:");
        for (index, &expected) in vector.owners.iter().enumerate() {
            assert_eq!(
                owner(&ring, &format!("{prefix}{index}")),
                vector.members[expected].0,
                "{}",
                vector.placement
            );
            checked += 1;
        }
        placements.push(vector.placement);
    }
    assert_eq!(checked, 42 * 200);
    for scheme in Scheme::ALL {
        assert!(
            placements.iter().any(|it| it.scheme == scheme),
            "{scheme:?}"
        );
    }
    for hash in Hash::ALL {
        assert!(placements.iter().any(|it| it.hash == hash), "{hash:?}");
    }
}

//! Works out the order and the weights of a client's list, from which member has each place's keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::fit::Candidate;
use super::sample::Sample;
use crate::membership::{Identity, Member};
use crate::ring::{Placement, Ring, Roster};

/// The list of `length` places that is most likely under `placement`.
pub fn likeliest_list(sample: &Sample, placement: Placement, length: usize) -> Candidate {
    let count = sample.members.len();
    let holders = holders_by_place(sample, placement, length);
    let mut unplaced = (0..count).filter(|&member| !holders.contains(&Some(member)));

    // A member has one run of places, as long as its weight.
    let mut order = Vec::new();
    let mut weights = vec![1; count];
    for &holder in &holders {
        match holder {
            Some(member) if order.last() == Some(&member) => weights[member] += 1,
            Some(member) if !order.contains(&member) => order.push(member),
            _ => order.extend(unplaced.next()),
        }
    }
    order.extend(unplaced);

    let mut names = vec![String::new(); count];
    for (position, &member) in order.iter().enumerate() {
        names[member] = format!("member-{position}");
    }
    Candidate {
        placement,
        names,
        weights,
    }
}

/// For each place, the member that has most of its sampled keys.
fn holders_by_place(sample: &Sample, placement: Placement, length: usize) -> Vec<Option<usize>> {
    // On this ring each place has a member of its own, whose index is the place.
    let places = (0..length).map(|place| Member {
        identity: Identity {
            name: format!("{place:08}"),
            address: ([0; 4], 0).into(),
        },
        weight: 1,
    });
    let ring = Ring::new(Arc::new(Roster::new(placement, places)));

    let mut counts = vec![BTreeMap::<usize, usize>::new(); length];
    for (holder, key) in sample.keys() {
        if let Some(place) = ring.owner(key) {
            *counts[place].entry(holder).or_default() += 1;
        }
    }

    let mut holders = Vec::new();
    for by_holder in counts {
        let most = by_holder.into_iter().max_by_key(|&(_, count)| count);
        holders.push(most.map(|(holder, _)| holder));
    }
    holders
}

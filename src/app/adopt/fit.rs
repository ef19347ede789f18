//! How well a placement explains where the sampled keys are.

use std::collections::HashMap;
use std::sync::Arc;

use super::sample::Sample;
use crate::membership::{Identity, Member};
use crate::ring::{Method, Placement, Ring, Roster};

/// A placement that is nearly right, such as one with a wrong weight, would misplace a few keys in
/// a hundred for good. So nearly all keys must be explained.
const MIN_SHARE: f64 = 0.99;
/// With this many of a member's keys elsewhere, and none on it, it is not in the client's list.
const MIN_STRAYS: usize = 5;

/// A placement, with a name and a weight for each member of the sample.
#[derive(Clone)]
pub struct Candidate {
    pub placement: Placement,
    pub names: Vec<String>,
    pub weights: Vec<u32>,
}

/// A candidate that has been tried.
#[derive(Clone)]
pub struct Fit {
    pub candidate: Candidate,
    /// The sampled keys that are on the member which the candidate gives them to.
    pub explained: usize,
    pub sampled: usize,
    /// For each member, the keys that it should have and that were found on another.
    strays: Vec<usize>,
}

impl Candidate {
    /// `None` if no ring can be built from it.
    pub fn ring(&self, sample: &Sample) -> Option<Ring> {
        let mut members = Vec::new();
        for (index, sampled) in sample.members.iter().enumerate() {
            members.push(Member {
                identity: Identity {
                    name: self.names[index].clone(),
                    address: sampled.member.identity.address,
                },
                weight: self.weights[index],
            });
        }
        let roster = Roster::new(self.placement, members);
        let has_unique_names = roster.members.len() == sample.members.len();
        let is_valid = has_unique_names && roster.check().is_ok();
        is_valid.then(|| Ring::new(Arc::new(roster)))
    }

    pub fn try_on(self, sample: &Sample) -> Fit {
        let mut fit = Fit {
            explained: 0,
            sampled: sample.len(),
            strays: vec![0; sample.members.len()],
            candidate: self,
        };
        let Some(ring) = fit.candidate.ring(sample) else {
            return fit;
        };

        let by_name: HashMap<_, _> = fit.candidate.names.iter().zip(0..).collect();
        let identities = ring.roster().identities();
        let in_sample: Vec<usize> = identities.map(|it| by_name[&it.name]).collect();
        for (holder, key) in sample.keys() {
            match ring.owner(key).map(|owner| in_sample[owner]) {
                Some(owner) if owner == holder => fit.explained += 1,
                Some(owner) => fit.strays[owner] += 1,
                None => {}
            }
        }
        fit
    }
}

impl Fit {
    pub fn share(&self) -> f64 {
        if self.sampled == 0 {
            return 1.0;
        }
        self.explained as f64 / self.sampled as f64
    }

    pub fn is_perfect(&self) -> bool {
        self.explained == self.sampled
    }

    /// Why a proxy should not be run with this placement, if there is a reason.
    pub fn doubt(&self, sample: &Sample) -> Option<String> {
        let mut empty = Vec::new();
        for (sampled, &strays) in sample.members.iter().zip(&self.strays) {
            if !sampled.keys.is_empty() {
                continue;
            }
            let member = &sampled.member.identity;
            if strays >= MIN_STRAYS {
                return Some(format!(
                    "{member} has no keys. Leave it out if the clients do not use it"
                ));
            }
            empty.push(member);
        }

        if self.share() < MIN_SHARE {
            return Some(String::from(
                "Give every server, spelled as the clients spell it, and with its name and weight \
                 if it has those in twemproxy. Clients that place keys in different ways, or that \
                 reach several servers through one address, have no common placement",
            ));
        }
        let is_list = self.candidate.placement.scheme.method() == Method::List;
        if is_list && let [first, second, ..] = empty[..] {
            return Some(format!(
                "{first} and {second} have no keys, so their order is unknown. Let them fill"
            ));
        }
        None
    }
}

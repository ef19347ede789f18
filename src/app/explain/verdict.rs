//! Says in sentences what a read of a key gets, and why.

use std::collections::BTreeSet;

use crate::admin::PoolReport;
use crate::admin::explain::{Explanation, HeldItem, Holder, Role};
use crate::admin::problems::ProblemKind;
use crate::app::figures;
use crate::app::overview::Overview;
use crate::clock;

pub struct Verdict {
    /// A read through this proxy would find the key.
    pub is_found: bool,
    pub sentences: Vec<String>,
}

pub fn name_of(holder: &Holder) -> String {
    match &holder.zone {
        Some(zone) => format!("{zone}/{}", holder.member),
        None => holder.member.clone(),
    }
}

fn value_of(holder: &Holder) -> Option<&HeldItem> {
    holder.item.as_ref().filter(|item| !item.placeholder)
}

/// What is known of one key, whose pool has members.
struct Evidence<'a> {
    explanation: &'a Explanation,
    overview: &'a Overview,
    /// The replicas of the key's cache, or its only pool.
    pools: Vec<&'a PoolReport>,
    /// The key's owners that this proxy reads.
    readable: Vec<&'a Holder>,
}

pub fn judge(explanation: &Explanation, overview: &Overview) -> Verdict {
    let pools = overview.report.pools().iter();
    let pools: Vec<_> = pools
        .filter(|it| Some(&it.pool) == explanation.pool.as_ref())
        .collect();
    if let Some(obstacle) = obstacle(explanation, &pools) {
        return Verdict {
            is_found: false,
            sentences: vec![format!("Every request for this key fails: {obstacle}.")],
        };
    }

    let is_readable = |it: &&Holder| it.role == Role::Owner && it.up && it.trusted;
    let evidence = Evidence {
        explanation,
        overview,
        pools,
        readable: explanation.holders.iter().filter(is_readable).collect(),
    };
    let has_near_copy = explanation.near_cache.iter().flatten().next().is_some();
    let is_found = has_near_copy || evidence.readable.iter().any(|it| value_of(it).is_some());

    let mut sentences = evidence.presence();
    sentences.extend(evidence.unreadable_owners());
    sentences.extend(evidence.strays());
    if is_found {
        sentences.extend(evidence.staleness());
    } else {
        sentences.extend(evidence.likely_losses());
    }
    Verdict {
        is_found,
        sentences,
    }
}

/// What keeps a request for the key from being routed at all.
fn obstacle(explanation: &Explanation, pools: &[&PoolReport]) -> Option<&'static str> {
    if explanation.pool.is_none() {
        Some("no pool has its prefix, and there is no default pool")
    } else if pools.iter().any(|pool| pool.outdated.is_some()) {
        Some("this proxy's settings are outdated")
    } else if explanation.holders.is_empty() {
        Some("its ring has no members")
    } else {
        None
    }
}

impl Evidence<'_> {
    fn presence(&self) -> Vec<String> {
        let mut having = Vec::new();
        let mut lacking = Vec::new();
        for holder in self.readable.iter().filter(|it| it.error.is_none()) {
            match value_of(holder) {
                Some(_) => having.push(name_of(holder)),
                None => lacking.push(name_of(holder)),
            }
        }

        let mut sentences = Vec::new();
        if !having.is_empty() {
            sentences.push(format!("The key is on {}.", having.join(" and ")));
        }
        if !lacking.is_empty() {
            sentences.push(format!("The key is missing on {}.", lacking.join(" and ")));
        }
        sentences
    }

    fn unreadable_owners(&self) -> Vec<String> {
        let mut sentences = Vec::new();
        for holder in self
            .explanation
            .holders
            .iter()
            .filter(|it| it.role == Role::Owner)
        {
            let name = name_of(holder);
            if !holder.up {
                sentences.push(format!("Its owner {name} is down, so reads there miss."));
            } else if !holder.trusted {
                sentences.push(format!("{name} may have missed writes, so it is not read."));
            } else if let Some(error) = &holder.error {
                sentences.push(format!("Its owner {name} could not be asked: {error}."));
            }
            let mut members = self.pools.iter().flat_map(|pool| &pool.members);
            if members.any(|it| it.several_servers && it.member.identity.address == holder.address)
            {
                sentences.push(format!(
                    "The address of {name} leads to several memcached, so each connection may find \
                     another value, or none."
                ));
            }
        }
        sentences
    }

    /// The members that have the key, or are to get it, and do not own it.
    fn strays(&self) -> Vec<String> {
        let mut sentences = Vec::new();
        for holder in &self.explanation.holders {
            let name = name_of(holder);
            match holder.role {
                Role::Owner => {}
                Role::NextOwner => sentences.push(format!("A handoff is moving it to {name}.")),
                Role::Other if self.has_keepers() => sentences.push(format!(
                    "{name} has it too, and does not own it. Unless a handoff has just ended, some \
                     client writes to the members directly, or with other settings."
                )),
                Role::Other => sentences.push(format!(
                    "{name} has it too, and does not own it: the ring has changed without keepers, \
                     or the writer has other members or another placement."
                )),
            }
        }
        sentences
    }

    fn has_keepers(&self) -> bool {
        self.pools.iter().all(|pool| pool.keepers)
    }

    /// The ways in which a read could return an old value.
    fn staleness(&self) -> Vec<String> {
        let values = self.readable.iter().filter_map(|holder| value_of(holder));
        let digests: BTreeSet<_> = values.filter_map(|item| item.digest.as_ref()).collect();

        let mut sentences = Vec::new();
        if digests.len() > 1 {
            sentences.push(
                "The zones have different values. If that lasts, and the key is not being written, \
                 a write has failed halfway or has reached one zone alone: delete the key."
                    .into(),
            );
        }
        for copy in self.explanation.near_cache.iter().flatten() {
            let comparison = if digests.contains(&copy.digest) {
                "which is the owner's"
            } else {
                "which is stale, since the owner no longer has it"
            };
            sentences.push(format!(
                "The near cache answers for another {} with a value that it read {} ago, \
                 {comparison}.",
                figures::latency(Some(copy.expires_in_ms)),
                figures::latency(Some(copy.age_ms)),
            ));
        }
        if self.explanation.spread {
            let sentence = "It is hot, so --bounded-load has reads use copies up to 2 s old.";
            sentences.push(sentence.into());
        }
        if !self.has_keepers() {
            let sentence = "The cache has no keepers, so a change of the ring can bring back an \
                            old value.";
            sentences.push(sentence.into());
        }
        if sentences.is_empty() && self.explanation.near_cache.is_none() {
            let sentence = "Reads through this proxy get the last value that was written. If that \
                            is out of date, the application has not replaced or deleted it.";
            sentences.push(sentence.into());
        }
        sentences
    }

    /// memcached keeps no trace of a key that has gone, so these are only the likely causes.
    fn likely_losses(&self) -> Vec<String> {
        let mut sentences = Vec::new();
        let asked = self.readable.iter().filter(|it| it.error.is_none());
        for holder in asked.clone() {
            let figures = self.overview.figures.get(&holder.address);
            let name = name_of(holder);
            match figures.map(|it| (it.evicted_age_seconds, it.evictions)) {
                Some((Some(age), _)) => sentences.push(format!(
                    "{name} is full, and evicts items after {} without use.",
                    figures::seconds(age)
                )),
                Some((None, 0)) => sentences.push(format!("{name} has never evicted an item.")),
                Some((None, count)) => sentences.push(format!("{name} has evicted {count} items.")),
                None => {}
            }
        }
        if asked.count() == 0 {
            return sentences;
        }

        for problem in &self.overview.problems {
            if let Some(ProblemKind::Flushed | ProblemKind::KeysLost) = problem.known_kind()
                && let Some(since) = problem.since
            {
                let ago = figures::seconds(clock::unix().as_secs().saturating_sub(since));
                sentences.push(format!("{ago} ago, {}.", problem.summary));
            }
        }
        sentences.push("Otherwise it has expired, was deleted, or was never stored.".into());
        sentences
    }
}

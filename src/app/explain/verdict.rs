//! Says in sentences what a read of a key gets, and why.

use std::collections::BTreeSet;

use crate::admin::PoolReport;
use crate::admin::explain::{Explanation, HeldItem, Holder, Role};
use crate::admin::problems::ProblemKind;
use crate::app::figures;
use crate::app::overview::Overview;
use crate::engine::traffic::ErrorReason;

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
    } else if pools.iter().all(|pool| pool.awaits_keepers) {
        Some("no keeper is running to tell this proxy the ring")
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
                Role::Other => sentences.extend(self.describe_stray(holder)),
            }
        }
        sentences
    }

    fn describe_stray(&self, stray: &Holder) -> [String; 2] {
        let owners = self.owners_checksums();
        let checksum = stray.item.as_ref().and_then(|item| item.checksum.as_ref());
        let differs = !owners.is_empty() && checksum.is_some_and(|it| !owners.contains(it));
        let what = if differs {
            "another value for it"
        } else {
            "it"
        };
        let cause = if self.has_keepers() {
            "Unless a handoff has just ended, some client writes to the members directly."
        } else {
            "Either a writer has other members or another placement than this proxy, or the ring \
             has changed. Compare the ring in their `memring status`, and see \
             docs/runbooks.md#proxies-disagree."
        };
        let finding = format!("{} has {what}, and does not own it.", name_of(stray));
        [finding, cause.into()]
    }

    fn owners_checksums(&self) -> BTreeSet<&String> {
        let values = self.readable.iter().filter_map(|holder| value_of(holder));
        values.filter_map(|item| item.checksum.as_ref()).collect()
    }

    fn has_strays(&self) -> bool {
        let mut holders = self.explanation.holders.iter();
        holders.any(|holder| holder.role == Role::Other)
    }

    fn has_keepers(&self) -> bool {
        self.pools.iter().all(|pool| pool.keepers)
    }

    /// The ways in which a read could return an old value.
    fn staleness(&self) -> Vec<String> {
        let checksums = self.owners_checksums();
        let mut sentences = Vec::new();
        if checksums.len() > 1 {
            sentences.push(
                "The zones have different values. If that lasts, and the key is not being written, \
                 a write has failed halfway or has reached one zone alone: delete the key."
                    .into(),
            );
        }
        for copy in self.explanation.near_cache.iter().flatten() {
            let is_uncompared = |it: &&Holder| {
                it.error.is_some() || value_of(it).is_some_and(|item| item.checksum.is_none())
            };
            let comparison = if checksums.contains(&copy.checksum) {
                "which is the owner's"
            } else if self.readable.is_empty() || self.readable.iter().any(is_uncompared) {
                "which could not be compared with the owner's"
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
        if self.has_strays() {
            return sentences;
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
            if problem.pool.is_some() && problem.pool != self.explanation.pool {
                continue;
            }
            let refuses_stores = [ErrorReason::TooLarge, ErrorReason::OutOfMemory]
                .iter()
                .any(|reason| reason.name() == problem.subject);
            match problem.known_kind() {
                Some(ProblemKind::Flushed | ProblemKind::KeysLost) => {
                    sentences.push(format!("Note that {}.", problem.summary));
                }
                Some(ProblemKind::RequestsFailing) if refuses_stores => sentences.push(format!(
                    "Writes are being refused with {}. `memring watch --errors` shows whether \
                     this key's are among them.",
                    problem.subject
                )),
                _ => {}
            }
        }
        sentences.push("Otherwise it has expired, was deleted, or was never stored.".into());
        sentences
    }
}

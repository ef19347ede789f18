//! Whether the placement that explains the recent keys is that of the whole cache.
//!
//! A busy application can have all the recent keys. Those of a quiet one, with a hash tag or with
//! another client, show only among the other keys in use. So do keys that were left behind, but no
//! placement on the present members explains those.

use super::fit::Fit;
use super::sample::Sample;
use super::search;
use crate::ring::Method;

/// So many keys are not explained by a second placement by chance.
const MIN_OTHER_KEYS: usize = 30;
const MIN_OTHER_SHARE: f64 = 0.95;

pub struct Verdict {
    pub fit: Fit,
    /// Why a proxy should not be run with that placement, if there is a reason.
    pub doubt: Option<String>,
    /// What the user should know before doing so.
    pub warning: Option<String>,
}

impl Verdict {
    pub fn of(sample: &Sample) -> Self {
        let in_use = sample.of_keys_in_use(|_, _| true);
        let fit = search::best_fit(sample);
        let fit = search::with_best_tag(fit, sample, &in_use);

        let unexplained = unexplained(&fit, sample);
        let doubt = fit.doubt(sample);
        let doubt = doubt.or_else(|| second_placement(&fit, &unexplained));
        let is_complete = fit.is_perfect() && unexplained.len() == 0;
        let warning = format!(
            "{} of {} keys that were used in the last hour are not where these settings look. \
             That is harmless if an earlier list of servers or a fail-over has left them. If the \
             clients have weights, give those",
            unexplained.len(),
            in_use.len()
        );
        Self {
            fit,
            doubt,
            warning: (!is_complete).then_some(warning),
        }
    }
}

/// The keys in use that are on another member than `fit` says.
fn unexplained(fit: &Fit, sample: &Sample) -> Sample {
    let ring = fit.candidate.ring(sample);
    sample.of_keys_in_use(|holder, key| {
        let owner = ring.as_ref().and_then(|ring| ring.owner_identity(key));
        owner.is_none_or(|owner| owner.name != fit.candidate.names[holder])
    })
}

fn second_placement(first: &Fit, unexplained: &Sample) -> Option<String> {
    let holders = unexplained.members.iter().filter(|it| !it.keys.is_empty());
    if unexplained.len() < MIN_OTHER_KEYS || holders.count() < 2 {
        return None;
    }
    let second = search::best_fit(unexplained);
    let placement = second.candidate.placement;
    // A list of two in the other order explains whatever the first order does not.
    let is_mirror = unexplained.members.len() == 2
        && placement.scheme.method() == Method::List
        && first.candidate.placement.scheme.method() == Method::List;
    if is_mirror || second.share() < MIN_OTHER_SHARE {
        return None;
    }
    Some(format!(
        "Another client has placed {} of the sampled keys as {} does, and has used them in the \
         last hour. Give each client's keys a pool of their own, or wait until it has stopped",
        second.explained,
        placement.scheme.description()
    ))
}

//! Tries placements on a sample, the likeliest first.
//!
//! Several placements can give the same owners. The first that is tried is then reported.

use super::fit::{Candidate, Fit};
use super::naming::namings;
use super::ordering::likeliest_list;
use super::sample::Sample;
use crate::ring::{Hash, HashTag, Method, Placement, Scheme};

/// The schemes in the order in which they are tried. Clients come before the proxy that can be set
/// to do the same.
const SCHEMES: [Scheme; 15] = [
    Scheme::Memring,
    Scheme::Pymemcache,
    Scheme::LibmemcachedModula,
    Scheme::LibmemcachedConsistent,
    Scheme::Libmemcached,
    Scheme::Dalli,
    Scheme::PythonMemcached,
    Scheme::Gomemcache,
    Scheme::Spymemcached,
    Scheme::SpymemcachedKetama,
    Scheme::Jump,
    Scheme::Mcrouter,
    Scheme::Twemproxy,
    Scheme::Modulo,
    Scheme::PymemcacheBytes,
];
/// The schemes whose programs let the user choose among [`CHOSEN_HASHES`].
const SCHEMES_WITH_CHOICE: [Scheme; 3] = [
    Scheme::Twemproxy,
    Scheme::Modulo,
    Scheme::LibmemcachedConsistent,
];
const CHOSEN_HASHES: [Hash; 12] = [
    Hash::Md5,
    Hash::Murmur,
    Hash::Fnv1a64,
    Hash::Fnv164,
    Hash::Fnv1a32,
    Hash::Fnv132,
    Hash::Crc32a,
    Hash::Crc32,
    Hash::Crc16,
    Hash::OneAtATime,
    Hash::Hsieh,
    Hash::Jenkins,
];
const USUAL_TAGS: [&str; 6] = ["{}", "[]", "()", "<>", "::", "$$"];
const MAX_PREFIXES: usize = 64;
/// A tag that explains no more further keys than this may do so by chance.
const MIN_TAGGED_KEYS: usize = 2;
/// A list with unknown weights is tried with up to this many places more than it has members.
const MAX_EXTRA_PLACES: usize = 24;
/// A fit with this share has the right scheme and names, whatever it still lacks.
const PROMISING_SHARE: f64 = 0.9;

/// The placement that explains most of the sample.
pub fn best_fit(sample: &Sample) -> Fit {
    let mut search = Search::new(sample);
    for placement in placements() {
        search.try_placement(placement);
    }

    for tag in tags(sample) {
        let mut placements = placements();
        if search.best.share() >= PROMISING_SHARE {
            placements = vec![search.best.candidate.placement];
        }
        for mut placement in placements {
            if may_have(placement.scheme, tag) {
                placement.hash_tag = Some(tag);
                search.try_placement(placement);
            }
        }
    }

    search.try_weights_in_lists();
    search.try_weights_on_circle();
    search.best
}

/// `fit` with the hash tag that explains most of the keys `in_use`, unless that does worse on the
/// `sample`.
pub fn with_best_tag(fit: Fit, sample: &Sample, in_use: &Sample) -> Fit {
    let mut most = fit.candidate.clone().try_on(in_use).explained + MIN_TAGGED_KEYS;
    let mut best = fit;
    for tag in tags(in_use) {
        let mut candidate = best.candidate.clone();
        if !may_have(candidate.placement.scheme, tag) {
            continue;
        }
        candidate.placement.hash_tag = Some(tag);
        let explained = candidate.clone().try_on(in_use).explained;
        let tagged = candidate.try_on(sample);
        if explained > most && tagged.explained >= best.explained {
            most = explained;
            best = tagged;
        }
    }
    best
}

/// Every scheme with its own hash, and then those with a choice with the other hashes.
fn placements() -> Vec<Placement> {
    let mut placements = SCHEMES.map(Placement::of).to_vec();
    for scheme in SCHEMES_WITH_CHOICE {
        let usual = Placement::of(scheme);
        for hash in CHOSEN_HASHES {
            if hash != usual.hash {
                placements.push(Placement { hash, ..usual });
            }
        }
    }
    placements
}

/// Whether the programs of `scheme` have such a tag.
fn may_have(scheme: Scheme, tag: HashTag) -> bool {
    match scheme {
        Scheme::Memring | Scheme::Twemproxy | Scheme::Modulo => matches!(tag, HashTag::Between(..)),
        Scheme::LibmemcachedConsistent | Scheme::Pymemcache | Scheme::PymemcacheBytes => {
            matches!(tag, HashTag::After(_))
        }
        // These four have the same owners as twemproxy with one of its hashes.
        Scheme::Libmemcached | Scheme::LibmemcachedModula => true,
        Scheme::PythonMemcached | Scheme::Gomemcache => matches!(tag, HashTag::Between(..)),
        _ => false,
    }
}

/// The tags that occur in the sample, and the prefixes that nearly all its keys have.
fn tags(sample: &Sample) -> Vec<HashTag> {
    let mut keys: Vec<_> = sample.keys().map(|(_, key)| key).collect();
    let mut tags = Vec::new();
    for tag in USUAL_TAGS {
        let is_used = keys.iter().any(|key| key.contains(&tag.as_bytes()[0]));
        if is_used {
            tags.extend(tag.parse::<HashTag>());
        }
    }

    keys.sort_unstable();
    let margin = keys.len() / 100;
    let [first, .., last] = keys[margin..keys.len() - margin] else {
        return tags;
    };
    let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
    // A prefix most likely ends with punctuation.
    let mut lengths: Vec<_> = (1..=shared).collect();
    lengths.sort_by_key(|&length| first[length - 1].is_ascii_alphanumeric());
    for length in lengths.into_iter().take(MAX_PREFIXES) {
        tags.extend(u8::try_from(length).map(HashTag::After));
    }
    tags
}

struct Search<'a> {
    sample: &'a Sample,
    /// The names and weights that the source has given.
    given: Candidate,
    best: Fit,
    /// The best fit among the schemes that share a circle out by weight.
    best_on_circle: Option<Fit>,
}

impl<'a> Search<'a> {
    fn new(sample: &'a Sample) -> Self {
        let members = || sample.members.iter().map(|sampled| &sampled.member);
        let given = Candidate {
            placement: Placement::default(),
            names: members().map(|it| it.identity.name.clone()).collect(),
            weights: members().map(|it| it.weight).collect(),
        };
        Self {
            sample,
            best: given.clone().try_on(sample),
            best_on_circle: None,
            given,
        }
    }

    fn try_placement(&mut self, placement: Placement) {
        if self.best.is_perfect() {
            return;
        }
        let given = Candidate {
            placement,
            ..self.given.clone()
        };

        if placement.scheme.method() == Method::List {
            // The given names are kept if they are in the right order.
            let length = given.ring(self.sample).map(|it| it.roster().total_weight());
            self.consider(given);
            if let Some(length @ ..=10_000) = length {
                self.consider(likeliest_list(self.sample, placement, length as usize));
            }
            return;
        }
        for names in namings(self.sample, placement.scheme) {
            self.consider(Candidate {
                names,
                ..given.clone()
            });
        }
    }

    fn consider(&mut self, candidate: Candidate) {
        let fit = candidate.try_on(self.sample);
        let goes_by_weight = matches!(
            fit.candidate.placement.scheme,
            Scheme::Twemproxy | Scheme::Libmemcached | Scheme::Dalli
        );
        let to_beat = self.best_on_circle.as_ref().map_or(0, |it| it.explained);
        if goes_by_weight && fit.explained > to_beat {
            self.best_on_circle = Some(fit.clone());
        }
        if fit.explained > self.best.explained {
            self.best = fit;
        }
    }

    fn try_weights_in_lists(&mut self) {
        let count = self.sample.members.len();
        for placement in placements() {
            let has_weights = matches!(
                placement.scheme,
                Scheme::Modulo | Scheme::PythonMemcached | Scheme::Gomemcache
            );
            if !has_weights || self.best.share() >= PROMISING_SHARE {
                continue;
            }
            for length in count + 1..=count + MAX_EXTRA_PLACES {
                self.consider(likeliest_list(self.sample, placement, length));
            }
        }
    }

    /// A wrong weight misplaces only some keys on a circle, so small steps lead to the right ones.
    fn try_weights_on_circle(&mut self) {
        let Some(start) = self.best_on_circle.take() else {
            return;
        };
        // Wrong names explain about one key for each member, and steps would lead nowhere.
        let chance = 1.0 / self.sample.members.len() as f64;
        if start.share() < chance + 0.1 {
            return;
        }

        for weight in 1..=3 {
            if self.best.is_perfect() {
                return;
            }
            let mut candidate = start.candidate.clone();
            candidate.weights.fill(weight);
            let mut fit = candidate.try_on(self.sample);
            while let Some(better) = self.step_weights(&fit) {
                fit = better;
            }
            self.consider(fit.candidate);
        }
    }

    /// Changes each weight by one where that explains more keys. Returns `None` if it nowhere does.
    fn step_weights(&self, start: &Fit) -> Option<Fit> {
        let mut best = start.clone();
        for member in 0..self.sample.members.len() {
            let weight = best.candidate.weights[member];
            for other in [weight + 1, weight - 1] {
                let mut candidate = best.candidate.clone();
                candidate.weights[member] = other;
                let fit = candidate.try_on(self.sample);
                if fit.explained > best.explained {
                    best = fit;
                }
            }
        }
        (best.explained > start.explained).then_some(best)
    }
}

//! How many replicas it takes to decide something. Any two quorums of witnesses have one in common.

use super::rule::ReplicaRule;

pub const MAX_REPLICAS: usize = 5;

/// Replicas are named by their place in the configured list.
#[derive(Clone, Debug)]
pub struct Quorum {
    is_standby: Vec<bool>,
}

impl Quorum {
    pub fn new(is_standby: Vec<bool>) -> Self {
        Self { is_standby }
    }

    pub fn replicas(&self) -> std::ops::Range<usize> {
        0..self.is_standby.len()
    }

    /// A standby is written to and is a witness, but some proxies may not know of it yet.
    pub fn is_standby(&self, replica: usize) -> bool {
        self.is_standby[replica]
    }

    /// The replicas that every proxy knows of, and so writes to.
    pub fn active(&self) -> impl Iterator<Item = usize> {
        self.replicas().filter(|&replica| !self.is_standby[replica])
    }

    /// Whether the replicas can go by a list of marks. Two have no majority of members after the
    /// loss of either, and while there is a standby, threads differ in who the witnesses are.
    pub fn allows_list(&self) -> bool {
        self.is_standby.len() > 2 && !self.is_standby.contains(&true)
    }

    /// The witness that every quorum must have, if there are fewer than three active replicas. Two
    /// have no majority, so the first decides, and the second once the first `is_gone`.
    pub(super) fn deciding_witness(&self, is_gone: impl Fn(usize) -> bool) -> Option<usize> {
        let mut active = self.active();
        match (active.next(), active.next(), active.next()) {
            (Some(first), Some(second), None) if is_gone(first) => Some(second),
            (first, _, None) => first,
            _ => None,
        }
    }

    /// Whether the witnesses that `agree` are enough. Standbys count, so the majority does not
    /// change as they join.
    pub(super) fn is_met(&self, deciding: Option<usize>, agrees: impl Fn(usize) -> bool) -> bool {
        let all = self.replicas().len();
        let agreeing = self.replicas().filter(|&witness| agrees(witness)).count();
        if !ReplicaRule::Majority.holds() {
            return agreeing > 0;
        }
        let has_majority = all <= 2 || 2 * agreeing > all;
        has_majority && deciding.is_none_or(agrees)
    }

    /// How many active replicas a write must reach, besides marking the others.
    pub fn for_write(&self) -> usize {
        self.active().count().div_ceil(2)
    }

    /// Whether a write has reached enough replicas. Other processes may already count the standbys
    /// as active, so it must also have reached half of all.
    pub fn is_enough_for_write(&self, is_reached: impl Fn(&usize) -> bool) -> bool {
        let all = self.replicas().len();
        self.active().filter(&is_reached).count() >= self.for_write()
            && self.replicas().filter(&is_reached).count() >= all.div_ceil(2)
    }

    /// A value that this many active replicas have is fresh, because each write has reached one of
    /// them.
    pub fn for_read(&self) -> usize {
        self.active().count() + 1 - self.for_write()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a zone, and a capital one is a standby.
    fn quorums(zones: &str) -> Vec<String> {
        let quorum = Quorum::new(zones.chars().map(char::is_uppercase).collect());
        let deciding = quorum.deciding_witness(|_| false);
        let mut quorums = Vec::new();
        for subset in 0..1u32 << zones.len() {
            let has = |witness: usize| subset >> witness & 1 == 1;
            if quorum.is_met(deciding, has) {
                let letters = zones.char_indices().filter(|&(witness, _)| has(witness));
                quorums.push(letters.map(|(_, zone)| zone.to_ascii_lowercase()).collect());
            }
        }
        quorums
    }

    #[test]
    fn proxies_that_are_one_step_apart_in_a_change_of_zones_share_a_witness() {
        let changes: [&[&str]; 5] = [
            &[
                "a", "aB", "ab", "abC", "abc", "abcD", "abcd", "abcdE", "abcde",
            ],
            &["a", "aBC", "abc"],
            &["abc", "Abc", "bc"],
            &["abc", "aBc", "ac"],
            &["abcd", "Abcd", "bcd"],
        ];
        for step in changes.iter().flat_map(|change| change.windows(2)) {
            let all = [quorums(step[0]), quorums(step[1])].concat();
            for one in &all {
                for other in &all {
                    let is_shared = one.chars().any(|zone| other.contains(zone));
                    assert!(is_shared, "{one} and {other} in {step:?}");
                }
            }
        }
    }
}

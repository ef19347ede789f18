//! Finds the keys that were written while the journal had a gap, from memcached's own evidence.
//!
//! Every write shows in a key dump. A store or an increment gives the item a new cas, a touch gives
//! it a new expiry time, and a delete or a flush takes it away.

use std::collections::HashMap;

use super::rule::Rule;

/// When an item expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    /// The time that a key dump gives, in seconds since 1970.
    At(u64),
    /// The item expires, but was only read. A read gives the seconds that are left, which cannot be
    /// compared with a dump's time.
    Unknown,
}

/// What an item looked like when it was listed or copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub cas: u64,
    pub expiry: Expiry,
}

/// Compares what the keeper has listed or copied with a new dump. The caller gives it the known
/// versions first, oldest first, and then those of the dump.
#[derive(Debug, Default)]
pub struct Comparison {
    known: HashMap<Box<[u8]>, Version>,
}

impl Comparison {
    pub fn handle_known(&mut self, key: &[u8], version: Version) {
        let Some(earlier) = self.known.get_mut(key) else {
            self.known.insert(key.into(), version);
            return;
        };
        // A copy of the very item that a dump has listed must not replace the dump's exact time.
        let says_less = version.cas == earlier.cas
            && version.expiry == Expiry::Unknown
            && matches!(earlier.expiry, Expiry::At(_));
        if !says_less {
            *earlier = version;
        }
    }

    /// Whether the key of a new dump must be copied, because it is new or has changed.
    pub fn has_changed(&mut self, key: &[u8], version: Version) -> bool {
        self.known.remove(key) != Some(version) && Rule::Mend.holds()
    }

    /// The known keys that the new dump did not have. Their copies must go too.
    pub fn into_gone(self) -> impl Iterator<Item = Box<[u8]>> {
        self.known.into_keys()
    }
}

#[cfg(test)]
mod tests {
    use super::Expiry::{At, Never, Unknown};
    use super::*;

    fn has_changed(known: &[(u64, Expiry)], (cas, expiry): (u64, Expiry)) -> bool {
        let mut comparison = Comparison::default();
        for &(cas, expiry) in known {
            comparison.handle_known(b"key", Version { cas, expiry });
        }
        comparison.has_changed(b"key", Version { cas, expiry })
    }

    #[test]
    fn only_an_item_that_is_certainly_the_same_is_not_copied_again() {
        assert!(!has_changed(&[(1, Never), (2, Never)], (2, Never)));
        assert!(!has_changed(&[(1, At(9)), (1, Unknown)], (1, At(9))));

        assert!(has_changed(&[], (1, Never)), "it is new");
        assert!(has_changed(&[(1, Never)], (2, Never)), "it was stored");
        assert!(
            has_changed(&[(1, At(9)), (1, Unknown)], (1, At(5))),
            "it was touched"
        );
        assert!(
            has_changed(&[(1, Never), (1, Unknown)], (1, Never)),
            "it was touched, copied, and touched back"
        );
        assert!(
            has_changed(&[(1, At(9)), (2, Unknown)], (2, At(9))),
            "its copy's expiry time is not known"
        );
    }
}

//! Finds the longest of a set of prefixes that a key starts with.

#[derive(Debug)]
struct Entry<T> {
    prefix: Box<[u8]>,
    value: T,
    /// The index of the longest other prefix that this one starts with.
    shorter: Option<usize>,
}

#[derive(Debug)]
pub struct Prefixes<T> {
    /// Sorted, and without the empty prefix.
    entries: Vec<Entry<T>>,
    /// The value of the empty prefix.
    fallback: Option<T>,
}

impl<T: Copy> Prefixes<T> {
    /// Takes each pool's prefixes. The default pool has none, and gets the keys that match no other's.
    pub fn of_pools<'a>(pools: impl IntoIterator<Item = (&'a [String], T)>) -> Self {
        Self::new(pools.into_iter().flat_map(|(prefixes, pool)| {
            let fallback = prefixes.is_empty().then_some(&b""[..]);
            prefixes
                .iter()
                .map(String::as_bytes)
                .chain(fallback)
                .map(move |prefix| (prefix, pool))
        }))
    }

    fn new<'a>(prefixes: impl IntoIterator<Item = (&'a [u8], T)>) -> Self {
        let mut sorted = Vec::from_iter(prefixes);
        let mut table = Self {
            entries: Vec::new(),
            fallback: None,
        };
        sorted.sort_by_key(|&(prefix, _)| prefix);
        for (prefix, value) in sorted {
            if prefix.is_empty() {
                table.fallback = Some(value);
            } else {
                table.entries.push(Entry {
                    prefix: prefix.into(),
                    value,
                    shorter: table.longest(prefix),
                });
            }
        }
        table
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<T> {
        if self.entries.is_empty() {
            return self.fallback;
        }
        self.longest(key)
            .map(|index| self.entries[index].value)
            .or(self.fallback)
    }

    /// Every prefix of `key` is also a prefix of the last entry that does not sort after `key`.
    fn longest(&self, key: &[u8]) -> Option<usize> {
        let last = self
            .entries
            .partition_point(|entry| *entry.prefix <= *key)
            .checked_sub(1);
        std::iter::successors(last, |&index| self.entries[index].shorter)
            .find(|&index| key.starts_with(&self.entries[index].prefix))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;
    use crate::property;

    proptest! {
        #![proptest_config(property::cases(256))]

        #[test]
        fn the_longest_prefix_wins(prefixes in btree_set(vec(0..3u8, 0..4), 0..12), key in vec(0..3u8, 0..6)) {
            let table = Prefixes::new(prefixes.iter().map(|prefix| (&prefix[..], prefix)));
            let longest = prefixes.iter().filter(|prefix| key.starts_with(prefix)).max_by_key(|prefix| prefix.len());
            prop_assert_eq!(table.find(&key), longest);
        }
    }
}

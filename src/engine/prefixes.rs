//! Finds the longest of a set of prefixes that a key starts with.

#[derive(Debug)]
struct Prefix<T> {
    prefix: Box<[u8]>,
    value: T,
    /// The index of the longest other prefix that this one starts with.
    shorter: Option<usize>,
}

#[derive(Debug)]
pub struct Prefixes<T> {
    /// Sorted, and without the empty prefix.
    entries: Vec<Prefix<T>>,
    /// The value of the empty prefix.
    fallback: Option<T>,
}

impl<T: Copy> Prefixes<T> {
    /// Takes each pool's prefixes. The default pool has none, and gets the keys that match no
    /// other's.
    pub fn of_pools<'a>(pools: impl IntoIterator<Item = (&'a [String], T)>) -> Self {
        let mut all = Vec::new();
        for (prefixes, pool) in pools {
            if prefixes.is_empty() {
                all.push((&b""[..], pool));
            }
            for prefix in prefixes {
                all.push((prefix.as_bytes(), pool));
            }
        }
        Self::new(all)
    }

    fn new<'a>(prefixes: impl IntoIterator<Item = (&'a [u8], T)>) -> Self {
        let mut sorted: Vec<_> = prefixes.into_iter().collect();
        let mut table = Self {
            entries: Vec::new(),
            fallback: None,
        };
        sorted.sort_by_key(|&(prefix, _)| prefix);
        for (prefix, value) in sorted {
            if prefix.is_empty() {
                table.fallback = Some(value);
            } else {
                table.entries.push(Prefix {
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
        let after_last = self.entries.partition_point(|entry| *entry.prefix <= *key);
        let mut index = after_last.checked_sub(1)?;
        while !key.starts_with(&self.entries[index].prefix) {
            index = self.entries[index].shorter?;
        }
        Some(index)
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
        fn the_longest_prefix_wins(
            prefixes in btree_set(vec(0..3u8, 0..4), 0..12),
            key in vec(0..3u8, 0..6),
        ) {
            let table = Prefixes::new(prefixes.iter().map(|prefix| (&prefix[..], prefix)));
            let matching = prefixes.iter().filter(|prefix| key.starts_with(prefix));
            let longest = matching.max_by_key(|prefix| prefix.len());
            prop_assert_eq!(table.find(&key), longest);
        }
    }
}

//! The zones of a replicated cache, as its records name them. A proxy whose own settings are out of
//! date finds out from these.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ZoneList {
    /// The zones that are read.
    pub active: Box<[String]>,
    pub standby: Box<[String]>,
}

impl ZoneList {
    /// Takes each zone with whether it is a standby. `None` for a cache without replicas.
    pub fn new<'a>(zones: impl Iterator<Item = (&'a str, bool)>) -> Option<Self> {
        let mut active = Vec::new();
        let mut standby = Vec::new();
        for (zone, is_standby) in zones {
            if is_standby {
                standby.push(zone.into());
            } else {
                active.push(zone.into());
            }
        }
        let list = Self {
            active: active.into(),
            standby: standby.into(),
        };
        (list != Self::default()).then_some(list)
    }

    fn has(&self, zone: &String) -> bool {
        self.active.contains(zone) || self.standby.contains(zone)
    }

    /// Why a process whose settings have the `own` zones would make reads of this cache stale.
    pub fn conflict_with(&self, own: Option<&Self>) -> Option<String> {
        let Some(own) = own else {
            let zones = &self.active;
            return (zones.len() > 1).then(|| {
                format!(
                    "the cache has replicas in the zones {zones:?}, and these settings have none"
                )
            });
        };
        if let Some(zone) = self.active.iter().find(|zone| !own.has(zone)) {
            return Some(format!(
                "the cache has a replica in zone {zone:?}, which these settings lack"
            ));
        }
        let zone = own.active.iter().find(|zone| !self.has(zone))?;
        Some(format!(
            "these settings have a replica in zone {zone:?}, which the cache lacks"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A capital letter is a standby.
    fn list(zones: &str) -> Option<ZoneList> {
        let names = zones.to_lowercase();
        let zones = zones.char_indices();
        ZoneList::new(zones.map(|(at, zone)| (&names[at..=at], zone.is_uppercase())))
    }

    #[test]
    fn settings_may_be_one_step_from_the_cache_and_no_more() {
        let conflicts = |cache, own| list(cache).unwrap().conflict_with(list(own).as_ref());
        for (one, other) in [("ab", "abC"), ("abC", "abc"), ("aBC", "abc")] {
            assert_eq!(conflicts(one, other), None);
            assert_eq!(conflicts(other, one), None);
        }
        assert_eq!(conflicts("aBC", ""), None);
        for (cache, own) in [("abc", ""), ("abc", "ab"), ("ab", "abc")] {
            assert!(conflicts(cache, own).is_some(), "{cache} {own}");
        }
    }
}

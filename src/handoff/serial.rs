//! The one piece of a member's state that no flush or eviction can take.
//!
//! Each version of a record has a random serial. The record's writer first stores that number in a
//! setting of memcached, which lasts as long as the process. So whoever finds the record missing,
//! and the setting equal to the serial that they last saw, knows that there has been no later
//! version.

use serde::{Deserialize, Serialize};

/// This setting limits how many items an expiry crawl visits. From [`MIN_SERIAL`] on that is no
/// limit in practice, so storing a serial there changes nothing for memcached.
const SETTING: &str = "lru_crawler_tocrawl";
const MIN_SERIAL: u32 = 1 << 31;

/// The random number that tells one version of a record from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Serial(u32);

impl Serial {
    pub const READ_COMMAND: &str = "stats settings";

    pub fn random(random: &mut fastrand::Rng) -> Self {
        // memcached gives the largest number a meaning of its own.
        Self(random.u32(MIN_SERIAL..u32::MAX))
    }

    /// Finds the serial in the reply to [`Self::READ_COMMAND`]. Returns `None` if no keeper has
    /// written one to this memcached.
    pub fn find<'a>(mut settings: impl Iterator<Item = (&'a str, &'a str)>) -> Option<Self> {
        let (_, value) = settings.find(|(name, _)| *name == SETTING)?;
        let number = value.parse().ok()?;
        (number >= MIN_SERIAL).then_some(Self(number))
    }

    /// A record's item has its serial as client flags.
    pub fn as_flags(self) -> u32 {
        self.0
    }

    /// The command that stores `serial` in the setting, or clears the setting.
    pub fn write_command(serial: Option<Self>) -> String {
        let number = serial.map_or(0, |Self(number)| number);
        format!("lru_crawler tocrawl {number}")
    }
}

//! Maps each key to the member that owns it. Placement is a frozen format: see
//! `docs/development.md`.

mod cache;
mod ketama;
mod lookup;
mod owners;
mod placement;
mod roster;
mod slots;
#[cfg(test)]
mod tests;

pub use self::cache::RingCache;
pub use self::lookup::Ring;
pub use self::placement::{Hash, HashTag, Placement, PlacementError, Scheme};
pub use self::roster::{Roster, RosterError};

//! Maps each key to the member that owns it. Placement is a frozen format: see
//! `docs/development.md`.

mod cache;
mod error;
mod hash;
mod ketama;
mod list;
mod lookup;
mod owners;
mod placement;
mod rendezvous;
mod roster;
mod scheme;
mod slots;
#[cfg(test)]
mod tests;

pub use self::cache::RingCache;
pub use self::error::PlacementError;
pub use self::hash::Hash;
pub use self::lookup::Ring;
pub use self::placement::{HashTag, Placement};
pub use self::roster::{Roster, RosterError};
pub use self::scheme::{Method, Scheme};

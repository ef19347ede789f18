//! The new owner's side of a handoff.

pub mod admission;
pub mod arrival;
pub mod copy_store;
pub mod inbox;
pub mod value_room;

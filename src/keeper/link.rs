//! The connection between two keepers.

pub mod certificates;
pub mod port;
pub mod transfer;

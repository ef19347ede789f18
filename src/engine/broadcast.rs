//! The operations that send one command to every member of every pool, and make one reply of their
//! answers.

mod correction;
mod plan;
mod stats;
mod totals;
mod update;

pub use self::plan::Plan;
pub use self::stats::StatsBroadcast;
pub use self::update::UpdateBroadcast;

//! The clients' requests, measured where the application feels them: as their replies leave.
//!

mod counts;
mod outcome;

pub use self::counts::{LatencyClass, TrafficCounts};
pub use self::outcome::{ErrorReason, RequestOutcome};

//! The clients' requests, measured where the application feels them: as their replies leave.
//!
//! Every request is counted. While somebody watches, each also leaves a [`Trace`].

mod counts;
mod outcome;
mod recorder;
mod trace;
mod visits;
mod watchers;

pub use self::counts::{LatencyClass, TrafficCounts};
pub use self::outcome::{ErrorReason, RequestOutcome, has_flushed};
pub use self::recorder::{Ending, Recorder, SharedTraffic};
pub use self::trace::{ClientName, Trace, TraceFilter};
pub use self::visits::{Visit, Visits};
pub use self::watchers::Subscription;

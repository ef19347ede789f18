//! The admission webhook, which adds the sidecar to pods on clusters that have no
//! MutatingAdmissionPolicy.
//!
//! The chart renders the sidecar once, for the policy and for this webhook. `patch` does what the
//! policy's expressions do, and a test compares the two on a real cluster. Neither refuses a pod:
//! a validating policy does that for both.

mod definition;
mod patch;
mod quantity;
mod server;

pub use self::server::serve;

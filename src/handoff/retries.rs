//! Whether the stream to one new owner is opened again after it has failed.
//!
//! An inbox takes only one stream from each sender, because copies from an old one could overtake
//! newer ones. But a member whose memcached has restarted opens its inbox anew, and can be given
//! its keys without a new handoff for all.

use super::task::Delivery;

/// A member that restarts again and again must not keep a handoff from ending.
const MAX_OPENINGS: u32 = 3;

/// Counts how often the stream to one new owner has been opened in this job.
#[derive(Debug, Default)]
pub struct Retries {
    openings: u32,
    /// Which opening the new owner last accepted.
    accepted: Option<u32>,
}

impl Retries {
    pub fn handle_opening(&mut self) {
        self.openings += 1;
    }

    pub fn handle_accepted(&mut self) {
        self.accepted = Some(self.openings);
    }

    /// What can be done now that the stream has failed. `has_pulse` tells whether the new owner's
    /// keeper is alive.
    pub fn delivery(&self, has_pulse: bool) -> Delivery {
        let was_refused = self
            .accepted
            .is_some_and(|accepted| accepted < self.openings);
        if !has_pulse {
            Delivery::Final
        } else if was_refused {
            Delivery::Refused
        } else if self.openings < MAX_OPENINGS {
            Delivery::Resendable
        } else {
            Delivery::Final
        }
    }
}

//! Whether the stream to one new owner is opened again after it has failed.
//!
//! An inbox takes only one stream from each sender, because copies from an old one could overtake newer ones. But a
//! member whose memcached has restarted opens its inbox anew, and can be given its keys without a new handoff for all.

use super::work::Delivery;

/// A member that restarts again and again must not keep a handoff from ending.
const MAX_OPENINGS: u32 = 3;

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

    /// For a stream that has failed.
    pub fn delivery(&self, has_pulse: bool) -> Delivery {
        if !has_pulse {
            Delivery::Final
        } else if self
            .accepted
            .is_some_and(|accepted| accepted < self.openings)
        {
            Delivery::Refused
        } else if self.openings < MAX_OPENINGS {
            Delivery::Resendable
        } else {
            Delivery::Final
        }
    }
}

//! Keeps this keeper's pulse in its memcached.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tracing::debug;

use crate::handoff::{self, PULSE_KEY, Pulse, RECORD_KEY};
use crate::keeper::memcached::control::{self, ControlItem, Pinning};
use crate::keeper::status::KeeperStatus;
use crate::net::Connection;
use crate::protocol::Expect;
use crate::time::Time;

/// The seconds after which the pulse of a keeper that has stopped is gone.
const PULSE_TTL: u32 = 3;
const RENEW_INTERVAL: Duration = Duration::from_millis(500);
/// The pulse says "warming" for this long after the pod is ready, until every other keeper has
/// heard of that.
const WARMING_GRACE_PERIOD: Duration = Duration::from_secs(10);

pub struct OwnPulse {
    /// What the pulse should say. The machine fills in most of it.
    pub content: Pulse,
    /// The pulse that memcached is known to hold.
    stored: Option<Pulse>,
    /// Since when discovery has listed this member as ready.
    ready_since: Option<Time>,
    renewed: Time,
    status: Arc<KeeperStatus>,
}

impl OwnPulse {
    pub fn new(token: u64, status: Arc<KeeperStatus>) -> Self {
        Self {
            content: Pulse {
                token,
                warming: true,
                ..Pulse::default()
            },
            stored: None,
            ready_since: None,
            renewed: Time::LONG_AGO,
            status,
        }
    }

    /// Takes note of the pulse that has just been read from memcached.
    pub fn handle_reading(&mut self, stored: Option<Pulse>) {
        self.stored = stored;
    }

    /// Ends the warming for good once the member has been ready for the whole grace period.
    pub fn handle_readiness(&mut self, is_ready: bool, now: Time) {
        if is_ready {
            self.ready_since.get_or_insert(now);
        } else if self.content.warming {
            self.ready_since = None;
        }
        self.content.warming = self
            .ready_since
            .is_none_or(|since| now.since(since) < WARMING_GRACE_PERIOD);
    }

    /// Keeps the pulse from expiring, and the record from ageing where it cannot be pinned.
    pub async fn renew(&mut self, connection: &mut Connection, now: Time) -> io::Result<()> {
        if now.since(self.renewed) < RENEW_INTERVAL {
            return Ok(());
        }
        self.renewed = now;
        self.status.fill_progress(&mut self.content);

        connection.push(format!("touch {RECORD_KEY} 0"), None);
        connection.push(format!("touch {PULSE_KEY} {PULSE_TTL}"), None);
        // An item that is missing shows at the next turn.
        connection.reply(Expect::Touched).await?;
        connection.reply(Expect::Touched).await?;
        Ok(())
    }

    /// Stores the pulse, unless memcached has this content already.
    pub async fn store(&mut self, connection: &mut Connection, pinning: Pinning) -> io::Result<()> {
        self.status.fill_losses(&mut self.content);
        if self.stored.as_ref() == Some(&self.content) {
            return Ok(());
        }
        self.status.set_pulse(self.content.clone());

        let value = handoff::encode(&self.content);
        let item = ControlItem::new(PULSE_KEY, &value, PULSE_TTL);
        if control::store(connection, pinning, item).await? {
            self.stored = Some(self.content.clone());
        } else {
            debug!("memcached refused the pulse, so the other keepers will ask for it");
            self.stored = None;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warming_ends_for_good_after_ten_seconds_of_unbroken_readiness() {
        let mut pulse = OwnPulse::new(1, Arc::default());
        let mut is_warming = |is_ready, seconds| {
            pulse.handle_readiness(is_ready, Time::START + Duration::from_secs(seconds));
            pulse.content.warming
        };
        assert!(is_warming(true, 0));
        assert!(is_warming(false, 5));
        assert!(is_warming(true, 6));
        assert!(is_warming(true, 15));
        assert!(!is_warming(true, 16));
        assert!(!is_warming(false, 17));
    }
}

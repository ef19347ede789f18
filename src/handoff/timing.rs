//! The time bounds that proxies and keepers must agree on. They are part of the handoff's format.

use std::time::Duration;

/// A proxy trusts a reply only if it arrives within this time of asking for the member's record.
pub const LEASE: Duration = Duration::from_secs(2);
/// After this long, no proxy still acts on a member's previous record. The wait exceeds the lease,
/// because clocks may run 10% apart.
pub const LEASE_WAIT: Duration = Duration::from_millis(2200);
/// How long a permit to write moving keys lasts. Proxies return a permit much earlier, so the
/// switch rarely waits this long.
pub const PERMIT: Duration = Duration::from_millis(500);
/// After this long, every permit that was out has expired.
pub const PERMIT_WAIT: Duration = Duration::from_millis(550);
/// Even an idle proxy reads two records this often. That is how it learns of a handoff that
/// discovery did not tell it of.
pub const RECORD_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How long keepers that have released wait before they give up on a member that they cannot reach.
/// Within one poll every proxy sees that they have released, and stops sending that member moving
/// keys. Within one more lease, the requests that it sent earlier are over.
pub const SILENCE_WAIT: Duration = Duration::from_millis(3500);

/// With up to this many peers, a keeper does everything at full speed.
pub const FEW_PEERS: usize = 10;

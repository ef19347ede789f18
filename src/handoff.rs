//! The handoff protocol, as state machines that own no socket and read no clock. `docs/handoff-protocol.md` defines
//! its terms, and says why it is safe.
//!
//! [`View`] is the proxy's side and [`Machine`] the keeper's. They never talk to each other: both act on the
//! [`Record`] that each member holds. [`Work`] orders what a keeper does to its own memcached.

mod catch_up;
mod claim;
mod comparison;
mod dumps;
mod grant;
mod job;
mod journal;
mod journal_reader;
mod journal_writer;
mod machine;
mod ownership;
mod patience;
mod peers;
mod publication;
mod pulse;
mod receipts;
mod record;
mod retries;
mod rule;
mod serial;
mod summary;
mod timing;
mod view;
mod work;

pub use self::claim::Claim;
pub use self::comparison::{Comparison, Expiry, Version};
pub use self::grant::{Access, ControlRequest, Cover, GateReply, Grant, MemberId, Route, salt_of};
pub use self::job::{Job, Stage};
pub use self::journal::{
    JOURNAL_TTL, JournalTarget, NOTE_SLOTS, PADDED_SIZE, READABLE, ROUND_STEP, Round, SEALED,
    allows_reads, note_attempts, note_key, split_keys,
};
pub use self::journal_reader::{JournalCommand, JournalReader, JournalState};
pub use self::journal_writer::{JournalWriter, Note};
pub use self::machine::{Machine, Pace};
pub use self::ownership::{Keep, Ownership};
pub use self::patience::Patience;
pub use self::peers::{OBSERVATION_TIMEOUT, Observation, Observed, Reading, SLOW_READING};
pub use self::publication::Write;
pub use self::pulse::{PULSE_KEY, Pulse};
pub use self::receipts::{Awaited, Confirmed, Receipts};
pub use self::record::*;
pub use self::retries::Retries;

#[cfg(test)]
pub use self::rule::BROKEN;
pub use self::rule::Rule;
pub use self::serial::Serial;
pub use self::summary::{Expansion, KnownEpochs, SMALL_RECORD, Summary};
#[cfg(test)]
pub use self::timing::LEASE_WAIT;
pub use self::view::View;
pub use self::work::{Delivery, JobTask, Outcome, Work};

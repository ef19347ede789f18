//! The handoff protocol, which passes keys from their old owner to their new one when the ring
//! changes, and never lets a client read a stale value meanwhile. The near cache and the copies of
//! hot keys are outside it, and have bounds of their own.
//!
//! Everything here is a state machine that owns no socket and reads no clock. [`View`] is the
//! proxy's side. [`Machine`] and [`Work`] are the side of the *keeper*, the process beside each
//! memcached (each *member*). There is no leader, and proxies never talk to keepers: all act on
//! items that are stored in the members. `docs/handoff-protocol.md` has the full argument.
//!
//! # Terms
//!
//! - An *epoch* is a ring with a number. A handoff leads from one epoch to a later one, and a key
//!   is *moving* if its owner differs between the two.
//! - A member's *record* says which epoch it serves, and how far it is in a handoff. Each version
//!   of a record has a random *serial*, which outlasts a flush.
//! - A *lease* is a proxy's right to act on a record for 2 s after it asked for that record.
//! - A *pulse* is an item that a keeper renews to show that it is alive.
//! - The *gate* is a counter in each member during a handoff. A proxy adds to it to take a
//!   *permit*, which is the right to write the member's moving keys for 0.5 s. The proxy returns it
//!   after about 20 ms, and starts no write under one that is over 250 ms old. The keeper waits 550
//!   ms for one that is not returned. A *guard* is a read of the gate that goes just before reads
//!   of moving keys.
//! - The *journal* tells the old owner's keeper which moving keys the proxies have written. A time
//!   for which it may lack a write is a *gap*, which the keeper *mends* from a dump of the keys.
//! - To *purge* is to delete the keys that a member stores but does not serve.
//! - To *fence* a member is to write an empty record into it, so that proxies stop using it.
//!
//! # Steps
//!
//! 1. **Propose.** A keeper writes a record with the new epoch in phase `Copying`, and the others
//!    join it.
//! 2. **Prepare.** New owners purge, and each keeper stores its gate. An old owner waits 2.2 s,
//!    until all leases on its earlier record have ended. It still serves its moving keys, but from
//!    now on each read has a guard, and each write has a permit and is entered in the journal.
//! 3. **Copy.** The old owner sends all moving keys to the new owners' keepers, and then again and
//!    again those that the journal names.
//! 4. **Vote.** When little is left to copy, the keeper writes phase `Copied`.
//! 5. **Seal.** When all have voted, the keeper marks its gate so that it gives no more permits,
//!    waits for those that are out, and copies the last writes. Proxies now hold writes of moving
//!    keys back. Reads go on, and the seal can still be taken back.
//! 6. **Release.** When all have sealed, or are too slow to wait for, the keeper makes its gate
//!    refuse reads too, tells the new owners "done", and writes phase `Released`. Once it has said
//!    "done", this keeper never opens its gate again. The first release by any keeper *decides* the
//!    handoff for all: those who have seen it stay in it to the end.
//! 7. **Settle.** When all have released, the keeper stops taking copies, deletes those that it
//!    cannot trust, and writes a record with the new epoch. Proxies read that, and send the held
//!    requests to the new owners. If some old owner is late, a new owner *serves early* the keys
//!    that it has got from the others.
//!
//! Steps 5 to 7 are the *switch*. Afterwards the old owners purge. Three types follow the steps:
//!
//! | Step | [`Phase`], in the record | [`Stage`], asked of the job | [`Progress`], at its end |
//! | --- | --- | --- | --- |
//! | 1 to 3 | `Copying` | `Copy` | `Copied` |
//! | 4 | `Copied` | `Copy` | `Copied` |
//! | 5 | `Copied` | `Seal` | `Sealed` |
//! | 6 | `Copied`, then `Released` | `Finish` | `Finished` |
//! | 7 | `Released` | `Await` to serve early, then `Settle` | `Settled` |
//!
//! # Why no read is stale
//!
//! *At most one member at a time can give a reply for a key that a proxy accepts.* A proxy sends a
//! key only to a member whose own record gives it that key, and drops a reply that outlasts its
//! lease or permit, or whose guard has failed. A write that the journal has counted may outlast its
//! permit, since the keeper is then certain to copy it. A write that outlasts its lease is
//! acknowledged only if a later reading shows the record unchanged. The old owner ends writes and
//! reads before it releases. The new owner serves only after that release, or, if the old owner's
//! keeper has failed, once no proxy can be using the old owner any more.
//!
//! *The new owner has the key's latest acknowledged value, or none.* It purged older values before
//! it took copies. Every write is in the dump or in the journal, or else the keeper notices a gap
//! and mends it. Copies are kept only if their sender both said "done" and released. A miss is
//! always allowed, so wherever the protocol is in doubt, it deletes.
//!
//! [`Rule`] marks the places that this rests on. The simulation breaks each in turn, and expects a
//! stale read.
//!
//! In the engine, `Pipeline` and `Guard` enforce the deadlines and the guards that a [`Grant`]
//! names.
//!
//! # Formats
//!
//! Releases run side by side, so fields are only ever added, and all say `"format":1` on the wire.
//! Format 1.1 added serials, summaries and the journal's rounds to format 1.0. Format 1.2, which
//! this release writes, added guards, the wait for each other's seal, and serving early.
//!
//! # Files
//!
//! | What is stored in a member | |
//! | --- | --- |
//! | `epoch`, `record`, `serial` | What a member serves, in versions that can be told apart |
//! | `pulse`, `summary` | A keeper's sign of life, and the short form of its record |
//! | `journal` | The gate's number, and the journal's items |
//! | `format`, `timing` | The keys, the encoding and the time bounds that all agree on |
//!
//! | In a proxy | |
//! | --- | --- |
//! | `view` | Routes each key. Start here |
//! | `claim` | What one member's record allows for a key |
//! | `grant` | The view's answers, with the deadline for each reply |
//! | `journal_writer` | Reports the written keys |
//!
//! | In a keeper: deciding | |
//! | --- | --- |
//! | `machine` | Takes the record from phase to phase. Start here |
//! | `observation`, `peer` | One reading of another member, and what the readings add up to |
//! | `publication` | Writes the record, and puts a lost one back |
//! | `job` | What the machine asks of the work, and what it hears back |
//!
//! | In a keeper: moving keys | |
//! | --- | --- |
//! | `work`, `task` | The order of purging, copying and settling. Start here |
//! | `ownership` | Which keys move, and which a purge spares |
//! | `journal_reader`, `journal_command` | Runs the gate, and collects the written keys |
//! | `dumps`, `comparison` | When the keys are listed, and how a gap is mended |
//! | `catch_up` | When to vote |
//! | `patience`, `retries` | When a stream to a new owner is given up, or opened again |
//! | `receipts` | Makes sure that a refused copy leaves no older one |

mod catch_up;
mod claim;
mod comparison;
mod dumps;
mod epoch;
mod format;
mod grant;
mod job;
mod journal;
mod journal_command;
mod journal_reader;
mod journal_writer;
mod machine;
mod observation;
mod ownership;
mod patience;
mod peer;
mod publication;
mod pulse;
mod receipts;
mod record;
mod retries;
mod rule;
mod serial;
mod summary;
mod task;
mod timing;
mod view;
mod work;
mod zone_list;

pub use self::claim::Claim;
pub use self::comparison::{Comparison, Expiry, Version};
pub use self::epoch::{Epoch, EpochId};
pub use self::format::*;
pub use self::grant::{
    Access, Confirmation, ControlRequest, Cover, GateReply, Grant, MemberId, Route, salt_of,
};
pub use self::job::{Job, Stage};
pub use self::journal::{
    JOURNAL_TTL, JournalTarget, NOTE_SLOTS, PADDED_SIZE, READABLE, ROUND_STEP, Round, SEALED,
    allows_reads, note_attempts, note_key, split_keys,
};
pub use self::journal_command::{JournalCommand, JournalState};
pub use self::journal_reader::JournalReader;
pub use self::journal_writer::{JournalWriter, Note};
pub use self::machine::{Machine, MoveIn, Pace};
pub use self::observation::{OBSERVATION_TIMEOUT, Observation, Observed, Reading, SLOW_READING};
pub use self::ownership::{Keep, Ownership};
pub use self::patience::Patience;
pub use self::publication::RecordWrite;
pub use self::pulse::{PULSE_KEY, Pulse, RecentLoss};
pub use self::receipts::{Awaited, Confirmed, Receipts};
pub use self::record::*;
pub use self::retries::Retries;

pub use self::rule::Rule;
pub use self::serial::Serial;
pub use self::summary::{Expansion, KnownEpochs, SMALL_RECORD, Summary};
pub use self::task::{Delivery, JobTask, TaskOutcome};
pub use self::timing::LEASE_WAIT;
pub use self::view::View;
pub use self::work::Work;
pub use self::zone_list::ZoneList;

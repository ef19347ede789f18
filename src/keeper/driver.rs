//! The keeper's main loop, which drives the [`Machine`](crate::handoff::Machine).
//!
//! In each turn the [`Driver`] reads the keeper's own record, tells the machine what has happened,
//! and writes the records that the machine answers with. It is the only part of this keeper that
//! writes the member's record and pulse.
//!
//! - `identity` finds out which member this keeper stands beside. Until then there is no machine.
//! - `participant` holds the machine, and makes the job and the watchers follow it.
//! - `own_pulse` keeps the pulse going, by which the other keepers know that this one lives.
//! - `blockers` tells the operator which members a handoff waits for.
//! - `lost_members` counts the keys of members that have crashed or left.

mod blockers;
pub mod identity;
mod lost_members;
mod own_pulse;
mod participant;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tracing::{debug, info};

use self::own_pulse::OwnPulse;
use self::participant::Participant;
use super::memcached::record_reader::RecordReader;
use super::memcached::{Memcached, control};
use super::settings::KeeperSettings;
use super::status::KeeperStatus;
use super::status::losses::Loss;
use crate::clock;
use crate::discovery::Discovery;
use crate::handoff::{Machine, Reading, RecordWrite, Standing};
use crate::membership::{Identity, Status};
use crate::time::Time;

const TIMEOUT: Duration = Duration::from_secs(5);
/// Flushes tend to come one after another. So after losing its record, the keeper reads it more
/// often for this long.
const FAST_POLL_PERIOD: Duration = Duration::from_secs(5);
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(5);
pub const IDLE_POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Driver {
    memcached: Memcached,
    /// Reads the keeper's own record. The driver's writes use its connection too.
    reader: RecordReader,
    discovery: Discovery,
    status: Arc<KeeperStatus>,
    pulse: OwnPulse,
    /// `None` until the keeper knows its member's address.
    participant: Option<Participant>,
    /// When the record was last found missing.
    lost_at: Time,
    /// The record is padded to its largest size so far. If it left its slab class empty, memcached
    /// would stop reporting that class's hits, which the overhead is worked out from.
    record_size: usize,
}

impl Driver {
    /// `token` goes in the pulse, by which the keeper finds its own member.
    pub fn new(
        memcached: Memcached,
        discovery: Discovery,
        status: Arc<KeeperStatus>,
        token: u64,
    ) -> Self {
        let reader = RecordReader::new(memcached.endpoint.clone(), TIMEOUT);
        Self {
            reader: reader.metered(memcached.meter.clone()),
            memcached,
            discovery,
            pulse: OwnPulse::new(token, status.clone()),
            status,
            participant: None,
            lost_at: Time::LONG_AGO,
            record_size: 0,
        }
    }

    /// Begins to take part in handoffs as the member `me`.
    pub async fn begin(&mut self, me: Identity, settings: &KeeperSettings) -> anyhow::Result<()> {
        let participant =
            Participant::begin(me, settings, self.memcached.clone(), self.status.clone()).await?;
        self.pulse.content.zones = settings.zones();
        participant.announce_port(&mut self.pulse.content);
        self.participant = Some(participant);
        Ok(())
    }

    /// Stops taking part in handoffs. The pulse goes on.
    pub async fn end(&mut self) {
        if let Some(participant) = self.participant.take() {
            participant.end().await;
        }
    }

    /// Must be called after a turn has failed.
    pub fn disconnect(&mut self) {
        self.reader.disconnect();
    }

    /// Takes note of the options with which memcached has restarted.
    pub fn set_memcached(&mut self, memcached: Memcached) {
        self.memcached = memcached;
    }

    /// Reads the keeper's own record and acts on it. Returns the time until the next turn.
    pub async fn turn(&mut self) -> io::Result<Duration> {
        let asked = clock::now();
        let (mut own, stored_pulse) = self.reader.read().await?;
        if own.serial.is_none() {
            own.serial = self.reader.serial().await?;
        }
        let now = clock::now();

        // A missing pulse is stored below. It is checked again soon, because the keeper needs it to
        // find its member.
        let mut pause = if stored_pulse.is_none() {
            FAST_POLL_INTERVAL
        } else {
            IDLE_POLL_INTERVAL
        };
        self.pulse.handle_reading(stored_pulse);

        if self.update_zones(&own).await? {
            return Ok(Duration::ZERO);
        }

        let has_new_listing = self.discovery.listings.has_changed().unwrap_or(false);
        let is_due =
            |participant: &mut Participant| has_new_listing || !participant.is_resting(&own, now);
        if let Some(mut participant) = self.participant.take_if(is_due) {
            let stepped = self.step(&mut participant, own, asked, now).await;
            self.participant = Some(participant);
            pause = stepped?;
        }

        let connection = self.reader.connection().await?;
        self.pulse.renew(connection, now).await?;
        self.pulse
            .store(connection, self.memcached.options.pinning)
            .await?;
        Ok(pause)
    }

    /// Puts this keeper's zones into a record that an earlier keeper has left, and changes nothing
    /// else. Returns whether it has.
    async fn update_zones(&mut self, own: &Reading) -> io::Result<bool> {
        let (Some((Some(published), cas)), Some(participant)) = (&own.item, &self.participant)
        else {
            return Ok(false);
        };
        let record = &published.record;
        let is_own = record.is_holding() && record.member == *participant.me();
        if !is_own || published.zones == self.pulse.content.zones {
            return Ok(false);
        }
        let write = RecordWrite {
            record: record.clone(),
            cas: Some(*cas),
            serial: published.serial,
            sets_serial: false,
        };
        let connection = self.reader.connection().await?;
        let pinning = self.memcached.options.pinning;
        // A proxy that works a large record out from the pulse must find the zones there.
        self.pulse.store(connection, pinning).await?;
        let zones = self.pulse.content.zones.as_ref();
        control::write_record(connection, pinning, &write, zones, &mut self.record_size).await
    }

    /// Takes one step of the machine on the reading `own`. Returns the time until the next turn.
    async fn step(
        &mut self,
        participant: &mut Participant,
        own: Reading,
        asked: Time,
        now: Time,
    ) -> io::Result<Duration> {
        self.pass_on_listing(participant, now);
        participant.gather_reports(now);

        let is_missing = own.item.is_none();
        // While a delayed flush takes effect, every store is accepted and lost.
        let is_lost_again = is_missing && now.since(self.lost_at) < 2 * FAST_POLL_INTERVAL;
        if is_missing && participant.machine.record().is_some() {
            self.lost_at = now;
        }

        let cas = own.cas();
        let serial = own.serial;
        let had_keeper = serial.is_some();
        let unix_time = clock::unix().as_secs();
        let mut stored = false;
        for write in participant.machine.step(own, asked, now, unix_time) {
            if write.record.member == *participant.me() {
                stored = self
                    .publish(&write, had_keeper, &mut participant.machine)
                    .await?;
            } else {
                participant.fence(write);
            }
        }

        let until_next_step = participant.follow_machine(&mut self.pulse.content);
        let pause = until_next_step.min(IDLE_POLL_INTERVAL);
        // The rest ends one pause early, since the turn that follows it may be a whole pause later.
        participant.rest(cas, serial, now + (until_next_step - pause));

        // The machine goes on at once from a record that it has stored.
        if stored && !is_lost_again {
            return Ok(Duration::ZERO);
        }
        if is_missing || now.since(self.lost_at) < FAST_POLL_PERIOD {
            return Ok(pause.min(FAST_POLL_INTERVAL));
        }
        Ok(pause)
    }

    /// Tells the machine what discovery lists, and whether this member is being stopped.
    fn pass_on_listing(&mut self, participant: &mut Participant, now: Time) {
        let listing = self.discovery.listings.borrow_and_update().clone();
        let me = participant.me();
        let mut is_ready = false;
        let mut is_dropped = false;
        if let Some(listing) = &listing {
            is_ready = listing
                .with(Status::Ready)
                .any(|member| member.identity == *me);
            is_dropped = matches!(listing.status(me), None | Some(Status::Leaving));
        }
        self.pulse.handle_readiness(is_ready, now);

        let deadline = self.status.deadline(is_dropped);
        if deadline.is_some() && self.pulse.content.seconds_left.is_none() {
            info!(
                is_dropped,
                "this member is being stopped, and asks to leave the ring"
            );
        }
        participant.machine.handle_departure(deadline);
        participant
            .machine
            .handle_listing(listing, self.pulse.content.warming);
    }

    /// Writes the keeper's own record, and returns whether memcached stored it.
    async fn publish(
        &mut self,
        write: &RecordWrite,
        had_keeper: bool,
        machine: &mut Machine,
    ) -> io::Result<bool> {
        let connection = self.reader.connection().await?;
        let pinning = self.memcached.options.pinning;
        // The record of an earlier keeper may have been flushed, while proxies went on storing
        // keys.
        let has_lost_record = had_keeper && machine.record().is_none();
        let held_keys = self.status.state().serves() || has_lost_record;

        // The summary goes first, so that a peer who sees the new record need not fetch it.
        if let Some(summary) = machine.summary() {
            self.pulse.content.summary = Some(summary);
            self.pulse.store(connection, pinning).await?;
        }
        let zones = self.pulse.content.zones.as_ref();
        let stored =
            control::write_record(connection, pinning, write, zones, &mut self.record_size).await?;
        debug!(record = %write.record, stored, "wrote the record");
        machine.handle_written(write, stored, clock::now());

        if stored && write.record.standing == Standing::Empty && held_keys {
            let keys = control::count_keys(connection).await?;
            self.status.losses.report(Loss::Emptied, keys);
        }
        Ok(stored)
    }
}

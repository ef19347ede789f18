//! Drives the [`Machine`]: reads the keeper's own record, writes the next one, and keeps the pulse going.

pub mod blockers;
pub mod identity;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tracing::{debug, info};

use self::blockers::Blockers;
use super::context::JobContext;
use super::job::RunningJob;
use super::memcached::Memcached;
use super::memcached::control::{self, Condition, Item};
use super::memcached::record_reader::RecordReader;
use super::overhead::OverheadTracker;
use super::receiving::inbox::Inbox;
use super::settings::Settings;
use super::status::KeeperStatus;
use super::status::losses::Loss;
use super::watching::PeerWatchers;
use crate::clock;
use crate::discovery::Discovery;
use crate::handoff::{
    self, Machine, PULSE_KEY, Pulse, RECORD_KEY, Reading, Serial, Standing, Write,
};
use crate::membership::{Identity, Status};
use crate::net::Connection;
use crate::protocol::Expect;
use crate::sync::lock;
use crate::time::Time;

const PULSE_TTL: u32 = 3;
const RENEW_INTERVAL: Duration = Duration::from_millis(500);
/// The pulse says "warming" for this long after the pod is ready, until every other keeper has heard of that.
const WARMING_GRACE_PERIOD: Duration = Duration::from_secs(10);
/// Flushes tend to come one after another. So after losing its record, the keeper reads it more often for this long.
const FAST_POLL_PERIOD: Duration = Duration::from_secs(5);
pub const IDLE_POLL_INTERVAL: Duration = Duration::from_millis(100);
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct Driver {
    settings: Settings,
    discovery: Discovery,
    status: Arc<KeeperStatus>,
    pub memcached: Memcached,
    pulse: Pulse,
    /// The pulse that memcached is known to hold.
    stored_pulse: Option<Pulse>,
    ready_since: Option<Time>,
    renewed: Time,
    /// When the record was last found missing.
    lost_at: Time,
    /// The record is padded to its largest size so far. If it left its slab class empty, memcached would stop
    /// reporting that class's hits, which the overhead is worked out from.
    record_size: usize,
}

/// The keeper's part in handoffs. It begins once the keeper knows its member's address, and ends if that changes.
pub struct Participant {
    machine: Machine,
    watchers: PeerWatchers,
    blockers: Blockers,
    context: Arc<JobContext>,
    job: Option<RunningJob>,
    listener: JoinSet<()>,
    /// The record's cas and the serial that the machine last saw, and until when it need not see them again.
    rest: Option<(Option<u64>, Option<Serial>, Time)>,
}

impl Participant {
    /// Whether the machine can do without this reading. In a large ring its steps cost more than the readings.
    fn is_resting(&self, own: &Reading, now: Time) -> bool {
        let is_unchanged =
            |cas: Option<u64>, serial| cas.is_some() && (cas, serial) == (own.cas(), own.serial);
        self.rest
            .is_some_and(|(cas, serial, until)| now < until && is_unchanged(cas, serial))
    }

    pub async fn end(mut self) {
        self.job = None;
        self.context.inbox.close().await;
        self.listener.shutdown().await;
    }
}

impl Driver {
    /// `token` goes in the pulse, by which the keeper finds its own member.
    pub fn new(
        settings: Settings,
        discovery: Discovery,
        status: Arc<KeeperStatus>,
        memcached: Memcached,
        token: u64,
    ) -> Self {
        let pulse = Pulse {
            token,
            warming: true,
            ..Pulse::default()
        };
        let renewed = Time::LONG_AGO;
        let lost_at = Time::LONG_AGO;
        let (stored_pulse, ready_since, record_size) = Default::default();
        Self {
            settings,
            discovery,
            status,
            memcached,
            pulse,
            stored_pulse,
            ready_since,
            renewed,
            lost_at,
            record_size,
        }
    }

    pub fn track_overhead(&self) -> impl Future<Output = ()> + use<> {
        let Memcached {
            endpoint,
            options,
            meter,
        } = self.memcached.clone();
        let tracker =
            OverheadTracker::new(endpoint, Some(options.pinning), meter, self.status.clone());
        async { match tracker.run().await {} }
    }

    pub async fn begin(&mut self, me: Identity) -> anyhow::Result<Participant> {
        let Settings {
            handoff_ip,
            handoff_port,
            copy_rate,
            placement,
            ..
        } = self.settings;
        let address = SocketAddr::new(handoff_ip.unwrap_or(me.address.ip()), handoff_port);
        let bound = TcpListener::bind(address).await;
        let socket = bound.with_context(|| {
            format!("cannot listen for handoffs on {address}: set --handoff-listen")
        })?;
        self.pulse.handoff_port = socket.local_addr()?.port();
        info!(member = %me, handoff_port = self.pulse.handoff_port, "keeping");
        let inbox = Arc::new(Inbox::new(
            self.memcached.clone(),
            self.settings.port.clone(),
            self.status.clone(),
        ));
        let mut listener = JoinSet::new();
        listener.spawn(inbox.clone().serve(socket));
        let context = Arc::new(JobContext {
            me: me.clone(),
            memcached: self.memcached.clone(),
            copy_rate,
            port: self.settings.port.clone(),
            inbox,
            pulses: Mutex::default(),
            last_ownership: Mutex::default(),
            status: self.status.clone(),
        });
        Ok(Participant {
            machine: Machine::new(me, placement, fastrand::u64(..)),
            watchers: PeerWatchers::new(self.settings.port.clone(), self.status.clone()),
            blockers: Blockers::default(),
            context,
            job: None,
            listener,
            rest: None,
        })
    }

    /// Reads the keeper's own record and acts on it. Returns the time until the next turn.
    pub async fn turn(
        &mut self,
        reader: &mut RecordReader,
        participant: Option<&mut Participant>,
    ) -> io::Result<Duration> {
        let asked = clock::now();
        let (mut own, pulse) = reader.read().await?;
        if own.serial.is_none() {
            own.serial = reader.serial().await?;
        }
        let now = clock::now();
        // A missing pulse is stored below. It is checked again soon, because the keeper needs it to find its member.
        let mut pause = if pulse.is_none() {
            FAST_POLL_INTERVAL
        } else {
            IDLE_POLL_INTERVAL
        };
        self.stored_pulse = pulse;
        let has_new_listing = self.discovery.listings.has_changed().unwrap_or(false);
        if let Some(participant) =
            participant.filter(|it| has_new_listing || !it.is_resting(&own, now))
        {
            self.inform(participant, now);
            let is_missing = own.item.is_none();
            let just_lost = now.since(self.lost_at) < 2 * FAST_POLL_INTERVAL;
            if is_missing && participant.machine.record().is_some() {
                self.lost_at = now;
            }
            let mut stored = false;
            let cas = own.cas();
            let serial = own.serial;
            for write in participant
                .machine
                .step(own, asked, now, clock::unix().as_secs())
            {
                if write.record.member == participant.context.me {
                    stored = self
                        .publish(
                            &write,
                            serial.is_some(),
                            &mut participant.machine,
                            reader.connection().await?,
                        )
                        .await?;
                } else {
                    participant.watchers.fence(write);
                }
            }
            let until_next = self.follow(participant);
            let turn = until_next.min(IDLE_POLL_INTERVAL);
            // The turn that comes after the rest may be a whole pause later.
            participant.rest = Some((cas, serial, now + (until_next - turn)));
            pause = match () {
                // While a delayed flush takes effect, every store is accepted and lost.
                () if stored && !(is_missing && just_lost) => Duration::ZERO,
                () if is_missing || now.since(self.lost_at) < FAST_POLL_PERIOD => {
                    turn.min(FAST_POLL_INTERVAL)
                }
                () => turn,
            };
        }
        self.renew(reader.connection().await?, now).await?;
        Ok(pause)
    }

    /// Returns whether memcached stored the record.
    async fn publish(
        &mut self,
        write: &Write,
        had_keeper: bool,
        machine: &mut Machine,
        connection: &mut Connection,
    ) -> io::Result<bool> {
        // The record of an earlier keeper may have been flushed, while proxies went on storing keys.
        let held_keys = self.status.state().serves() || had_keeper && machine.record().is_none();
        if let summary @ Some(_) = machine.summary() {
            self.pulse.summary = summary;
            self.store_pulse(connection).await?;
        }
        let stored = control::write_record(
            connection,
            self.memcached.options.pinning,
            write,
            &mut self.record_size,
        )
        .await?;
        debug!(record = %write.record, stored, "wrote the record");
        machine.handle_written(write, stored, clock::now());
        if stored && write.record.standing == Standing::Empty && held_keys {
            self.status
                .losses
                .report(Loss::Emptied, control::count_keys(connection).await?);
        }
        Ok(stored)
    }

    /// Tells the machine what has happened since the last turn.
    fn inform(&mut self, participant: &mut Participant, now: Time) {
        let listing = self.discovery.listings.borrow_and_update().clone();
        let me = &participant.context.me;
        if listing.as_ref().is_some_and(|listing| {
            listing
                .with(Status::Ready)
                .any(|member| member.identity == *me)
        }) {
            self.ready_since.get_or_insert(now);
        } else if self.pulse.warming {
            self.ready_since = None;
        }
        self.pulse.warming = self
            .ready_since
            .is_none_or(|since| now.since(since) < WARMING_GRACE_PERIOD);
        let is_dropped = listing
            .as_ref()
            .is_some_and(|listing| listing.status(me).is_none_or(|s| s == Status::Leaving));
        let deadline = self.status.deadline(is_dropped);
        if deadline.is_some() && self.pulse.seconds_left.is_none() {
            info!(
                is_dropped,
                "this member is being stopped, and asks to leave the ring"
            );
        }
        participant.machine.handle_departure(deadline);
        participant
            .machine
            .handle_listing(listing, self.pulse.warming);
        participant
            .watchers
            .observations()
            .for_each(|(identity, observation)| {
                participant
                    .machine
                    .handle_observation(&identity, observation)
            });
        if let Some(job) = &participant.job {
            job.report(&mut participant.machine, now);
        }
    }

    /// Brings the job, the watchers and the status in line with the machine. Returns the time until its next step.
    fn follow(
        &mut self,
        Participant {
            machine,
            watchers,
            blockers,
            context,
            job,
            ..
        }: &mut Participant,
    ) -> Duration {
        let wanted = machine.job();
        if wanted
            .as_ref()
            .is_some_and(|job| job.record.handoff.is_some())
        {
            *lock(&context.pulses) = machine.pulses();
        }
        if wanted.as_ref().map(|job| job.id) != job.as_ref().map(|job| job.id) {
            *job = wanted.map(|wanted| RunningJob::start(wanted, job.take(), context.clone()));
        }
        if let Some(job) = job {
            job.steer(machine.stage(), machine.deadline());
        }
        let desired = machine.fill_pulse(&mut self.pulse, clock::now());
        self.status
            .observe(machine.record(), desired, machine.awaits_keepers());
        blockers.follow(machine, &self.status, self.pulse.seconds_left == Some(0));
        let pace = machine.pace(&self.pulse);
        machine
            .record()
            .into_iter()
            .for_each(|record| watchers.learn(record));
        watchers.watch(machine.watched(), &pace);
        pace.turn
    }

    /// Keeps the pulse from expiring, and the record from ageing where it cannot be pinned.
    async fn renew(&mut self, connection: &mut Connection, now: Time) -> io::Result<()> {
        if now.since(self.renewed) >= RENEW_INTERVAL {
            self.renewed = now;
            self.status.fill(&mut self.pulse);
            connection
                .push(format!("touch {RECORD_KEY} 0"), None)
                .push(format!("touch {PULSE_KEY} {PULSE_TTL}"), None);
            // An item that is missing shows at the next turn.
            connection.reply(Expect::Touched).await?;
            connection.reply(Expect::Touched).await?;
        }
        self.store_pulse(connection).await
    }

    /// Does nothing if memcached has this pulse already.
    async fn store_pulse(&mut self, connection: &mut Connection) -> io::Result<()> {
        if self.stored_pulse.as_ref() == Some(&self.pulse) {
            return Ok(());
        }
        self.status.update(|state| state.pulse = self.pulse.clone());
        let value = handoff::encode(&self.pulse);
        let item = Item {
            key: PULSE_KEY,
            value: &value,
            ttl: PULSE_TTL,
            condition: Condition::None,
        };
        let is_stored = control::store(connection, self.memcached.options.pinning, item).await?;
        if !is_stored {
            debug!("memcached refused the pulse, so the other keepers will ask for it");
        }
        self.stored_pulse = is_stored.then(|| self.pulse.clone());
        Ok(())
    }
}

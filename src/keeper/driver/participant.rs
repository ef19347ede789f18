//! The keeper's part in handoffs: the machine, and the tasks that inform it and obey it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tracing::field::display;
use tracing::info;

use super::blockers::Blockers;
use super::lost_members::LostMembers;
use crate::clock;
use crate::handoff::{Machine, Pulse, Reading, RecordWrite, Serial};
use crate::keeper::context::JobContext;
use crate::keeper::job::RunningJob;
use crate::keeper::link::listener::HandoffListener;
use crate::keeper::memcached::Memcached;
use crate::keeper::settings::KeeperSettings;
use crate::keeper::status::KeeperStatus;
use crate::keeper::watching::PeerWatchers;
use crate::membership::Identity;
use crate::time::Time;

/// A participant begins once the keeper knows its member's address, and ends if that changes.
pub struct Participant {
    pub machine: Machine,
    watchers: PeerWatchers,
    blockers: Blockers,
    lost_members: LostMembers,
    context: Arc<JobContext>,
    job: Option<RunningJob>,
    /// The task that accepts other keepers' connections.
    listener: JoinSet<()>,
    handoff_port: u16,
    /// Where that port is, if not at the member's address.
    remote_ip: Option<IpAddr>,
    rest: Option<MachineRest>,
}

/// A time in which the machine takes no step, unless the record's cas or the serial changes. In a
/// large ring the machine's steps cost more than the readings of the record.
struct MachineRest {
    cas: u64,
    serial: Option<Serial>,
    until: Time,
}

impl Participant {
    /// Listens on the handoff port, and starts with a new machine.
    pub async fn begin(
        me: Identity,
        settings: &KeeperSettings,
        memcached: Memcached,
        status: Arc<KeeperStatus>,
    ) -> anyhow::Result<Self> {
        let HandoffListener {
            socket,
            port: handoff_port,
            remote_ip,
        } = HandoffListener::bind(me.address, settings).await?;
        let handoff_ip = remote_ip.map(display);
        info!(member = %me, handoff_ip, handoff_port, "keeping");

        let port = settings.port.clone();
        let watchers = PeerWatchers::new(port.clone(), status.clone());
        let lost_members = LostMembers::new(me.clone(), port.connector.clone(), status.clone());
        let context = JobContext::new(me.clone(), memcached, settings.copy_rate, port, status);
        let mut listener = JoinSet::new();
        listener.spawn(context.inbox.clone().serve(socket));

        let mut machine = Machine::new(me, settings.placement, fastrand::u64(..));
        // With two replicas, a member that is away can stop the writes of the whole cache.
        if settings.zones().is_some_and(|zones| zones.active.len() > 2) {
            machine.rejoin_after_restarts();
        }
        if let Some(move_in) = settings.move_in {
            machine.move_in(move_in);
        }
        Ok(Self {
            machine,
            watchers,
            blockers: Blockers::default(),
            lost_members,
            context: Arc::new(context),
            job: None,
            listener,
            handoff_port,
            remote_ip,
            rest: None,
        })
    }

    /// Stops the job, and returns once no further copy can reach memcached.
    pub async fn end(mut self) {
        self.job = None;
        self.context.inbox.close().await;
        self.listener.shutdown().await;
    }

    pub fn me(&self) -> &Identity {
        &self.context.me
    }

    /// Tells the other keepers where to send keys.
    pub fn announce_port(&self, pulse: &mut Pulse) {
        pulse.handoff_port = self.handoff_port;
        pulse.handoff_ip = self.remote_ip;
    }

    /// Lets the machine rest, given the cas and the serial that it has just seen. There is no rest
    /// while the record is missing.
    pub fn rest(&mut self, cas: Option<u64>, serial: Option<Serial>, until: Time) {
        self.rest = cas.map(|cas| MachineRest { cas, serial, until });
    }

    /// Whether the machine can do without the reading `own`.
    pub fn is_resting(&self, own: &Reading, now: Time) -> bool {
        let Some(rest) = &self.rest else {
            return false;
        };
        let is_unchanged = own.cas() == Some(rest.cas) && own.serial == rest.serial;
        is_unchanged && now < rest.until
    }

    /// Tells the machine what the watchers have seen, and how far the job has got.
    pub fn gather_reports(&mut self, now: Time) {
        while let Some((peer, observation)) = self.watchers.next_observation() {
            self.lost_members.handle_observation(&peer, &observation);
            self.machine.handle_observation(&peer, observation);
        }
        if let Some(job) = &self.job {
            job.report(&mut self.machine, now);
        }
    }

    /// Has an empty record written into another keeper's member.
    pub fn fence(&self, write: RecordWrite) {
        self.watchers.fence(write);
    }

    /// Brings the job, the pulse, the status and the watchers in line with the machine. Returns the
    /// time until the machine's next step.
    pub fn follow_machine(&mut self, pulse: &mut Pulse) -> Duration {
        self.steer_job();

        let machine = &mut self.machine;
        let status = &self.context.status;
        let desired = machine.fill_pulse(pulse, clock::now());
        status.observe(machine.record(), desired, machine.awaits_keepers());
        let is_out_of_time = pulse.seconds_left == Some(0);
        self.blockers.follow(machine, status, is_out_of_time);

        let pace = machine.pace();
        if let Some(record) = machine.record() {
            self.watchers.learn(record);
            self.lost_members.follow(record);
        }
        self.watchers.watch(machine.watched(), &pace);
        pace.turn
    }

    /// Replaces the job if the machine wants another, and tells it which stage to go to.
    fn steer_job(&mut self) {
        let Some(wanted) = self.machine.job() else {
            self.job = None;
            return;
        };
        if wanted.record.handoff.is_some() {
            self.context.set_pulses(self.machine.pulses());
        }

        let job = match self.job.take() {
            Some(running) if running.id() == wanted.id => running,
            previous => RunningJob::start(wanted, previous, self.context.clone()),
        };
        job.steer(self.machine.stage(), self.machine.deadline());
        self.job = Some(job);
    }
}

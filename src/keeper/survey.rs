//! Reads and writes the records and pulses of members.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tracing::warn;

use crate::handoff::{self, PULSE_KEY, Phase, Pulse, RECORD_KEY, Record, Sight, Sighting, Write};
use crate::protocol::{Expect, MetaVerb};
use crate::ring::Identity;
use crate::time::{Time, jitter};
use crate::wire::Wire;

const PATIENCE: Duration = Duration::from_secs(1);

/// An item's content, if this release can read it, and its cas.
type Stored<T> = Option<(Option<T>, u64)>;

/// Reads one member's record and pulse, and fetches them only when they have changed.
pub struct Looker {
    address: SocketAddr,
    patience: Duration,
    wire: Option<Wire>,
    record: Stored<Record>,
    pulse: Stored<Pulse>,
}

impl Looker {
    pub fn new(address: SocketAddr, patience: Duration) -> Self {
        Self { address, patience, wire: None, record: None, pulse: None }
    }

    /// A memcached that restarts reuses cas values, so they are forgotten with the connection.
    pub fn disconnect(&mut self) {
        *self = Self::new(self.address, self.patience);
    }

    pub async fn wire(&mut self) -> io::Result<&mut Wire> {
        let wire = match self.wire.take() {
            Some(wire) => wire,
            None => Wire::connect(self.address, self.patience).await?,
        };
        Ok(self.wire.insert(wire))
    }

    pub async fn look(&mut self) -> io::Result<(Stored<Record>, Option<Pulse>)> {
        let (mut record, mut pulse) = (self.record.take(), self.pulse.take());
        let wire = self.wire().await?;
        // Unlike a get, `me` leaves the member's hit rate alone.
        wire.push(format!("me {RECORD_KEY}\r\nme {PULSE_KEY}"), None);
        let (record_cas, pulse_cas) = (cas(wire).await?, cas(wire).await?);
        refresh(wire, RECORD_KEY, record_cas, &mut record).await?;
        refresh(wire, PULSE_KEY, pulse_cas, &mut pulse).await?;
        (self.record, self.pulse) = (record.clone(), pulse.clone());
        Ok((record, pulse.and_then(|(pulse, _)| pulse)))
    }

    async fn sighting(&mut self, identity: &Identity) -> Sighting {
        let asked = Time::now();
        let reused = self.wire.is_some();
        let mut result = self.look().await;
        if reused && result.as_ref().is_err_and(|error| error.kind() != ErrorKind::TimedOut) {
            self.disconnect();
            result = self.look().await;
        }
        let (sight, pulse) = match result {
            Ok((Some((Some(record), cas)), pulse)) if record.member == *identity => {
                (Sight::Record { record, cas }, pulse)
            }
            Ok((Some((Some(_), _)), _)) => (Sight::Gone, None),
            Ok((Some((None, _)), _)) => (Sight::Silent, None),
            Ok((None, pulse)) => (Sight::Unrecorded, pulse),
            Err(error) => {
                self.disconnect();
                (if error.kind() == ErrorKind::ConnectionRefused { Sight::Gone } else { Sight::Silent }, None)
            }
        };
        let pulse = pulse.filter(|pulse| pulse.handoff_port != 0);
        Sighting { sight, pulse, asked, answered: Time::now() }
    }
}

async fn cas(wire: &mut Wire) -> io::Result<Option<u64>> {
    let reply = wire.reply(Expect::Debug).await?;
    Ok((reply.code() == b"ME").then(|| reply.cas()))
}

async fn refresh<T: DeserializeOwned>(
    wire: &mut Wire,
    key: &str,
    cas: Option<u64>,
    stored: &mut Stored<T>,
) -> io::Result<()> {
    if cas.is_none() {
        *stored = None;
    } else if cas != stored.as_ref().map(|(_, cas)| *cas) {
        let reply = wire.push(format!("mg {key} c v"), None).meta(MetaVerb::Get).await?;
        let decode = |value| handoff::decode(value).inspect_err(|why| warn!("cannot read {key}: {why}")).ok();
        *stored = reply.value.map(|value| (decode(value), reply.cas()));
    }
    Ok(())
}

/// Whether it took effect shows at the next look.
pub async fn write(wire: &mut Wire, Write { record, cas }: &Write) -> io::Result<()> {
    let (value, condition) = (handoff::encode(record), cas.map_or("ME".into(), |cas| format!("C{cas}")));
    wire.push(format!("ms {RECORD_KEY} {} {condition}", value.len()), Some(&value)).meta(MetaVerb::Set).await.map(drop)
}

/// Watches each peer from a task of its own, so that a silent one delays nothing.
pub struct Survey {
    tasks: JoinSet<()>,
    peers: BTreeMap<Identity, (AbortHandle, mpsc::Sender<Write>)>,
    interval: watch::Sender<Duration>,
    hurried: bool,
    sender: mpsc::Sender<(Identity, Sighting)>,
    receiver: mpsc::Receiver<(Identity, Sighting)>,
}

impl Default for Survey {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(4 * crate::ring::MOST_MEMBERS);
        Self {
            tasks: JoinSet::new(),
            peers: BTreeMap::new(),
            interval: watch::Sender::default(),
            hurried: false,
            sender,
            receiver,
        }
    }
}

impl Survey {
    pub fn watch(&mut self, peers: BTreeSet<Identity>, phase: Option<Phase>) {
        // Requests for moving keys wait during the switch. Large rings look less often, to spare the members.
        let (least, per_peer, most) = match phase {
            None => (250_000, 5000, 1_000_000),
            Some(Phase::Copying) => (50_000, 1000, 400_000),
            Some(Phase::Copied | Phase::Released) => (5000, 200, 200_000),
        };
        let interval = Duration::from_micros((per_peer * peers.len() as u64).clamp(least, most));
        self.interval.send_if_modified(|current| std::mem::replace(current, interval) != interval);
        self.hurried = phase > Some(Phase::Copying);

        self.peers.extract_if(.., |identity, _| !peers.contains(identity)).for_each(|(_, (task, _))| task.abort());
        while self.tasks.try_join_next().is_some() {}
        for identity in peers {
            self.peers.entry(identity).or_insert_with_key(|identity| {
                let (fences, receiver) = mpsc::channel(1);
                (
                    self.tasks.spawn(follow(
                        identity.clone(),
                        self.interval.subscribe(),
                        receiver,
                        self.sender.clone(),
                    )),
                    fences,
                )
            });
        }
    }

    pub fn is_hurried(&self) -> bool {
        self.hurried
    }

    pub fn sightings(&mut self) -> impl Iterator<Item = (Identity, Sighting)> {
        std::iter::from_fn(|| self.receiver.try_recv().ok())
    }

    /// The machine repeats a fence until it sees it in place.
    pub fn fence(&self, write: Write) {
        if let Some((_, fences)) = self.peers.get(&write.record.member) {
            let _ = fences.try_send(write);
        }
    }
}

async fn follow(
    identity: Identity,
    mut interval: watch::Receiver<Duration>,
    mut fences: mpsc::Receiver<Write>,
    sightings: mpsc::Sender<(Identity, Sighting)>,
) {
    let mut looker = Looker::new(identity.address, PATIENCE);
    while sightings.send((identity.clone(), looker.sighting(&identity).await)).await.is_ok() {
        let pause = jitter(*interval.borrow_and_update());
        tokio::select! {
            () = tokio::time::sleep(pause) => {}
            _ = interval.changed() => {}
            Some(fence) = fences.recv() => {
                warn!(member = %identity, "emptying a member whose keeper does not take part in the handoff");
                if async { write(looker.wire().await?, &fence).await }.await.is_err() {
                    looker.disconnect();
                }
            }
        }
    }
}

//! Reads one member's record and pulse, and fetches them only when they have changed.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::time::sleep;
use tracing::warn;

use crate::clock;
use crate::handoff::{
    self, Expansion, KnownEpochs, PULSE_KEY, Phase, Published, Pulse, RECORD_KEY, Reading, Record,
    SLOW_READING, SMALL_RECORD, Serial,
};
use crate::membership::Identity;
use crate::net::{Connection, Endpoint, Meter, refusal};
use crate::protocol::Code;
use crate::protocol::{Expect, MetaVerb};
use crate::sync::lock;

const ROSTER_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// An item's content, if this release can read it, and its cas.
type Stored<T> = Option<(Option<T>, u64)>;

pub struct RecordReader {
    member: Endpoint,
    timeout: Duration,
    /// Set for the keeper's own memcached, where its commands are counted.
    meter: Option<Arc<Meter>>,
    /// Set for a peer, whose record is read by its summary.
    peer: Option<(Identity, Arc<Mutex<KnownEpochs>>)>,
    connection: Option<Connection>,
    record: Stored<Published>,
    pulse: Stored<Pulse>,
    is_slow: bool,
}

impl RecordReader {
    pub fn new(member: Endpoint, timeout: Duration) -> Self {
        Self {
            member,
            timeout,
            meter: None,
            peer: None,
            connection: None,
            record: None,
            pulse: None,
            is_slow: false,
        }
    }

    pub fn metered(self, meter: Arc<Meter>) -> Self {
        Self {
            meter: Some(meter),
            ..self
        }
    }

    pub fn of_peer(self, member: Identity, epochs: Arc<Mutex<KnownEpochs>>) -> Self {
        Self {
            peer: Some((member, epochs)),
            ..self
        }
    }

    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    /// A memcached that restarts reuses cas values, so they are forgotten with the connection.
    pub fn disconnect(&mut self) {
        self.connection = None;
        self.record = None;
        self.pulse = None;
    }

    pub async fn connection(&mut self) -> io::Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.meter.iter().cloned().fold(
                self.member.connect(self.timeout).await?,
                Connection::metered,
            ),
        };
        Ok(self.connection.insert(connection))
    }

    /// Reads the record and the pulse. The serial is read too, unless the record cannot pass for a fence.
    pub async fn read(&mut self) -> io::Result<(Reading, Option<Pulse>)> {
        let mut item = self.record.take();
        let mut pulse = self.pulse.take();
        let known_cas = item.as_ref().map(|(_, cas)| *cas);
        // A slow peer's keys wait until its release is seen, so each reading should take a single round trip.
        let has_voted = |record: &Record| {
            record
                .handoff
                .as_ref()
                .is_some_and(|handoff| handoff.phase == Phase::Copied)
        };
        let is_awaited =
            matches!(&item, Some((Some(published), _)) if has_voted(&published.record));
        let mut record_cas = None;
        let mut needs_summary = self.peer.is_some() && self.is_slow && is_awaited;
        if !needs_summary {
            let asked = clock::now();
            let connection = self.connection().await?;
            // Unlike a get, `me` leaves the member's hit rate alone.
            connection.push(format!("me {RECORD_KEY}\r\nme {PULSE_KEY}"), None);
            let record = cas_and_size(connection).await?;
            let pulse_cas = cas(connection).await?;
            self.is_slow = clock::now().since(asked) >= SLOW_READING;
            record_cas = record.map(|(cas, _)| cas);
            needs_summary = self.peer.is_some()
                && record_cas != known_cas
                && record.is_some_and(|(_, size)| size > SMALL_RECORD);
            if !needs_summary {
                refresh(self.connection().await?, PULSE_KEY, pulse_cas, &mut pulse).await?;
            }
        }
        if needs_summary {
            (record_cas, item) = self.read_summary(&mut pulse).await?;
        }
        if refresh(self.connection().await?, RECORD_KEY, record_cas, &mut item).await?
            && let (Some((_, epochs)), Some((Some(published), _))) = (&self.peer, &item)
        {
            lock(epochs).learn(&published.record);
        }
        let is_no_fence = |record: &Record| {
            record.is_holding() || record.ring.is_none() && record.handoff.is_some()
        };
        let skips_serial =
            matches!(&item, Some((Some(published), _)) if is_no_fence(&published.record));
        let serial = if skips_serial {
            None
        } else {
            self.serial().await?
        };
        self.record = item.clone();
        self.pulse = pulse.clone();
        Ok((Reading { item, serial }, pulse.and_then(|(pulse, _)| pulse)))
    }

    /// Returns the record's cas, and the record if its summary was enough.
    async fn read_summary(
        &mut self,
        pulse: &mut Stored<Pulse>,
    ) -> io::Result<(Option<u64>, Stored<Published>)> {
        let connection = self.connection().await?;
        connection.push(format!("mg {RECORD_KEY} c f\r\nmg {PULSE_KEY} c v"), None);
        let reply = connection.meta(MetaVerb::Get).await?;
        let cas = (reply.code() == Code::Done).then(|| reply.cas());
        let flags = reply.flags();
        *pulse = receive(connection, PULSE_KEY).await?;
        let summary = pulse
            .as_ref()
            .and_then(|(pulse, _)| pulse.as_ref()?.summary);
        while let Some((member, epochs)) = &self.peer {
            let expansion = lock(epochs).expand(member, flags, summary, clock::now());
            match expansion {
                Expansion::Record(published) => {
                    return Ok((cas, cas.map(|cas| (Some(*published), cas))));
                }
                Expansion::Wait => sleep(ROSTER_POLL_INTERVAL).await,
                Expansion::Fetch => break,
            }
        }
        Ok((cas, None))
    }

    pub async fn serial(&mut self) -> io::Result<Option<Serial>> {
        let reply = self
            .connection()
            .await?
            .push(Serial::READ_COMMAND, None)
            .reply(Expect::Stats)
            .await?;
        if reply.is_error() {
            Err(refusal(reply.line))
        } else {
            Ok(Serial::find(reply.stats()))
        }
    }
}

/// Reads the reply to `me`: the item's cas, if there is an item.
pub async fn cas(connection: &mut Connection) -> io::Result<Option<u64>> {
    Ok(cas_and_size(connection).await?.map(|(cas, _)| cas))
}

async fn cas_and_size(connection: &mut Connection) -> io::Result<Option<(u64, u64)>> {
    let reply = connection.reply(Expect::Debug).await?;
    if reply.is_error() {
        Err(refusal(reply.line))
    } else {
        Ok((reply.code() == Code::Debug).then(|| (reply.cas(), reply.item_size())))
    }
}

/// Returns whether it had to fetch the item.
async fn refresh<T: DeserializeOwned>(
    connection: &mut Connection,
    key: &str,
    cas: Option<u64>,
    stored: &mut Stored<T>,
) -> io::Result<bool> {
    stored.take_if(|(_, stored)| Some(*stored) != cas);
    let fetches = cas.is_some() && stored.is_none();
    if fetches {
        *stored = receive(connection.push(format!("mg {key} c v"), None), key).await?;
    }
    Ok(fetches)
}

async fn receive<T: DeserializeOwned>(
    connection: &mut Connection,
    key: &str,
) -> io::Result<Stored<T>> {
    let reply = connection.meta(MetaVerb::Get).await?;
    let decode = |value| {
        handoff::decode(value)
            .inspect_err(|why| warn!("cannot read {key}: {why}"))
            .ok()
    };
    Ok(reply.value.map(|value| (decode(value), reply.cas())))
}

//! Reads one member's record and pulse, and fetches them only when they have changed.
//!
//! A record holds up to two rosters, so it is large in a large ring. A peer's large record is not
//! fetched at all where the summary in its pulse names only epochs that this keeper knows.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::time::sleep;
use tracing::warn;

use super::control::read_details;
use crate::clock;
use crate::handoff::{
    self, Expansion, KnownEpochs, PULSE_KEY, Phase, Published, Pulse, RECORD_KEY, Reading, Record,
    SLOW_READING, SMALL_RECORD, Serial,
};
use crate::membership::Identity;
use crate::net::{Connection, Endpoint, Meter, refusal};
use crate::protocol::{Code, Expect, MetaLine, MetaVerb};
use crate::sync::lock;

/// How often a reader looks whether another reader has fetched the roster that both need.
const ROSTER_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A control item as it was last fetched.
#[derive(Clone)]
struct FetchedItem<T> {
    /// `None` if this release cannot read the item.
    content: Option<T>,
    cas: u64,
}

/// The record and the pulse as they were last fetched. Each is `None` if it was missing.
#[derive(Clone, Default)]
struct FetchedItems {
    record: Option<FetchedItem<Published>>,
    pulse: Option<FetchedItem<Pulse>>,
}

impl FetchedItems {
    fn record(&self) -> Option<&Record> {
        let published = self.record.as_ref()?.content.as_ref()?;
        Some(&published.record)
    }

    fn pulse(&self) -> Option<&Pulse> {
        self.pulse.as_ref()?.content.as_ref()
    }

    fn has_voted(&self) -> bool {
        let handoff = self.record().and_then(|record| record.handoff.as_ref());
        handoff.is_some_and(|handoff| handoff.phase == Phase::Copied)
    }

    /// Whether the record is missing, or could be the empty one with which keepers fence a member.
    fn may_be_fence(&self) -> bool {
        let Some(record) = self.record() else {
            return true;
        };
        let is_in_first_handoff = record.ring.is_none() && record.handoff.is_some();
        !record.is_holding() && !is_in_first_handoff
    }
}

/// What it takes to make a peer's record from its summary.
struct SummarySource {
    member: Identity,
    /// The readers of all peers share what they have learnt.
    epochs: Arc<Mutex<KnownEpochs>>,
}

pub struct RecordReader {
    member: Endpoint,
    timeout: Duration,
    /// Only the commands to the keeper's own memcached are counted.
    meter: Option<Arc<Meter>>,
    /// Only a peer's record is read by its summary.
    peer: Option<SummarySource>,
    connection: Option<Connection>,
    fetched: FetchedItems,
    /// Whether the last round trip took long.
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
            fetched: FetchedItems::default(),
            is_slow: false,
        }
    }

    pub fn metered(mut self, meter: Arc<Meter>) -> Self {
        self.meter = Some(meter);
        self
    }

    pub fn of_peer(mut self, member: Identity, epochs: Arc<Mutex<KnownEpochs>>) -> Self {
        self.peer = Some(SummarySource { member, epochs });
        self
    }

    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    /// Forgets the items too, because a memcached that restarts reuses cas values.
    pub fn disconnect(&mut self) {
        self.connection = None;
        self.fetched = FetchedItems::default();
    }

    /// The connection to the member, which is opened if there is none.
    pub async fn connection(&mut self) -> io::Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        Ok(self.connection.insert(connection))
    }

    async fn connect(&self) -> io::Result<Connection> {
        let connection = self.member.connect(self.timeout).await?;
        match &self.meter {
            Some(meter) => Ok(connection.metered(meter.clone())),
            None => Ok(connection),
        }
    }

    /// Reads the record and the pulse. The serial is read too if the record may be a fence.
    pub async fn read(&mut self) -> io::Result<(Reading, Option<Pulse>)> {
        // A reading that fails leaves nothing remembered.
        let mut items = std::mem::take(&mut self.fetched);

        // A slow peer's keys wait until its release is seen. So from its vote on, each reading
        // should take a single round trip.
        let record_cas = if self.peer.is_some() && self.is_slow && items.has_voted() {
            self.read_summary(&mut items).await?
        } else {
            self.look_for_changes(&mut items).await?
        };

        let connection = self.connection().await?;
        let was_fetched = refresh(connection, RECORD_KEY, record_cas, &mut items.record).await?;
        if was_fetched
            && let Some(peer) = &self.peer
            && let Some(record) = items.record()
        {
            lock(&peer.epochs).learn(record);
        }

        let mut serial = None;
        if items.may_be_fence() {
            serial = self.serial().await?;
        }

        self.fetched = items.clone();
        let item = items.record.map(|record| (record.content, record.cas));
        let pulse = items.pulse.and_then(|pulse| pulse.content);
        Ok((Reading { item, serial }, pulse))
    }

    /// Brings the pulse up to date, and returns the cas that the record has now.
    async fn look_for_changes(&mut self, items: &mut FetchedItems) -> io::Result<Option<u64>> {
        let asked = clock::now();
        let connection = self.connection().await?;
        // Unlike a get, `me` leaves the member's hit rate alone.
        connection.push(MetaLine::debug(RECORD_KEY), None);
        connection.push(MetaLine::debug(PULSE_KEY), None);
        let record = read_details(connection).await?;
        let pulse = read_details(connection).await?;
        self.is_slow = clock::now().since(asked) >= SLOW_READING;

        let record_cas = record.map(|record| record.cas);
        let has_changed = record_cas != items.record.as_ref().map(|known| known.cas);
        let is_large = record.is_some_and(|record| record.size > SMALL_RECORD);
        if self.peer.is_some() && has_changed && is_large {
            return self.read_summary(items).await;
        }

        let pulse_cas = pulse.map(|pulse| pulse.cas);
        let connection = self.connection().await?;
        refresh(connection, PULSE_KEY, pulse_cas, &mut items.pulse).await?;
        Ok(record_cas)
    }

    /// Fetches the pulse, and makes the record from its summary. If that is not enough, the record
    /// is left to be fetched. Returns the cas that the record has now.
    async fn read_summary(&mut self, items: &mut FetchedItems) -> io::Result<Option<u64>> {
        let connection = self.connection().await?;
        connection.push(MetaLine::get(RECORD_KEY).return_cas().return_flags(), None);
        connection.push(MetaLine::get(PULSE_KEY).return_cas().return_value(), None);
        let reply = connection.meta(MetaVerb::Get).await?;
        let cas = (reply.code() == Code::Done).then(|| reply.cas());
        // The record's flags hold its serial, which ties the summary to this very version.
        let flags = reply.flags();
        items.pulse = receive(connection, PULSE_KEY).await?;
        items.record = None;

        let Some(peer) = &self.peer else {
            return Ok(cas);
        };
        let summary = items.pulse().and_then(|pulse| pulse.summary);
        loop {
            let expansion = lock(&peer.epochs).expand(&peer.member, flags, summary, clock::now());
            match expansion {
                Expansion::Record(published) => {
                    let content = Some(*published);
                    items.record = cas.map(|cas| FetchedItem { content, cas });
                    return Ok(cas);
                }
                Expansion::Fetch => return Ok(cas),
                Expansion::Wait => sleep(ROSTER_POLL_INTERVAL).await,
            }
        }
    }

    /// Reads the serial from the setting of memcached in which it outlasts a flush.
    pub async fn serial(&mut self) -> io::Result<Option<Serial>> {
        let connection = self.connection().await?;
        connection.push(Serial::READ_COMMAND, None);
        let reply = connection.reply(Expect::Stats).await?;
        if reply.is_error() {
            return Err(refusal(reply.line));
        }
        Ok(Serial::find(reply.stats()))
    }
}

/// Brings `known` up to date, given the `cas` that the item has now. Returns whether that took a
/// fetch.
async fn refresh<T: DeserializeOwned>(
    connection: &mut Connection,
    key: &str,
    cas: Option<u64>,
    known: &mut Option<FetchedItem<T>>,
) -> io::Result<bool> {
    let Some(cas) = cas else {
        *known = None;
        return Ok(false);
    };
    if known.as_ref().is_some_and(|known| known.cas == cas) {
        return Ok(false);
    }
    connection.push(MetaLine::get(key).return_cas().return_value(), None);
    *known = receive(connection, key).await?;
    Ok(true)
}

/// Reads the reply to a get of the control item `key`.
async fn receive<T: DeserializeOwned>(
    connection: &mut Connection,
    key: &str,
) -> io::Result<Option<FetchedItem<T>>> {
    let reply = connection.meta(MetaVerb::Get).await?;
    let Some(value) = reply.value else {
        return Ok(None);
    };
    let decoded = handoff::decode(value);
    if let Err(why) = &decoded {
        warn!("cannot read {key}: {why}");
    }
    Ok(Some(FetchedItem {
        content: decoded.ok(),
        cas: reply.cas(),
    }))
}

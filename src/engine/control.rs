//! The operations that carry a view's control requests to a member, and the answers back.

use std::cell::RefMut;

use tracing::{debug, trace, warn};

use super::event::{ConnectionId, PoolId};
use super::inflight::{Caller, Inflight, MemberRequest, Operation, Pending};
use super::pool::{Pool, Response};
use super::pools::Pools;
use crate::handoff::{
    self, ControlRequest, EpochId, Expansion, GateReply, PULSE_KEY, Published, Pulse, RECORD_KEY,
    SMALL_RECORD, Serial,
};
use crate::protocol::{Code, Expect, MetaLine, Query, words};
use crate::time::Time;

/// A request for a member without a connection is dropped, since the next connection starts afresh.
pub fn start(
    pool: PoolId,
    request: ControlRequest,
    inflight: &mut Inflight,
    pools: &mut Pools,
    now: Time,
) {
    let Some(connection) = pools.connection_id(pool, request.member()) else {
        return;
    };
    trace!(?request, "sending a control request");
    inflight.start(Caller::Nobody, pools, now, |operation| async move {
        let control = Control {
            operation,
            connection,
        };
        // Each returns `None` if the connection has been dropped, and nothing is left to do then.
        match request {
            ControlRequest::Record(_) => control.renew_lease().await,
            ControlRequest::Serial(_) => control.read_serial().await,
            ControlRequest::TakePermit(_, handoff) => control.take_permit(handoff).await,
            ControlRequest::ReturnPermit(_, handoff) => control.return_permit(handoff).await,
        };
    });
}

/// One reading of a member's record.
struct RecordReading {
    /// `None` if the record is missing or cannot be decoded.
    record: Option<Box<Published>>,
    /// `None` if the record is missing.
    cas: Option<u64>,
    /// When the reading was asked for. The lease runs from then.
    asked: Time,
}

struct Control {
    operation: Operation,
    connection: ConnectionId,
}

impl Control {
    /// Reads the cas of the member's record, and the record itself only if that has changed.
    async fn renew_lease(&self) -> Option<()> {
        let asked = self.operation.now();
        // Unlike a get, `me` leaves the member's hit rate alone.
        let line = MetaLine::debug(RECORD_KEY);
        let (item, may_be_old) = self.send(line.query(), read_details)?.await;
        if may_be_old {
            // No request is sent before the first lease, and so none before this is known.
            let line = MetaLine::get(RECORD_KEY);
            self.send(line.query(), note_meta_commands)?.await;
        }
        let cas = item.map(|(cas, _)| cas);
        let now = self.operation.now();
        let has_changed = self
            .pool()?
            .handle_record_cas(self.connection, cas, asked, now);
        if !has_changed {
            return Some(());
        }

        let reading = match item {
            Some((_, size)) if size > SMALL_RECORD => self.read_by_summary().await?,
            _ => self.read_record().await?,
        };
        while !self.offer_record(&reading)? {
            self.operation.wait_for_change().await;
        }
        if let Some(published) = &reading.record {
            debug!(record = %published.record, "read a member's record");
        }
        Some(())
    }

    async fn read_record(&self) -> Option<RecordReading> {
        let line = MetaLine::get(RECORD_KEY).return_cas().return_value();
        Some(self.send(line.query(), read_record)?.await)
    }

    /// Works a large record out from the summary in the member's pulse, to save fetching it.
    async fn read_by_summary(&self) -> Option<RecordReading> {
        let asked = self.operation.now();
        let record_line = MetaLine::get(RECORD_KEY).return_cas().return_flags();
        let pulse_line = MetaLine::get(PULSE_KEY).return_value();
        let item = self.send(record_line.query(), read_cas_and_flags)?;
        let pulse = self.send(pulse_line.query(), read_pulse)?;
        let (cas, flags) = item.await.unzip();
        let Pulse { summary, zones, .. } = pulse.await.unwrap_or_default();

        loop {
            let now = self.operation.now();
            let flags = flags.unwrap_or(0);
            let expansion = self
                .pool()?
                .expand_summary(self.connection, flags, summary, now);
            match expansion {
                Expansion::Record(mut record) => {
                    record.zones = zones;
                    let record = Some(record);
                    return Some(RecordReading { record, cas, asked });
                }
                Expansion::Fetch => return self.read_record().await,
                Expansion::Wait => self.operation.wait_for_change().await,
            }
        }
    }

    /// Returns whether the pool has taken the record. It cannot before it has built the rings.
    fn offer_record(&self, reading: &RecordReading) -> Option<bool> {
        Some(self.pool()?.handle_record(
            self.connection,
            reading.record.as_deref(),
            reading.cas,
            reading.asked,
            self.operation.now(),
        ))
    }

    async fn read_serial(&self) -> Option<()> {
        let asked = self.operation.now();
        let query = Query::line(Serial::READ_COMMAND.as_bytes(), Expect::Stats);
        let serial = self.send(query, read_serial)?.await;

        let member = self.connection.member;
        let now = self.operation.now();
        self.pool()?
            .update_view(now, |view| view.handle_serial(member, serial, asked, now));
        Some(())
    }

    async fn take_permit(&self, handoff: EpochId) -> Option<()> {
        let asked = self.operation.now();
        let line = MetaLine::arithmetic(handoff.gate_key()).return_value();
        let reply = self.send(line.query(), read_gate)?.await;

        let member = self.connection.member;
        let now = self.operation.now();
        trace!(member, ?reply, "asked for a permit");
        self.pool()?.update_view(now, |view| {
            view.handle_permit(member, handoff, reply, asked, now);
        });
        Some(())
    }

    async fn return_permit(&self, handoff: EpochId) -> Option<()> {
        let line = MetaLine::arithmetic(handoff.gate_key()).decrement();
        // The reply makes no difference, since a permit that is not returned expires by itself.
        self.send(line.query(), |_| ())?.await;

        let member = self.connection.member;
        let now = self.operation.now();
        self.pool()?
            .update_view(now, |view| view.handle_permit_returned(member));
        Some(())
    }

    fn send<T: 'static>(&self, query: Query, read: fn(Response) -> T) -> Option<Pending<T>> {
        let member = self.connection.pool_member();
        self.operation
            .send_to(member, MemberRequest::new(query), read)
    }

    /// `None` once the connection has been dropped. What was learnt on it is void then, because
    /// memcached may have restarted.
    fn pool(&self) -> Option<RefMut<'_, Pool>> {
        let ConnectionId { pool, member, .. } = self.connection;
        let pools = self.operation.pools();
        if pools.connection_id(pool, member) != Some(self.connection) {
            return None;
        }
        RefMut::filter_map(pools, |pools| pools.get_mut(pool)).ok()
    }
}

/// Returns the record's cas and size, and whether the member must be asked for a meta command. A
/// member that refuses `me` can have no keeper, and so has no record.
fn read_details(response: Response) -> (Option<(u64, u64)>, bool) {
    let is_refused = response.code() == Some(Code::ClientError);
    let may_be_old = is_refused && response.stats.has_meta_commands.is_none();
    let item = response.hit().map(|hit| (hit.cas(), hit.item_size()));
    (item, may_be_old)
}

fn note_meta_commands(response: Response) {
    if let Some(code) = response.code() {
        response.stats.has_meta_commands = Some(code != Code::ClientError);
    }
}

fn read_cas_and_flags(response: Response) -> Option<(u64, u64)> {
    let reply = response.reply()?;
    (reply.code() == Code::Done).then(|| (reply.cas(), reply.flags()))
}

/// Without a summary the whole record is fetched, and a fault in that is logged.
fn read_pulse(response: Response) -> Option<Pulse> {
    handoff::decode(response.hit()?.value?).ok()
}

fn read_record(response: Response) -> RecordReading {
    let mut reading = RecordReading {
        record: None,
        cas: None,
        asked: response.entry.sent,
    };
    if let Some(hit) = response.hit() {
        reading.cas = Some(hit.cas());
        match handoff::decode(hit.value.unwrap_or_default()) {
            Ok(record) => reading.record = Some(record),
            Err(why) => warn!("cannot read a member's record: {why}"),
        }
    }
    reading
}

fn read_serial(response: Response) -> Option<Serial> {
    Serial::find(response.reply()?.stats())
}

fn read_gate(response: Response) -> GateReply {
    let Some(reply) = response.reply() else {
        return GateReply::Error;
    };
    match reply.value.and_then(words::digits) {
        Some(count) => GateReply::Count(count),
        None if reply.code() == Code::NotFound => GateReply::Missing,
        None => GateReply::Error,
    }
}

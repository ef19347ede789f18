//! The operations that carry the view's control requests to a member, and the answers back.

use tracing::{debug, trace, warn};

use super::event::{ConnectionId, PoolId};
use super::inflight::{Caller, Context, Inflight, Requester, Step, Task};
use super::pool::Response;
use super::pool::pipeline::Answer;
use super::pools::Pools;
use crate::handoff::{
    self, ControlRequest, EpochId, Expansion, GateReply, PULSE_KEY, Published, Pulse, RECORD_KEY,
    SMALL_RECORD, Serial, Summary,
};
use crate::protocol::Code;
use crate::protocol::{Expect, MetaVerb, Query, words};
use crate::time::Time;

/// A request for a member without a connection is dropped: the next connection starts afresh.
pub fn start(
    pool: PoolId,
    request: ControlRequest,
    inflight: &mut Inflight,
    pools: &mut Pools,
    now: Time,
) {
    let Some(connection) = pools
        .get(pool)
        .and_then(|pool| pool.members.connection_id(request.member()))
    else {
        return;
    };
    trace!(?request, "sending a control request");
    let arithmetic = Expect::Meta(MetaVerb::Arithmetic);
    let (state, line, expect) = match request {
        // Unlike a get, `me` leaves the member's hit rate alone.
        ControlRequest::Record(_) => (
            State::RecordCas { cas: None, size: 0 },
            format!("me {RECORD_KEY}"),
            Expect::Debug,
        ),
        ControlRequest::Serial(_) => (
            State::Serial(None),
            Serial::READ_COMMAND.into(),
            Expect::Stats,
        ),
        ControlRequest::TakePermit(_, handoff) => (
            State::Permit(handoff, GateReply::Error),
            format!("ma {} v", handoff.gate_key()),
            arithmetic,
        ),
        ControlRequest::ReturnPermit(_, handoff) => (
            State::Returned,
            format!("ma {} MD", handoff.gate_key()),
            arithmetic,
        ),
    };
    inflight.start(Caller::Nobody, pools, now, |requester| {
        requester.send_to(
            connection.pool_member(),
            &Query::line(line.as_bytes(), expect),
        );
        Control {
            connection,
            asked: now,
            state,
        }
    });
}

/// What was last asked, with its answer once that has come.
enum State {
    RecordCas {
        cas: Option<u64>,
        size: u64,
    },
    /// The cas and the flags of the record's item, and then the summary in the pulse.
    Summary {
        item: Option<(u64, u64)>,
        summary: Option<Summary>,
    },
    Record {
        record: Option<Box<Published>>,
        cas: Option<u64>,
    },
    Serial(Option<Serial>),
    Permit(EpochId, GateReply),
    /// If this fails, the permit expires by itself.
    Returned,
}

struct Control {
    connection: ConnectionId,
    /// When the last request was sent. A lease or a permit runs from then.
    asked: Time,
    state: State,
}

impl Control {
    fn ask_summary(&mut self, requester: &mut Requester, now: Time) -> Step {
        self.state = State::Summary {
            item: None,
            summary: None,
        };
        self.ask(&format!("mg {RECORD_KEY} c f"), requester, now);
        self.ask(&format!("mg {PULSE_KEY} v"), requester, now)
    }

    fn ask_record(&mut self, requester: &mut Requester, now: Time) -> Step {
        self.state = State::Record {
            record: None,
            cas: None,
        };
        self.ask(&format!("mg {RECORD_KEY} c v"), requester, now)
    }

    fn ask(&mut self, line: &str, requester: &mut Requester, now: Time) -> Step {
        self.asked = now;
        requester.send_to(
            self.connection.pool_member(),
            &Query::line(line.as_bytes(), Expect::Meta(MetaVerb::Get)),
        );
        Step::Await
    }
}

impl Task for Control {
    fn handle_response(&mut self, response: Response, _: &mut Context) {
        let hit = response.hit();
        let reply = if let Answer::Reply(reply) = response.answer {
            Some(reply)
        } else {
            None
        };
        match &mut self.state {
            State::RecordCas { cas, size } => {
                (*cas, *size) = (
                    hit.map(|hit| hit.cas()),
                    hit.map_or(0, |hit| hit.item_size()),
                )
            }
            State::Summary { item, summary } => match reply {
                Some(reply) if reply.code() == Code::Done => {
                    *item = Some((reply.cas(), reply.flags()))
                }
                // Without a summary the whole record is fetched, and a fault in that is logged.
                _ => {
                    *summary =
                        hit.and_then(|hit| handoff::decode::<Pulse>(hit.value?).ok()?.summary)
                }
            },
            State::Record { record, cas } => {
                let decode = |value| {
                    handoff::decode(value)
                        .inspect_err(|why| warn!("cannot read a member's record: {why}"))
                        .ok()
                };
                *record = hit.and_then(|hit| decode(hit.value?));
                *cas = hit.map(|hit| hit.cas());
            }
            State::Serial(serial) => *serial = reply.and_then(|reply| Serial::find(reply.stats())),
            State::Permit(_, gate) => {
                *gate = match hit.and_then(|hit| words::digits(hit.value?)) {
                    Some(count) => GateReply::Count(count),
                    None if reply.is_some_and(|reply| reply.code() == Code::NotFound) => {
                        GateReply::Missing
                    }
                    None => GateReply::Error,
                };
            }
            State::Returned => {}
        }
    }

    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        let connection = self.connection;
        let member = self.connection.member;
        let asked = self.asked;
        let now = context.now;
        // What was learnt on a connection is void once that has been dropped: memcached may have restarted.
        let pool = requester.pools.get_mut(connection.pool);
        let Some(pool) = pool.filter(|pool| pool.members.connection_id(member) == Some(connection))
        else {
            return Step::Done;
        };
        match self.state {
            State::RecordCas { cas, size }
                if pool.handle_record_cas(connection, cas, asked, now) =>
            {
                return if size > SMALL_RECORD {
                    self.ask_summary(requester, now)
                } else {
                    self.ask_record(requester, now)
                };
            }
            State::Summary { item, summary } => {
                let (cas, flags) = item.unzip();
                return match pool.expand_summary(connection, flags.unwrap_or(0), summary, now) {
                    Expansion::Record(record) => {
                        self.state = State::Record {
                            record: Some(record),
                            cas,
                        };
                        Step::Await
                    }
                    Expansion::Fetch => self.ask_record(requester, now),
                    Expansion::Wait => Step::Hold,
                };
            }
            State::Record { ref record, cas } => {
                if !pool.handle_record(connection, record.as_deref(), cas, asked, now) {
                    return Step::Hold;
                }
                record.iter().for_each(
                    |published| debug!(record = %published.record, "read a member's record"),
                );
            }
            State::Serial(serial) => {
                pool.update_view(now, |view| view.handle_serial(member, serial, asked, now))
            }
            State::Permit(handoff, reply) => {
                trace!(member, ?reply, "asked for a permit");
                pool.update_view(now, |view| {
                    view.handle_permit(member, handoff, reply, asked, now)
                });
            }
            State::Returned => pool.update_view(now, |view| view.handle_permit_returned(member)),
            State::RecordCas { .. } => {}
        }
        Step::Done
    }
}

//! What the engine asks of its driver, besides writing bytes.

use std::net::SocketAddr;
use std::sync::Arc;

use super::completion::RequestId;
use crate::handoff::MemberId;
use crate::protocol::reply::{Reply, TimeLeft};
use crate::protocol::{Code, KeyList, Shape, TOO_LARGE, cas};
use crate::ring::Roster;

/// The driver's own number for a call.
pub type CallId = usize;

/// One pool. A pool whose settings change is replaced by one with another id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PoolId(pub u32);

/// One member among those of all pools.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PoolMember {
    pub pool: PoolId,
    pub member: MemberId,
}

/// Which of a member's connections a request takes. A member answers each connection in order, so
/// reads that may bring many bytes are kept from the main one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// For all writes, all requests of the proxy's own, and single reads.
    Main,
    /// For the reads of multi-gets and pipelines, whose size is small or unknown.
    Batch,
    /// For the reads of a client that has been getting many bytes.
    Bulk,
}

impl Lane {
    pub const ALL: [Self; 3] = [Self::Main, Self::Batch, Self::Bulk];
}

/// One connection to one member. A later connection to the same member has another id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId {
    pub pool: PoolId,
    pub(super) member: MemberId,
    pub(super) lane: Lane,
    pub(super) number: u64,
}

impl ConnectionId {
    #[inline]
    pub(super) fn pool_member(self) -> PoolMember {
        PoolMember {
            pool: self.pool,
            member: self.member,
        }
    }
}

#[derive(Debug)]
pub enum Event {
    Connect(ConnectionId, SocketAddr),
    Disconnect(ConnectionId),
    /// A pool that had left the routes has finished its requests, and has no connection left.
    PoolRemoved(PoolId),
    /// Building takes milliseconds, so it is left to another thread. The ring must be built through
    /// the shared cache.
    BuildRing(PoolId, Arc<Roster>),
    /// The driver writes this reply to the client itself, and may hold `memory` bytes to do so.
    ListKeys {
        request: RequestId,
        list: KeyList,
        memory: usize,
    },
    /// Only the driver knows the address at which the client has reached the proxy.
    DescribeCluster(RequestId, Shape),
    CallFinished(CallId, CallReply),
}

/// The reply to a meta command, taken apart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CallReply {
    /// The command took effect, and returned no value.
    Done,
    Value {
        data: Vec<u8>,
        flags: u64,
        cas: u64,
        seconds_left: Option<u64>,
    },
    NotFound,
    /// The condition of a store did not hold.
    NotStored,
    TooLarge,
    /// The member would not run the command, and answered with this line.
    Refused(Vec<u8>),
    Unavailable,
}

impl CallReply {
    pub fn new(reply: &Reply, salt: u64) -> Self {
        match (reply.code(), reply.value) {
            (_, Some(data)) => Self::Value {
                data: data.into(),
                flags: reply.flags(),
                cas: cas::salted(reply.cas(), salt),
                seconds_left: reply.time_left().and_then(TimeLeft::seconds),
            },
            (Code::Done, _) => Self::Done,
            (Code::Miss | Code::NotFound, _) => Self::NotFound,
            (Code::NotStored | Code::Exists, _) => Self::NotStored,
            _ if reply.raw == TOO_LARGE => Self::TooLarge,
            (Code::ServerError, _) => Self::Unavailable,
            _ => Self::Refused(reply.line.into()),
        }
    }
}

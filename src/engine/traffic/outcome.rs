//! How a client's request has ended, and why if it has failed.

use crate::protocol::{Code, ErrorKind, Verb};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestOutcome {
    Hit,
    /// The key is absent, for a retrieval or for a command that needs an item.
    Miss,
    Ok,
    /// The condition of a store did not hold.
    NotStored,
    /// This includes a failed read that the client was given as a miss.
    Error,
}

impl RequestOutcome {
    pub const ALL: [Self; 5] = [
        Self::Hit,
        Self::Miss,
        Self::Ok,
        Self::NotStored,
        Self::Error,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Ok => "ok",
            Self::NotStored => "not_stored",
            Self::Error => "error",
        }
    }

    #[inline(always)]
    pub fn of_reply(verb: Verb, code: Code) -> Self {
        match code {
            Code::Value | Code::Done if verb.is_retrieval() => Self::Hit,
            Code::Miss | Code::NotFound => Self::Miss,
            Code::NotStored | Code::Exists => Self::NotStored,
            Code::ServerError | Code::ClientError | Code::LimitRefused => Self::Error,
            Code::Value | Code::Done | Code::Number | Code::Debug | Code::Stats => Self::Ok,
        }
    }
}

/// The real cause of an error. The reply itself often cannot say, since clients give up on their
/// server after most texts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ErrorReason {
    /// The key's pool has no members.
    NoRing,
    /// The key's owner is down, or its connection broke.
    MemberDown,
    /// The key's owner answers, but its keeper does not confirm in time that it has the key.
    NotServing,
    /// Too few of the key's holders are up and trusted.
    Replicas,
    OutdatedSettings,
    NoPool,
    ReservedKey,
    /// The value exceeds the limit of the member or of the proxy.
    TooLarge,
    /// The reply has found no room under the proxy's memory cap.
    ProxyMemory,
    /// The member itself has run out of memory.
    OutOfMemory,
    MemberError,
    /// The member is too old for a request of the binary or the meta protocol.
    NoMetaCommands,
    BadRequest,
    Forbidden,
}

impl ErrorReason {
    pub const ALL: [Self; 14] = [
        Self::NoRing,
        Self::MemberDown,
        Self::NotServing,
        Self::Replicas,
        Self::OutdatedSettings,
        Self::NoPool,
        Self::ReservedKey,
        Self::TooLarge,
        Self::ProxyMemory,
        Self::OutOfMemory,
        Self::MemberError,
        Self::NoMetaCommands,
        Self::BadRequest,
        Self::Forbidden,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::NoRing => "no_ring",
            Self::MemberDown => "member_down",
            Self::NotServing => "not_serving",
            Self::Replicas => "replicas",
            Self::OutdatedSettings => "outdated_settings",
            Self::NoPool => "no_pool",
            Self::ReservedKey => "reserved_key",
            Self::TooLarge => "too_large",
            Self::ProxyMemory => "proxy_memory",
            Self::OutOfMemory => "out_of_memory",
            Self::MemberError => "member_error",
            Self::NoMetaCommands => "no_meta_commands",
            Self::BadRequest => "bad_request",
            Self::Forbidden => "forbidden",
        }
    }

    /// Whether the key's owner is at fault.
    pub fn is_of_member(self) -> bool {
        matches!(
            self,
            Self::MemberDown
                | Self::NotServing
                | Self::OutOfMemory
                | Self::MemberError
                | Self::NoMetaCommands
        )
    }

    /// Whether the application is at fault, and the cache is working as it should.
    pub fn is_of_application(self) -> bool {
        matches!(
            self,
            Self::NoPool | Self::ReservedKey | Self::TooLarge | Self::BadRequest | Self::Forbidden
        )
    }
}

impl From<ErrorKind> for ErrorReason {
    fn from(kind: ErrorKind) -> Self {
        match kind {
            ErrorKind::BadRequest => Self::BadRequest,
            ErrorKind::TooLarge => Self::TooLarge,
            ErrorKind::Forbidden => Self::Forbidden,
            ErrorKind::OutOfMemory => Self::OutOfMemory,
            ErrorKind::Incomplete => Self::MemberDown,
            ErrorKind::Server => Self::MemberError,
        }
    }
}

/// Whether a request that has ended so has flushed the cache. A flush that has missed a member is
/// an error, but has emptied the others.
pub fn has_flushed(verb: Verb, reason: Option<ErrorReason>) -> bool {
    verb == Verb::Flush && matches!(reason, None | Some(ErrorReason::MemberDown))
}

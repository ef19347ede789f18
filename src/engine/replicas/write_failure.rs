//! Why a client is told that its write to a replicated cache has failed.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WriteFailure {
    #[error("no replica is the home")]
    NoHome,
    #[error("the key's owner in the home is down, and no other replica is trusted")]
    HomeUnavailable,
    #[error("most of the key's holders are down")]
    TooFewHolders,
    #[error("a holder of the key is down for this proxy, but the keepers can reach it")]
    HolderUnreachable,
    #[error("the home's reply was lost or late")]
    ReplyLost,
    #[error("every try has met a placeholder")]
    Placeholders,
    #[error("a replica has kept failing to drop its copy")]
    CopyKept,
    #[error("it has waited too long for a home, a route or a mark")]
    Held,
    /// The other home may have ordered other writes of the key meanwhile.
    #[error("the home was lost before the copies had the write")]
    HomeChanged,
}

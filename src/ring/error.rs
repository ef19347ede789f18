//! What can be wrong with the settings of a placement.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlacementError {
    #[error("{given:?} is not a placement: expected one of {known}")]
    UnknownScheme { given: String, known: String },
    #[error("{given:?} is not a hash: expected one of {known}")]
    UnknownHash { given: String, known: String },
    #[error(
        "a hash tag is two ASCII characters, such as \"{{}}\", or \"after:\" and 1 to 249 bytes"
    )]
    InvalidHashTag,
    #[error("virtual nodes can be set for the memring placement only")]
    FixedVirtualNodes,
    #[error("virtual nodes must be 1 to 65536")]
    VirtualNodesOutOfRange,
}

//! Why a source of members cannot be used at all.

use crate::membership::MAX_MEMBERS;
use crate::yaml;

pub(super) const MAX_NAME_LENGTH: usize = 253;

#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    #[error("expected NAME or NAMESPACE/NAME, each of lower-case letters, digits and '-'")]
    InvalidService,
    #[error("expected NAME=HOST:PORT")]
    InvalidMember,
    #[error("the name {0:?} must be 1 to {MAX_NAME_LENGTH} bytes without white space")]
    InvalidName(String),
    #[error("the address {0:?} must be HOST:PORT, such as 127.0.0.1:11211 or [::1]:11211")]
    InvalidAddress(String),
    #[error("two members are named {0:?}")]
    DuplicateName(String),
    #[error("{0} members are more than the limit of {MAX_MEMBERS}")]
    TooManyMembers(usize),
    #[error(transparent)]
    File(#[from] yaml::Error),
    #[error("--dns {name:?} is not NAME or NAME:PORT: {cause}")]
    InvalidDnsName { name: String, cause: String },
    #[error("cannot set up DNS (see --dns-server): {0}")]
    NoResolver(String),
    #[error(
        "cannot find the API server \
         (in a pod, mount a service account token; elsewhere, set KUBECONFIG): {0}"
    )]
    NoApiServer(String),
    #[error("cannot use the API server's settings: {0}")]
    InvalidApiSettings(String),
}

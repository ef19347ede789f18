//! Who the members of a cache are, as discovery lists them.

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

pub const MAX_MEMBERS: usize = 4096;

/// One memcached. A pod that comes back at another address owns the same keys, but is another
/// identity.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Identity {
    pub name: String,
    pub address: SocketAddr,
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} ({})", self.name, self.address)
    }
}

/// A memcached on a ring. Its share of the keys is in proportion to its weight.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Member {
    #[serde(flatten)]
    pub identity: Identity,
    pub weight: u32,
}

/// What discovery says of a member. Where it says several things, the first of these counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Ready,
    /// The member is being stopped, and may still hold keys.
    Leaving,
    NotReady,
}

/// Every member that a source names, in an order that depends on the content alone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listing {
    pub members: Vec<(Member, Status)>,
    /// While the keys are moved in from another cache: those of `members` that belong to it.
    pub old: BTreeSet<Identity>,
    /// In such a move, the new cache's source has been removed.
    pub is_new_cache_gone: bool,
}

impl Listing {
    pub fn new(members: impl IntoIterator<Item = (Member, Status)>) -> Self {
        let mut members: Vec<_> = members.into_iter().collect();
        members.sort();
        members.dedup_by(|later, earlier| later.0.identity == earlier.0.identity);
        Self {
            members,
            ..Self::default()
        }
    }

    /// The members that have `status`.
    pub fn with(&self, status: Status) -> impl Iterator<Item = &Member> {
        self.members
            .iter()
            .filter(move |(_, other)| *other == status)
            .map(|(member, _)| member)
    }

    pub fn status(&self, identity: &Identity) -> Option<Status> {
        self.members
            .iter()
            .find(|(member, _)| member.identity == *identity)
            .map(|(_, status)| *status)
    }

    pub fn identities(&self) -> impl Iterator<Item = &Identity> {
        self.members.iter().map(|(member, _)| &member.identity)
    }
}

/// Splits a pod's name into its StatefulSet and its ordinal. Sorting by this puts `cache-9` before
/// `cache-10`.
pub fn ordinal(name: &str) -> (&str, Option<u32>) {
    if let Some((stem, ordinal)) = name.rsplit_once('-')
        && let Ok(ordinal) = ordinal.parse()
    {
        return (stem, Some(ordinal));
    }
    (name, None)
}

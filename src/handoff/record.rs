//! What keepers store in their memcached. Two releases read each other's, so fields are only ever added.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::serial::Serial;
use super::timing::FEW_PEERS;
use crate::membership::Identity;
use crate::protocol::key;
use crate::ring::{Roster, RosterError};

pub const FORMAT: u32 = 1;
/// Keys that start with this belong to memring. They are never routed, moved or purged.
pub const RESERVED_PREFIX: &str = "__memring:";
pub const RECORD_KEY: &str = "__memring:record";

#[inline]
pub fn is_reserved(key: &[u8]) -> bool {
    key.starts_with(RESERVED_PREFIX.as_bytes())
}

/// Whether a key can be an application's: memcached can be asked for it, and it is not reserved.
pub fn is_application_key(key: &[u8]) -> bool {
    key::is_addressable(key) && !is_reserved(key)
}

/// Summaries and the salts of cas values are made from it, so it is part of the format.
pub(super) fn hash_of(member: &Identity) -> u64 {
    xxh3_64(member.to_string().as_bytes())
}

/// Names an epoch, and orders it among the others. Two keepers can propose the same number, so the roster's fingerprint
/// is part of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EpochId {
    pub number: u64,
    pub(super) fingerprint: u64,
}

impl EpochId {
    /// The count of permits for the handoff to this epoch.
    pub fn gate_key(self) -> String {
        format!("{RESERVED_PREFIX}gate:{self}")
    }

    /// The moving keys that proxies of the first version wrote during that handoff, each after a byte with its length.
    pub fn legacy_journal_key(self) -> String {
        format!("{RESERVED_PREFIX}journal:{self}")
    }
}

impl fmt::Display for EpochId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{:016x}", self.number, self.fingerprint)
    }
}

/// A ring that keepers have put in force, or mean to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "StoredEpoch", into = "StoredEpoch")]
pub struct Epoch {
    pub id: EpochId,
    pub roster: Arc<Roster>,
}

#[derive(Serialize, Deserialize)]
struct StoredEpoch {
    number: u64,
    #[serde(flatten)]
    roster: Arc<Roster>,
}

impl Epoch {
    pub fn new(number: u64, roster: Arc<Roster>) -> Self {
        Self {
            id: EpochId {
                number,
                fingerprint: roster.fingerprint(),
            },
            roster,
        }
    }

    /// How many times less often a keeper that only waits looks for news, in the handoff to this ring. Few of a large
    /// ring's keys move, so most of its keepers only wait. This is no bound that safety rests on.
    pub fn slowdown(&self) -> u32 {
        (self.roster.members.len() / FEW_PEERS).clamp(1, 10) as u32
    }
}

impl TryFrom<StoredEpoch> for Epoch {
    type Error = RosterError;

    fn try_from(StoredEpoch { number, roster }: StoredEpoch) -> Result<Self, RosterError> {
        roster.check().map(|()| Self::new(number, roster))
    }
}

impl From<Epoch> for StoredEpoch {
    fn from(epoch: Epoch) -> Self {
        Self {
            number: epoch.id.number,
            roster: epoch.roster,
        }
    }
}

impl PartialEq for Epoch {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Epoch {}

impl PartialOrd for Epoch {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Epoch {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id.cmp(&other.id)
    }
}

/// Whether a member serves keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// The member serves the keys that its ring gives it.
    Holding,
    /// The member serves nothing, and whatever it stores is garbage.
    Empty,
    /// The record was lost, and the keeper may be about to put it back.
    Recovering,
}

/// How far a member is in a handoff.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Copying,
    /// The vote: the member has copied enough for the switch to be short.
    Copied,
    /// The member no longer serves its moving keys. From here the handoff cannot be undone.
    Released,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handoff {
    pub to: Epoch,
    pub phase: Phase,
}

/// What a member serves. Only compare-and-swap changes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub member: Identity,
    pub standing: Standing,
    /// The latest ring that the member knows to be in force.
    pub ring: Option<Epoch>,
    pub handoff: Option<Handoff>,
    /// Set by a member that has released, and cannot settle yet. It already serves its keys of the new ring, apart from
    /// those that it gains from the members with these names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub awaited: Option<BTreeSet<String>>,
}

impl Record {
    pub fn empty(member: Identity, ring: Option<Epoch>) -> Self {
        Self {
            member,
            standing: Standing::Empty,
            ring,
            handoff: None,
            awaited: None,
        }
    }

    pub fn is_holding(&self) -> bool {
        self.standing == Standing::Holding
    }

    /// Whether a handoff from this record's ring to `to` needs `identity`, as a member of either.
    pub fn involves(&self, identity: &Identity, to: &Epoch) -> bool {
        self.ring
            .iter()
            .chain([to])
            .any(|epoch| epoch.roster.contains(identity))
    }

    pub(super) fn with_handoff(&self, to: Epoch, phase: Phase) -> Self {
        Self {
            handoff: Some(Handoff { to, phase }),
            ..self.clone()
        }
    }

    /// The latest ring that is in force or is bound to be.
    pub fn decided(&self) -> Option<&Epoch> {
        let released = self
            .handoff
            .as_ref()
            .filter(|handoff| handoff.phase == Phase::Released);
        released.map(|handoff| &handoff.to).or(self.ring.as_ref())
    }

    /// How far the member is in the handoff to `to`. One that finished it counts as released.
    pub fn phase_in(&self, to: &Epoch) -> Option<Phase> {
        let finished = self.is_holding() && self.ring.as_ref() == Some(to);
        let running = self
            .handoff
            .as_ref()
            .filter(|handoff| handoff.to == *to)
            .map(|handoff| handoff.phase);
        finished.then_some(Phase::Released).or(running)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {:?}", self.member.name, self.standing)?;
        self.ring
            .iter()
            .try_for_each(|ring| write!(f, " in epoch {}", ring.id))?;
        self.handoff
            .iter()
            .try_for_each(|Handoff { to, phase }| write!(f, ", {phase:?} for epoch {}", to.id))
    }
}

/// A record as it stands in memcached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Published {
    #[serde(flatten)]
    pub record: Record,
    /// `None` from the first version, and while the record is being put back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serial: Option<Serial>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

pub fn encode(content: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(&Versioned {
        format: FORMAT,
        content,
    })
    .unwrap_or_default()
}

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("it has format {0}, and this release reads format {FORMAT}")]
    OtherFormat(u32),
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    match serde_json::from_slice::<Versioned<serde::de::IgnoredAny>>(bytes)?.format {
        FORMAT => Ok(serde_json::from_slice(bytes)?),
        other => Err(DecodeError::OtherFormat(other)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RECORD: &str = concat!(
        r#"{"format":1,"member":{"name":"a","address":"10.0.0.1:11211"},"standing":"holding","ring":null,"#,
        r#""handoff":{"to":{"number":7,"placement":{"scheme":"memring","hash":"xxh3","virtual_nodes":16384,"#,
        r#""hash_tag":["{","}"]},"members":[{"name":"a","address":"10.0.0.1:11211","weight":2}]},"phase":"copied"}}"#
    );

    #[test]
    fn format_1_is_frozen() {
        let published: Published = decode(RECORD.as_bytes()).unwrap();
        assert_eq!(String::from_utf8(encode(&published)).unwrap(), RECORD);
        assert_eq!(
            published.record.handoff.unwrap().to.id.gate_key(),
            "__memring:gate:7-80bc368160d601fd"
        );
    }

    #[test]
    fn so_is_its_list_of_awaited_members() {
        let record = RECORD.replace(r#""copied"}"#, r#""released"},"awaited":["b","c"]"#);
        assert_eq!(
            encode(&decode::<Published>(record.as_bytes()).unwrap()),
            record.as_bytes()
        );
    }

    #[test]
    fn added_fields_are_ignored_and_other_formats_refused() {
        assert!(decode::<Record>(RECORD.replacen('{', r#"{"later":[1],"#, 1).as_bytes()).is_ok());
        let error = decode::<Record>(RECORD.replace(r#""format":1"#, r#""format":2"#).as_bytes())
            .unwrap_err();
        assert!(error.to_string().contains("format 2"), "{error}");
        assert!(
            decode::<Record>(RECORD.replace(r#""weight":2"#, r#""weight":0"#).as_bytes()).is_err()
        );
    }
}

//! The record: the item in which each member says what it serves. Proxies route by it.
//!
//! Two releases read each other's records, so fields are only ever added.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::epoch::Epoch;
use super::serial::Serial;
use super::zone_list::ZoneList;
use crate::membership::Identity;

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
    /// The member still serves its moving keys, and copies them to their new owners.
    Copying,
    /// The vote: the member has copied enough for the switch to be short.
    Copied,
    /// The member no longer serves its moving keys. From here the handoff cannot be undone.
    Released,
}

/// A member's part in a handoff from its record's ring to the ring `to`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handoff {
    pub to: Epoch,
    pub phase: Phase,
}

/// What a member serves. Only compare-and-swap changes a record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub member: Identity,
    pub standing: Standing,
    /// The latest ring that the member knows to be in force.
    pub ring: Option<Epoch>,
    pub handoff: Option<Handoff>,
    /// Set while the member serves early: it has released and cannot settle yet, but already serves
    /// its keys of the new ring. The exception is the keys that it gains from the old owners named
    /// here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub awaited: Option<BTreeSet<String>>,
}

impl Record {
    /// A record with which `member` serves nothing.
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

    /// Whether a handoff from this record's ring to `to` needs `identity`, as a member of either
    /// ring.
    pub fn involves(&self, identity: &Identity, to: &Epoch) -> bool {
        self.has_on_ring(identity) || to.roster.contains(identity)
    }

    pub(super) fn has_on_ring(&self, identity: &Identity) -> bool {
        self.ring
            .as_ref()
            .is_some_and(|ring| ring.roster.contains(identity))
    }

    /// The ring that the member's handoff leads to.
    pub(super) fn next_ring(&self) -> Option<&Epoch> {
        self.handoff.as_ref().map(|handoff| &handoff.to)
    }

    /// The member's phase, if it is in a handoff.
    pub(super) fn phase(&self) -> Option<Phase> {
        self.handoff.as_ref().map(|handoff| handoff.phase)
    }

    pub(super) fn with_handoff(&self, to: Epoch, phase: Phase) -> Self {
        Self {
            handoff: Some(Handoff { to, phase }),
            ..self.clone()
        }
    }

    /// The latest ring that is in force or is bound to be.
    pub fn decided(&self) -> Option<&Epoch> {
        if self.phase() == Some(Phase::Released) {
            self.next_ring()
        } else {
            self.ring.as_ref()
        }
    }

    /// How far the member is in the handoff to `to`. A member that has settled counts as released.
    pub fn phase_in(&self, to: &Epoch) -> Option<Phase> {
        if self.is_holding() && self.ring.as_ref() == Some(to) {
            Some(Phase::Released)
        } else if self.next_ring() == Some(to) {
            self.phase()
        } else {
            None
        }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {:?}", self.member.name, self.standing)?;
        if let Some(ring) = &self.ring {
            write!(f, " in epoch {}", ring.id)?;
        }
        if let Some(Handoff { to, phase }) = &self.handoff {
            write!(f, ", {phase:?} for epoch {}", to.id)?;
        }
        Ok(())
    }
}

/// A record as it stands in memcached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Published {
    #[serde(flatten)]
    pub record: Record,
    /// `None` if a keeper of format 1.0 wrote the record, and while a lost record is being put
    /// back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serial: Option<Serial>,
    /// `None` without replicas, and from a keeper that knows only replica format 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zones: Option<ZoneList>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handoff::{decode, encode};

    const RECORD: &str = concat!(
        r#"{"format":1,"member":{"name":"a","address":"10.0.0.1:11211"},"standing":"holding","#,
        r#""ring":null,"handoff":{"to":{"number":7,"placement":{"scheme":"memring","hash":"xxh3","#,
        r#""virtual_nodes":16384,"hash_tag":["{","}"]},"#,
        r#""members":[{"name":"a","address":"10.0.0.1:11211","weight":2}]},"phase":"copied"}}"#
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
    fn the_list_of_awaited_members_is_frozen() {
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

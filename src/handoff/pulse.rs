//! The pulse: what a keeper says of itself, beside its member's record.
//!
//! Two releases read each other's pulses, so fields are only ever added.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::summary::Summary;
use super::zone_list::ZoneList;
use crate::ring::Placement;

pub const PULSE_KEY: &str = "__memring:pulse";

/// A keeper's sign of life, and what it tells its peers. The item expires unless it is renewed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pulse {
    /// A random number that tells one keeper process from the next.
    pub token: u64,
    /// The fingerprint of the members that the keeper's discovery asks for.
    #[serde(rename = "wish")]
    pub desired: Option<u64>,
    /// The placement that the keeper was started with.
    pub placement: Option<Placement>,
    /// The pod is not ready only because it is waiting for its keys.
    pub warming: bool,
    /// The port on which the keeper takes keys from others. It is zero until the keeper knows its
    /// member, and can take part.
    pub handoff_port: u16,
    /// Where that port is, if the keeper runs on another host than its member.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handoff_ip: Option<IpAddr>,
    pub keys_moved: u64,
    pub keys_left: u64,
    pub handoff_seconds: u64,
    /// A number that keeps changing while the keeper has voted and could switch at once. A keeper
    /// of format 1.0 has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub beat: Option<u64>,
    /// Set if the member is being stopped, whatever discovery says. Copying must end within this
    /// time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seconds_left: Option<u64>,
    /// The summary of the member's record, or of the record that is about to replace it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
    /// `None` from a keeper before format 1.2, which releases as soon as it has sealed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seal: Option<Seal>,
    /// The zones in the member's record, which its summary lacks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zones: Option<ZoneList>,
    /// When memcached started, and when it was last flushed, in seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub started: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flushed: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss: Option<RecentLoss>,
}

/// The sum of the last losses that a keeper has counted. The other fields are those of the latest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecentLoss {
    pub keys: u64,
    pub reason: String,
    /// The member that had the keys, unless that is the keeper's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// In seconds since 1970.
    pub at: u64,
}

/// How far a keeper has got with stopping the writes of its moving keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Seal {
    /// The gate gives permits.
    Open,
    /// The keeper is waiting for the permits that are out, or is copying the last writes.
    Begun,
    /// The keeper stays sealed for a long mend.
    Mending,
    /// The last writes have been copied.
    Done,
}

impl Pulse {
    /// Where the keeper of the member at `member` takes keys.
    pub fn handoff_address(&self, member: SocketAddr) -> SocketAddr {
        SocketAddr::new(self.handoff_ip.unwrap_or(member.ip()), self.handoff_port)
    }

    /// Whether the keeper is of format 1.0.
    pub fn is_legacy(&self) -> bool {
        self.beat.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handoff::{decode, encode};

    #[test]
    fn format_1_is_frozen() {
        let pulse = concat!(
            r#"{"format":1,"token":1,"wish":null,"placement":null,"warming":true,"#,
            r#""handoff_port":9,"keys_moved":2,"keys_left":3,"handoff_seconds":4}"#
        );
        assert_eq!(
            encode(&decode::<Pulse>(pulse.as_bytes()).unwrap()),
            pulse.as_bytes()
        );
    }
}

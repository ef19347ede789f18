//! What a keeper says of itself, beside its member's record. Two releases read each other's, so fields are only ever added.

use serde::{Deserialize, Serialize};

use super::summary::Summary;
use crate::ring::Placement;

pub const PULSE_KEY: &str = "__memring:pulse";

/// A keeper's sign of life, and what it tells its peers. It expires unless it is renewed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pulse {
    /// Random for each process.
    pub token: u64,
    /// The fingerprint of the members that the keeper's discovery asks for.
    #[serde(rename = "wish")]
    pub desired: Option<u64>,
    pub placement: Option<Placement>,
    /// The pod is not ready only because it is waiting for its keys.
    pub warming: bool,
    /// Where the keeper takes keys from others. Zero until it knows its member, and can take part.
    pub handoff_port: u16,
    pub keys_moved: u64,
    pub keys_left: u64,
    pub handoff_seconds: u64,
    /// It keeps changing while the keeper has voted and could switch at once. `None` from the first version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub beat: Option<u64>,
    /// The member is being stopped, whatever discovery says, and copying must end within this time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seconds_left: Option<u64>,
    /// Of the member's record, or of the one that is about to replace it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
    /// `None` from a release that does not wait for the others between its seal and its release.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seal: Option<Seal>,
}

/// How far a keeper has got with stopping the writes of its moving keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Seal {
    Open,
    Begun,
    /// It stays sealed for a long mend.
    Mending,
    /// The last writes have been copied.
    Done,
}

impl Pulse {
    /// Whether the keeper is of memring's first version.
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
        let pulse = r#"{"format":1,"token":1,"wish":null,"placement":null,"warming":true,"handoff_port":9,"keys_moved":2,"keys_left":3,"handoff_seconds":4}"#;
        assert_eq!(
            encode(&decode::<Pulse>(pulse.as_bytes()).unwrap()),
            pulse.as_bytes()
        );
    }
}

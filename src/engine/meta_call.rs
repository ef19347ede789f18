//! A meta command that owns its bytes.

use crate::protocol::{MetaVerb, key};

/// One meta command. Whoever builds it has checked the key, and kept the value within the limit.
#[derive(Clone, Debug)]
pub struct MetaCall {
    pub verb: MetaVerb,
    pub key: Vec<u8>,
    /// Without its line ending.
    pub line: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

impl MetaCall {
    /// `key` must be [addressable](key::is_addressable).
    pub fn new(
        verb: MetaVerb,
        key: &[u8],
        value: Option<&[u8]>,
        flags: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>,
    ) -> Self {
        let mut line = Vec::with_capacity(key.len() + 48);
        key::begin_meta(&mut line, verb.name(), key, value.map(<[u8]>::len));
        flags(&mut line);
        Self {
            verb,
            key: key.into(),
            line,
            value: value.map(Vec::from),
        }
    }
}

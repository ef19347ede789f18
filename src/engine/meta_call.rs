//! A meta command that owns its bytes.

use crate::protocol::MetaLine;

/// One meta command. Whoever builds it has checked the key, and kept the value within the limit.
#[derive(Clone, Debug)]
pub struct MetaCall {
    pub line: MetaLine,
    /// The value that an `ms` stores.
    pub value: Option<Vec<u8>>,
}

impl From<MetaLine> for MetaCall {
    fn from(line: MetaLine) -> Self {
        Self { line, value: None }
    }
}

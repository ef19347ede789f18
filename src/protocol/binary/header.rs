//! The parts of a binary packet's header that a request and its response share.

/// The size of a packet's header.
pub(super) const HEADER: usize = 24;

/// What a response repeats of its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    pub(super) opcode: u8,
    pub(super) opaque: [u8; 4],
}

/// What an opcode asks for, whether quietly or not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    /// With `key`, the response repeats the key.
    Get {
        key: bool,
    },
    GetAndTouch {
        key: bool,
    },
    Touch,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Delete,
    Increment,
    Decrement,
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    Sasl,
    /// An addition of ElastiCache's.
    GetConfig,
    Unknown,
}

impl Echo {
    #[inline]
    pub(super) fn of(header: &[u8; HEADER]) -> Self {
        Self {
            opcode: header[1],
            opaque: [header[12], header[13], header[14], header[15]],
        }
    }

    pub(super) fn operation(self) -> Operation {
        match self.opcode {
            0x00 | 0x09 => Operation::Get { key: false },
            0x0c | 0x0d => Operation::Get { key: true },
            0x1d | 0x1e => Operation::GetAndTouch { key: false },
            0x23 | 0x24 => Operation::GetAndTouch { key: true },
            0x1c => Operation::Touch,
            0x01 | 0x11 => Operation::Set,
            0x02 | 0x12 => Operation::Add,
            0x03 | 0x13 => Operation::Replace,
            0x04 | 0x14 => Operation::Delete,
            0x05 | 0x15 => Operation::Increment,
            0x06 | 0x16 => Operation::Decrement,
            0x07 | 0x17 => Operation::Quit,
            0x08 | 0x18 => Operation::Flush,
            0x0e | 0x19 => Operation::Append,
            0x0f | 0x1a => Operation::Prepend,
            0x0a => Operation::Noop,
            0x0b => Operation::Version,
            0x10 => Operation::Stat,
            0x20..=0x22 => Operation::Sasl,
            0x60 => Operation::GetConfig,
            _ => Operation::Unknown,
        }
    }

    /// Whether the usual response is left out: a miss for a retrieval, and success for all else.
    pub fn is_quiet(self) -> bool {
        matches!(self.opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }
}

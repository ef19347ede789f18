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
pub(super) enum BinaryOperation {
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

    pub(super) fn operation(self) -> BinaryOperation {
        match self.opcode {
            0x00 | 0x09 => BinaryOperation::Get { key: false },
            0x0c | 0x0d => BinaryOperation::Get { key: true },
            0x1d | 0x1e => BinaryOperation::GetAndTouch { key: false },
            0x23 | 0x24 => BinaryOperation::GetAndTouch { key: true },
            0x1c => BinaryOperation::Touch,
            0x01 | 0x11 => BinaryOperation::Set,
            0x02 | 0x12 => BinaryOperation::Add,
            0x03 | 0x13 => BinaryOperation::Replace,
            0x04 | 0x14 => BinaryOperation::Delete,
            0x05 | 0x15 => BinaryOperation::Increment,
            0x06 | 0x16 => BinaryOperation::Decrement,
            0x07 | 0x17 => BinaryOperation::Quit,
            0x08 | 0x18 => BinaryOperation::Flush,
            0x0e | 0x19 => BinaryOperation::Append,
            0x0f | 0x1a => BinaryOperation::Prepend,
            0x0a => BinaryOperation::Noop,
            0x0b => BinaryOperation::Version,
            0x10 => BinaryOperation::Stat,
            0x20..=0x22 => BinaryOperation::Sasl,
            0x60 => BinaryOperation::GetConfig,
            _ => BinaryOperation::Unknown,
        }
    }

    /// Whether the usual response is left out: a miss for a retrieval, and success for all else.
    pub fn is_quiet(self) -> bool {
        matches!(self.opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }
}

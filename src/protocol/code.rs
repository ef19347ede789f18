//! What a member's reply says, apart from its value and its flags.

/// The meaning of a reply's first word. A classic reply has the code of the meta reply that means
/// the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    /// `VA` or `VALUE`: a hit, with its value.
    Value,
    /// `HD`, `STORED`, `DELETED`, `TOUCHED` or `OK`. To an `mg` without `v`, it is a hit.
    Done,
    /// `EN` or `END`: a retrieval has not found the key.
    Miss,
    /// `NF` or `NOT_FOUND`: the command needs an item, and there is none.
    NotFound,
    /// `NS` or `NOT_STORED`: the mode of a store has ruled it out.
    NotStored,
    /// `EX` or `EXISTS`: the item has another cas.
    Exists,
    /// The result of a classic `incr` or `decr`.
    Number,
    /// `ME`: an item's details.
    Debug,
    /// Lines of `STAT`.
    Stats,
    /// `MEMLIMIT_TOO_SMALL` and the like: the member has not taken a new memory limit.
    LimitRefused,
    /// `SERVER_ERROR`: the member has failed, and may have dropped the item.
    ServerError,
    /// `CLIENT_ERROR` or `ERROR`: the member has refused the command, and changed nothing.
    ClientError,
}

impl Code {
    /// `line` must have been accepted as a reply already, so its first bytes are enough to tell
    /// which it is.
    #[inline]
    pub(super) fn of(line: &[u8]) -> Self {
        match line {
            [b'V', b'A', ..] => Self::Value,
            [b'E', b'N', ..] => Self::Miss,
            [b'E', b'X', ..] => Self::Exists,
            [b'N', b'F', ..] | [b'N', b'O', b'T', b'_', b'F', ..] => Self::NotFound,
            [b'N', b'S', ..] | [b'N', b'O', b'T', b'_', b'S', ..] => Self::NotStored,
            [b'M', b'E'] | [b'M', b'E', b' ', ..] => Self::Debug,
            [b'M', b'E', b'M', ..] => Self::LimitRefused,
            [b'S', b'T', b'A', ..] => Self::Stats,
            [b'S', b'E', ..] => Self::ServerError,
            [b'C', b'L', ..] | [b'E', b'R', ..] => Self::ClientError,
            [b'0'..=b'9', ..] => Self::Number,
            _ => Self::Done,
        }
    }

    #[inline]
    pub fn is_error(self) -> bool {
        matches!(self, Self::ServerError | Self::ClientError)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reply_has_the_code_of_its_meaning() {
        let codes: [(Code, &[&str]); 12] = [
            (Code::Value, &["VA 1 f0", "VALUE a 0 1"]),
            (
                Code::Done,
                &["HD", "HD c1", "STORED", "DELETED", "TOUCHED", "OK", "RESET"],
            ),
            (Code::LimitRefused, &["MEMLIMIT_TOO_SMALL"]),
            (Code::Miss, &["EN", "END"]),
            (Code::NotFound, &["NF", "NOT_FOUND"]),
            (Code::NotStored, &["NS", "NOT_STORED"]),
            (Code::Exists, &["EX", "EXISTS"]),
            (Code::Number, &["0", "18446744073709551615"]),
            (Code::Debug, &["ME a exp=-1"]),
            (Code::Stats, &["STAT pid 1"]),
            (Code::ServerError, &["SERVER_ERROR out of memory"]),
            (Code::ClientError, &["CLIENT_ERROR bad data chunk", "ERROR"]),
        ];
        for (code, lines) in codes {
            for line in lines {
                assert_eq!(Code::of(line.as_bytes()), code, "{line}");
            }
        }
    }
}

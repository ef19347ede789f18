//! Cuts a client's bytes into commands.

use memchr::memchr;

use super::command::{Command, Request, Shape};
use super::parse::{Parsed, Rest, Scratch};
use super::query::{Expect, Query};
use super::text::{self, Retrieval};
use super::words::{Line, Words};
use super::{binary, login};

/// The longest line that is not a retrieval. memcached's own limit is 2,048 bytes.
const MAX_LINE_LENGTH: usize = 8 << 10;
const MAX_RETRIEVAL_LENGTH: usize = 4 << 20;

#[derive(Clone, Copy, Debug)]
enum State {
    /// The first byte decides the protocol for the connection's life.
    Undecided,
    /// No line ends in the first `scanned` bytes.
    Text {
        scanned: usize,
    },
    /// Inside a validated retrieval: `keys` bytes of keys are left, then `tail` bytes up to the next line.
    Keys {
        retrieval: Retrieval,
        keys: usize,
        tail: usize,
    },
    Binary,
    /// The client must give a password first. Its protocol is `None` until the first byte.
    Locked {
        is_binary: Option<bool>,
    },
}

const TEXT: State = State::Text { scanned: 0 };

/// Decoding never changes a decoder, so a command that must wait is simply decoded again later.
#[derive(Clone, Copy, Debug)]
pub struct Decoder {
    state: State,
    max_value_size: usize,
}

#[derive(Debug)]
pub enum Decoded<'a> {
    /// `whole` is the size of the unfinished command, if it is known yet.
    Incomplete { whole: Option<usize>, next: Decoder },
    /// `consumed` may exceed the input: the rest of a refused value is to be discarded as it arrives.
    Command {
        command: Command<'a>,
        consumed: usize,
        next: Decoder,
    },
}

impl Decoder {
    pub fn new(max_value_size: usize) -> Self {
        Self {
            state: State::Undecided,
            max_value_size,
        }
    }

    /// It gives no command that reaches a member until it is [unlocked](Self::unlocked).
    pub fn locked(max_value_size: usize) -> Self {
        Self {
            state: State::Locked { is_binary: None },
            max_value_size,
        }
    }

    #[inline]
    pub fn is_locked(self) -> bool {
        matches!(self.state, State::Locked { .. })
    }

    pub fn unlocked(self) -> Self {
        match self.state {
            State::Locked { is_binary } => Self {
                state: if is_binary == Some(true) {
                    State::Binary
                } else {
                    TEXT
                },
                ..self
            },
            _ => self,
        }
    }

    #[inline]
    pub fn decode<'a>(self, input: &'a [u8], scratch: &'a mut Scratch) -> Decoded<'a> {
        match (self.state, input.first()) {
            (_, None) => Decoded::Incomplete {
                whole: None,
                next: self,
            },
            (
                State::Keys {
                    retrieval,
                    keys,
                    tail,
                },
                _,
            ) => self.key(retrieval, &input[..keys.min(input.len())], 0, tail, scratch),
            (State::Binary, _) | (State::Undecided, Some(&binary::REQUEST_MAGIC)) => Self {
                state: State::Binary,
                ..self
            }
            .finish(binary::parse(input, self.max_value_size, scratch)),
            (State::Undecided, _) => self.line(input, 0, scratch),
            (State::Text { scanned }, _) => self.line(input, scanned.min(input.len()), scratch),
            (State::Locked { is_binary }, Some(&first)) => self.login(
                is_binary.unwrap_or(first == binary::REQUEST_MAGIC),
                input,
                scratch,
            ),
        }
    }

    #[cold]
    fn login<'a>(self, is_binary: bool, input: &'a [u8], scratch: &'a mut Scratch) -> Decoded<'a> {
        let next = Self {
            state: State::Locked {
                is_binary: Some(is_binary),
            },
            ..self
        };
        let parsed = if is_binary {
            Some(binary::parse_locked(input, scratch))
        } else {
            login::parse_text(input)
        };
        parsed.map_or(Decoded::Incomplete { whole: None, next }, |parsed| {
            next.finish(parsed)
        })
    }

    #[inline]
    fn finish(self, parsed: Parsed) -> Decoded {
        match parsed {
            Parsed::Command(command, consumed) => Decoded::Command {
                command,
                consumed,
                next: self,
            },
            Parsed::Need(whole) => Decoded::Incomplete {
                whole: Some(whole),
                next: self,
            },
        }
    }

    #[inline]
    fn line<'a>(self, input: &'a [u8], scanned: usize, scratch: &'a mut Scratch) -> Decoded<'a> {
        let text = Self {
            state: TEXT,
            ..self
        };
        let end = memchr(b'\n', &input[scanned..]).map(|offset| scanned + offset);
        let length = end.unwrap_or(input.len());
        if length > MAX_LINE_LENGTH && length > self.longest_line(input) {
            return text.finish(Parsed::Command(
                Command::Close(b"CLIENT_ERROR line too long\r\n"),
                input.len(),
            ));
        }
        let Some(end) = end else {
            let next = Self {
                state: State::Text {
                    scanned: input.len(),
                },
                ..self
            };
            return Decoded::Incomplete { whole: None, next };
        };
        let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
        // To memcached a line is a C string.
        let line = &line[..memchr(0, line).unwrap_or(line.len())];
        match text::retrieval(line) {
            Some(Ok((retrieval, keys))) => {
                let start = line.len() - keys.len();
                let keys = trim_spaces(keys);
                text.key(
                    retrieval,
                    keys,
                    start,
                    end + 1 - start - keys.len(),
                    scratch,
                )
            }
            Some(Err(answer)) => text.finish(Parsed::Command(Command::Answer(answer), end + 1)),
            None => text.finish(text::parse(
                line,
                Rest {
                    input,
                    start: end + 1,
                    largest: self.max_value_size,
                },
                scratch,
            )),
        }
    }

    fn longest_line(self, input: &[u8]) -> usize {
        match Words(&input[..MAX_LINE_LENGTH]).next() {
            Some(b"get" | b"gets" | b"gat" | b"gats") => {
                MAX_RETRIEVAL_LENGTH.min(self.max_value_size)
            }
            _ => MAX_LINE_LENGTH,
        }
    }

    /// A retrieval is taken a key at a time, so that back-pressure can act in the middle of it.
    #[inline(always)]
    fn key<'a>(
        self,
        retrieval: Retrieval,
        keys: &'a [u8],
        start: usize,
        tail: usize,
        scratch: &'a mut Scratch,
    ) -> Decoded<'a> {
        let mut words = Words(keys);
        let key = words.next().unwrap_or_default();
        let left = words.0.len();
        let last = words.0.is_empty();
        let line = match retrieval.touch {
            Some(exptime) => {
                let line = &mut scratch.line;
                line.clear();
                line.word(if retrieval.cas { b"gats" } else { b"gat" })
                    .number(b"", exptime)
                    .word(key)
                    .as_slice()
            }
            None => &[],
        };
        let query = Query {
            key,
            line,
            expect: Expect::Values { cas: retrieval.cas },
        };
        let request = Request {
            query,
            body: None,
            shape: Shape::Value { last },
        };
        let state = if last {
            TEXT
        } else {
            State::Keys {
                retrieval,
                keys: left,
                tail,
            }
        };
        let consumed = start + keys.len() - left + if last { tail } else { 0 };
        Decoded::Command {
            command: Command::Keyed(request),
            consumed,
            next: Self { state, ..self },
        }
    }
}

fn trim_spaces(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes
        .iter()
        .rposition(|&byte| byte != b' ')
        .map_or(0, |last| last + 1)]
}

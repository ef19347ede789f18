//! Cuts a client's bytes into commands.

use memchr::memchr;

use super::command::{Command, Request, Shape};
use super::parse::{Parsed, Rest, Scratch};
use super::query::{Expect, Query};
use super::text::{self, Retrieval, RetrievalLine};
use super::words::{Line, Words};
use super::{binary, login};

/// The longest line that is not a retrieval. memcached's own limit is 2,048 bytes.
const MAX_LINE_LENGTH: usize = 8 << 10;
const MAX_RETRIEVAL_LENGTH: usize = 4 << 20;

/// Where a decoder stands in its client's bytes.
#[derive(Clone, Copy, Debug)]
enum DecoderState {
    /// The first byte decides the protocol for the connection's life.
    Undecided,
    /// No line ends in the first `scanned` bytes.
    Text {
        scanned: usize,
    },
    /// Inside a validated retrieval: `keys` bytes of keys are left, then `tail` bytes up to the
    /// next line.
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

/// The state at the start of a text line.
const TEXT: DecoderState = DecoderState::Text { scanned: 0 };

/// Decodes one client's commands.
///
/// Decoding never changes a decoder. It returns the next one, so a command that must wait is simply
/// decoded again later.
#[derive(Clone, Copy, Debug)]
pub struct Decoder {
    state: DecoderState,
    max_value_size: usize,
}

/// What a [`Decoder`] has found at the start of its input. `next` is the decoder to go on with.
#[derive(Debug)]
pub enum Decoded<'a> {
    /// `whole` is the size of the unfinished command, if it is known yet.
    Incomplete { whole: Option<usize>, next: Decoder },
    /// `consumed` may exceed the input: the rest of a refused value is to be discarded as it
    /// arrives.
    Command {
        command: Command<'a>,
        consumed: usize,
        next: Decoder,
    },
}

impl Decoder {
    pub fn new(max_value_size: usize) -> Self {
        Self {
            state: DecoderState::Undecided,
            max_value_size,
        }
    }

    /// A decoder that gives no command for a member until it is [unlocked](Self::unlocked).
    pub fn locked(max_value_size: usize) -> Self {
        Self {
            state: DecoderState::Locked { is_binary: None },
            max_value_size,
        }
    }

    #[inline]
    pub fn is_locked(self) -> bool {
        matches!(self.state, DecoderState::Locked { .. })
    }

    /// The decoder for a client that has given its password.
    pub fn unlocked(self) -> Self {
        match self.state {
            DecoderState::Locked {
                is_binary: Some(true),
            } => self.in_state(DecoderState::Binary),
            DecoderState::Locked { .. } => self.in_state(TEXT),
            _ => self,
        }
    }

    #[inline(always)]
    fn in_state(self, state: DecoderState) -> Self {
        Self { state, ..self }
    }

    /// Decodes the command that `input` begins with. A line that has to be rebuilt is put in
    /// `scratch`.
    #[inline]
    pub fn decode<'a>(self, input: &'a [u8], scratch: &'a mut Scratch) -> Decoded<'a> {
        let Some(&first) = input.first() else {
            return Decoded::Incomplete {
                whole: None,
                next: self,
            };
        };
        match self.state {
            DecoderState::Keys {
                retrieval,
                keys,
                tail,
            } => {
                let keys = &input[..keys.min(input.len())];
                self.key(retrieval, keys, 0, tail, scratch)
            }
            DecoderState::Undecided if first != binary::REQUEST_MAGIC => {
                self.line(input, 0, scratch)
            }
            DecoderState::Undecided | DecoderState::Binary => {
                let parsed = binary::parse(input, self.max_value_size, scratch);
                self.in_state(DecoderState::Binary).finish(parsed)
            }
            DecoderState::Text { scanned } => self.line(input, scanned.min(input.len()), scratch),
            DecoderState::Locked { is_binary } => {
                let is_binary = is_binary.unwrap_or(first == binary::REQUEST_MAGIC);
                self.login(is_binary, input, scratch)
            }
        }
    }

    /// Decodes for a client that has yet to give its password.
    #[cold]
    fn login<'a>(self, is_binary: bool, input: &'a [u8], scratch: &'a mut Scratch) -> Decoded<'a> {
        let next = self.in_state(DecoderState::Locked {
            is_binary: Some(is_binary),
        });
        if is_binary {
            return next.finish(binary::parse_locked(input, scratch));
        }
        match login::parse_text(input) {
            Some(parsed) => next.finish(parsed),
            None => Decoded::Incomplete { whole: None, next },
        }
    }

    /// Returns what a parser has found, with this decoder as the next.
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

    /// Decodes a text line. No line ends in the first `scanned` bytes of `input`.
    #[inline]
    fn line<'a>(self, input: &'a [u8], scanned: usize, scratch: &'a mut Scratch) -> Decoded<'a> {
        let text = self.in_state(TEXT);
        let end = memchr(b'\n', &input[scanned..]).map(|offset| scanned + offset);
        let length = end.unwrap_or(input.len());
        if length > MAX_LINE_LENGTH && length > self.longest_line(input) {
            let close = Command::Close(b"CLIENT_ERROR line too long\r\n");
            return text.finish(Parsed::Command(close, input.len()));
        }
        let Some(end) = end else {
            let scanned = input.len();
            let next = self.in_state(DecoderState::Text { scanned });
            return Decoded::Incomplete { whole: None, next };
        };
        let next_line = end + 1;

        let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
        // To memcached a line is a C string.
        let line = &line[..memchr(0, line).unwrap_or(line.len())];
        match text::retrieval(line) {
            Some(RetrievalLine::Keys(retrieval, keys)) => {
                let start = line.len() - keys.len();
                let keys = trim_trailing_spaces(keys);
                let tail = next_line - start - keys.len();
                text.key(retrieval, keys, start, tail, scratch)
            }
            Some(RetrievalLine::Answer(answer)) => {
                text.finish(Parsed::Command(Command::Answer(answer), next_line))
            }
            None => {
                let rest = Rest {
                    input,
                    start: next_line,
                    largest: self.max_value_size,
                };
                text.finish(text::parse(line, rest, scratch))
            }
        }
    }

    /// The limit for a line that has more than [`MAX_LINE_LENGTH`] bytes, which only a retrieval
    /// may.
    fn longest_line(self, input: &[u8]) -> usize {
        match Words(&input[..MAX_LINE_LENGTH]).next() {
            Some(b"get" | b"gets" | b"gat" | b"gats") => {
                MAX_RETRIEVAL_LENGTH.min(self.max_value_size)
            }
            _ => MAX_LINE_LENGTH,
        }
    }

    /// Makes a request of the first of `keys`. In the input, `start` bytes precede the keys, and
    /// `tail` bytes follow them up to the next line.
    ///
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

        let mut consumed = start + keys.len() - left;
        let state = if last {
            consumed += tail;
            TEXT
        } else {
            DecoderState::Keys {
                retrieval,
                keys: left,
                tail,
            }
        };
        Decoded::Command {
            command: Command::Keyed(request),
            consumed,
            next: self.in_state(state),
        }
    }
}

fn trim_trailing_spaces(bytes: &[u8]) -> &[u8] {
    match bytes.iter().rposition(|&byte| byte != b' ') {
        Some(last) => &bytes[..=last],
        None => &[],
    }
}

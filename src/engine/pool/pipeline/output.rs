//! The bytes that wait to be written to a member. A large value stays in the buffer that it arrived
//! in.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use crate::buffer::Buffer;
use crate::protocol::CRLF;

/// The most parts that are offered for one write.
pub const PARTS: usize = 8;

/// The value of a request.
pub enum Body<'a> {
    Bytes(&'a [u8]),
    /// A range of a buffer that nothing else needs. The pipeline may take the buffer, and leave it
    /// empty.
    InBuffer(&'a mut Buffer, Range<usize>),
}

impl Body<'_> {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::InBuffer(buffer, range) => &buffer.bytes()[range.clone()],
        }
    }
}

/// A queue of buffers, to be written in order.
#[derive(Default)]
pub struct Output {
    /// The buffers before `last`, none of which is empty.
    earlier: VecDeque<Buffer>,
    earlier_length: usize,
    last: Buffer,
    /// Until this is set, every value is copied, and the output is one part.
    is_vectored: bool,
}

impl Output {
    /// Lets large values stay in their own buffers, for a connection that can write several parts
    /// at once.
    pub fn allow_vectored_writes(&mut self) {
        self.is_vectored = true;
    }

    /// The buffer that new requests are appended to.
    #[inline(always)]
    pub(super) fn tail(&mut self) -> &mut Buffer {
        &mut self.last
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.earlier_length + self.last.len()
    }

    /// The bytes of `body` that [`Self::put_body`] would copy.
    #[inline]
    pub fn copied(&self, body: &Body) -> usize {
        if self.is_vectored && matches!(body, Body::InBuffer(..)) {
            0
        } else {
            body.bytes().len()
        }
    }

    /// Appends a value and its line ending, behind its request's line.
    pub fn put_body(&mut self, body: Body) {
        match body {
            Body::InBuffer(buffer, range) if self.is_vectored => {
                let mut value = mem::take(buffer);
                value.keep(range);
                for part in [mem::take(&mut self.last), value] {
                    if !part.is_empty() {
                        self.earlier_length += part.len();
                        self.earlier.push_back(part);
                    }
                }
                self.last.put(CRLF);
            }
            body => self.last.put_all(&[body.bytes(), CRLF]),
        }
    }

    /// The first bytes, in order. Only the last parts can be empty.
    #[inline]
    pub fn parts(&self) -> [&[u8]; PARTS] {
        let mut parts = [&[][..]; PARTS];
        let buffers = self.earlier.iter().chain([&self.last]);
        for (part, buffer) in parts.iter_mut().zip(buffers) {
            *part = buffer.bytes();
        }
        parts
    }

    /// Drops the first `count` bytes, which have been written.
    #[inline]
    pub fn consume(&mut self, mut count: usize) {
        while let Some(first) = self.earlier.front_mut() {
            let part = count.min(first.len());
            first.consume(part);
            count -= part;
            self.earlier_length -= part;
            if !first.is_empty() {
                return;
            }
            self.earlier.pop_front();
        }
        self.last.consume(count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buffer;

    #[test]
    fn it_stays_in_one_part_for_a_connection_that_needs_that() {
        let mut output = Output::default();
        let mut input = Buffer::default();
        input.put(b"head value");
        output.last.put(b"set\r\n");
        output.put_body(Body::InBuffer(&mut input, 5..10));
        assert_eq!(output.parts()[0], b"set\r\nvalue\r\n");
    }

    #[test]
    fn values_keep_their_place_and_their_storage_however_the_writes_are_cut() {
        for most in [1, 7, 50, usize::MAX] {
            let mut output = Output::default();
            let mut expected = Vec::new();
            let mut written = Vec::new();
            output.allow_vectored_writes();
            for byte in b'a'..b'a' + PARTS as u8 {
                let mut input = Buffer::default();
                let value = [byte; 20];
                input.put_all(&[b"head", &value, b"tail"]);
                let storage = input.bytes()[4..].as_ptr();
                output.last.put(b"set\r\n");
                output.put_body(Body::InBuffer(&mut input, 4..24));
                assert_eq!(input.capacity(), 0);
                assert_eq!(output.earlier.back().unwrap().bytes().as_ptr(), storage);
                output.put_body(Body::Bytes(b"copied"));
                expected.extend([&b"set\r\n"[..], &value, b"\r\ncopied\r\n"].concat());
            }
            while output.len() > 0 {
                assert_eq!(output.len(), expected.len() - written.len());
                let offered = output.parts().concat();
                written.extend_from_slice(&offered[..most.min(offered.len())]);
                output.consume(most.min(offered.len()));
            }
            assert!(written == expected, "{most}");
            assert_eq!(buffer::used(), 0, "{most}");
        }
    }
}

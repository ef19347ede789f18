//! The bytes that wait to be written to a member. A large value stays in the buffer that it arrived in.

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
    /// That range of a buffer which nothing else needs. The pipeline may take the buffer, and leave it empty.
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

#[derive(Default)]
pub struct Output {
    /// None of these is empty.
    earlier: VecDeque<Buffer>,
    earlier_length: usize,
    /// New requests go here.
    pub last: Buffer,
    /// Until this is set, every value is copied, and the output is one part.
    pub is_vectored: bool,
}

impl Output {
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

    /// Follows its request's line.
    pub fn put_body(&mut self, body: Body) {
        match body {
            Body::InBuffer(buffer, range) if self.is_vectored => {
                let mut value = mem::take(buffer);
                value.keep(range);
                for buffer in [mem::take(&mut self.last), value]
                    .into_iter()
                    .filter(|buffer| !buffer.is_empty())
                {
                    self.earlier_length += buffer.len();
                    self.earlier.push_back(buffer);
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
        parts
            .iter_mut()
            .zip(self.earlier.iter().chain([&self.last]))
            .for_each(|(part, buffer)| *part = buffer.bytes());
        parts
    }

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
            output.is_vectored = true;
            for byte in b'a'..b'a' + PARTS as u8 {
                let mut input = Buffer::default();
                let value = [byte; 20];
                input.put_all(&[b"head", &value, b"tail"]);
                let storage = input.bytes()[4..].as_ptr();
                output.last.put(b"set\r\n");
                output.put_body(Body::InBuffer(&mut input, 4..24));
                assert!(input.capacity() == 0);
                assert!(output.earlier.back().unwrap().bytes().as_ptr() == storage);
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
            assert!(buffer::used() == 0, "{most}");
        }
    }
}

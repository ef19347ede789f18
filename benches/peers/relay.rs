//! A hop that parses nothing: each client gets a connection of its own to one member.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

const LISTENER: Token = Token(usize::MAX);

pub fn run(listen: SocketAddr, member: SocketAddr) -> ! {
    let (mut poll, mut events, mut listener) =
        (Poll::new().unwrap(), Events::with_capacity(1024), TcpListener::bind(listen).unwrap());
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE).unwrap();
    let (mut pairs, mut buffer) = (slab::Slab::<[TcpStream; 2]>::new(), vec![0; 256 << 10]);
    loop {
        let _ = poll.poll(&mut events, None);
        for Token(token) in events.iter().map(|event| event.token()) {
            if token == LISTENER.0 {
                while let Ok((client, _)) = listener.accept() {
                    let upstream = std::net::TcpStream::connect(member).unwrap();
                    upstream.set_nonblocking(true).unwrap();
                    let mut pair = [client, TcpStream::from_std(upstream)];
                    for (side, stream) in pair.iter_mut().enumerate() {
                        stream.set_nodelay(true).unwrap();
                        poll.registry()
                            .register(stream, Token(pairs.vacant_key() * 2 + side), Interest::READABLE)
                            .unwrap();
                    }
                    pairs.insert(pair);
                }
            } else if pairs
                .get(token / 2)
                .is_some_and(|pair| !carry(&pair[token % 2], &pair[1 - token % 2], &mut buffer))
            {
                pairs.remove(token / 2);
            }
        }
    }
}

/// Returns whether the pair is still open. The loads never fill a socket for long, so a full one is spun on.
fn carry(mut from: &TcpStream, mut to: &TcpStream, buffer: &mut [u8]) -> bool {
    loop {
        let count = match from.read(buffer) {
            Ok(count @ 1..) => count,
            other => return other.is_err_and(|error| error.kind() == ErrorKind::WouldBlock),
        };
        let mut rest = &buffer[..count];
        while !rest.is_empty() {
            match to.write(rest) {
                Ok(written) => rest = &rest[written..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::yield_now(),
                Err(_) => return false,
            }
        }
        if count < buffer.len() {
            return true;
        }
    }
}

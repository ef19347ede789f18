//! A hop that parses nothing: each client has a connection of its own to one member, which the next
//! client takes over.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;
use std::path::Path;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use socket2::Socket;

const LISTENERS: usize = 2;
const NON_BLOCKING: i32 = rustix::net::SocketFlags::NONBLOCK.bits() as i32;

struct Pair {
    client: Option<Socket>,
    member: Socket,
}

fn watch(socket: Socket, token: usize, poll: &Poll) -> Socket {
    poll.registry()
        .register(
            &mut SourceFd(&socket.as_raw_fd()),
            Token(token),
            Interest::READABLE,
        )
        .unwrap();
    socket
}

pub fn run(listen: SocketAddr, path: &Path, member: SocketAddr) -> ! {
    let mut poll = Poll::new().unwrap();
    let mut events = Events::with_capacity(1024);
    let tcp = Socket::from(TcpListener::bind(listen).unwrap());
    // Accepted sockets inherit it.
    tcp.set_tcp_nodelay(true).unwrap();
    let listeners = [
        watch(tcp, 0, &poll),
        watch(UnixListener::bind(path).unwrap().into(), 1, &poll),
    ];
    for listener in &listeners {
        listener.set_nonblocking(true).unwrap();
    }
    let mut pairs = Vec::<Pair>::new();
    let mut buffer = vec![0; 256 << 10];
    loop {
        let _ = poll.poll(&mut events, None);
        for Token(token) in events.iter().map(|event| event.token()) {
            while let Some(Ok((client, _))) = listeners
                .get(token)
                .map(|listener| listener.accept4(NON_BLOCKING))
            {
                let index = pairs
                    .iter()
                    .position(|pair| pair.client.is_none())
                    .unwrap_or(pairs.len());
                if index == pairs.len() {
                    let member = Socket::from(TcpStream::connect(member).unwrap());
                    member
                        .set_nonblocking(true)
                        .and_then(|()| member.set_tcp_nodelay(true))
                        .unwrap();
                    pairs.push(Pair {
                        client: None,
                        member: watch(member, LISTENERS + 2 * index + 1, &poll),
                    });
                }
                pairs[index].client = Some(watch(client, LISTENERS + 2 * index, &poll));
            }
            let Some(token) = token.checked_sub(LISTENERS) else {
                continue;
            };
            let Pair { client, member } = &mut pairs[token / 2];
            let Some(socket) = client else {
                continue;
            };
            let is_from_client = token % 2 == 0;
            let is_open = if is_from_client {
                carry(socket, member, &mut buffer)
            } else {
                carry(member, socket, &mut buffer)
            };
            if !is_open {
                *client = None;
            }
        }
    }
}

/// Returns whether the pair is still open. The loads never fill a socket for long, so a full one is
/// spun on.
fn carry(mut from: &Socket, mut to: &Socket, buffer: &mut [u8]) -> bool {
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

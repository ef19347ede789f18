//! A relay in front of a real memcached, for the faults that memcached will not commit on demand.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::free_address;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Pass,
    /// Replies come a byte at a time, with this pause before each.
    Trickle(Duration),
    /// Every reply is this late.
    Delay(Duration),
    /// The connection ends in the middle of the next value.
    CutValue,
    /// These bytes stand in for the reply to the next client's request.
    Garbage(&'static [u8]),
    /// The next reply to a client's request is lost with the connection.
    DropReply,
    /// Connections older than the change of mode are reset at their next byte, or else swallow it.
    Forget {
        reset: bool,
    },
}

pub struct Relay {
    pub address: SocketAddr,
    /// With the number of changes so far.
    mode: Arc<Mutex<(Mode, u32)>>,
}

impl Relay {
    pub fn start(member: SocketAddr) -> Self {
        let relay = Self {
            address: free_address(),
            mode: Arc::new(Mutex::new((Mode::Pass, 0))),
        };
        let listener = TcpListener::bind(relay.address).unwrap();
        let mode = relay.mode.clone();
        thread::spawn(move || {
            for proxy in listener.incoming().flatten() {
                let Ok(member) = TcpStream::connect(member) else {
                    continue;
                };
                let born = mode.lock().unwrap().1;
                for (from, to, replies) in [(&proxy, &member, false), (&member, &proxy, true)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let mode = mode.clone();
                    thread::spawn(move || {
                        let _ = carry(&from, &to, replies, born, &mode);
                        [from, to]
                            .iter()
                            .for_each(|stream| _ = stream.shutdown(Shutdown::Both));
                    });
                }
            }
        });
        relay
    }

    pub fn set(&self, mode: Mode) {
        let mut current = self.mode.lock().unwrap();
        *current = (mode, current.1 + 1);
    }
}

fn carry(
    mut from: &TcpStream,
    mut to: &TcpStream,
    replies: bool,
    born: u32,
    mode: &Mutex<(Mode, u32)>,
) -> std::io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 64 << 10];
    loop {
        let count = from.read(&mut buffer)?;
        let bytes = &buffer[..count];
        let (mode, changes) = *mode.lock().unwrap();
        // The proxy's own question, whether there is a record, gets its answer.
        let for_client = replies && bytes != b"EN\r\n";
        match mode {
            _ if count == 0 => return Ok(()),
            Mode::Forget { reset: true } if born < changes => return Ok(()),
            Mode::Forget { reset: false } if born < changes => {}
            Mode::Trickle(pause) if for_client => {
                for byte in bytes {
                    thread::sleep(pause);
                    to.write_all(&[*byte])?;
                }
            }
            Mode::Delay(delay) if replies => {
                thread::sleep(delay);
                to.write_all(bytes)?;
            }
            Mode::CutValue if for_client => return to.write_all(&bytes[..count * 2 / 3]),
            Mode::Garbage(garbage) if for_client => to.write_all(garbage)?,
            Mode::DropReply if for_client => return Ok(()),
            _ => to.write_all(bytes)?,
        }
    }
}

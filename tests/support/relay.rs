//! A relay in front of a real memcached, for the faults that memcached will not commit on demand.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::{eventually, free_address};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Pass,
    /// Replies come a byte at a time, with this pause before each.
    Trickle(Duration),
    /// Every reply is this late.
    Delay(Duration),
    /// A request with these bytes in it waits until the mode is set again.
    Hold(&'static [u8]),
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

/// What the relay's threads and the test have in common.
#[derive(Clone, Copy)]
struct Control {
    mode: Mode,
    /// How often the mode has been set.
    changes: u32,
    connections: usize,
    is_holding: bool,
}

pub struct Relay {
    pub address: SocketAddr,
    control: Arc<Mutex<Control>>,
}

impl Relay {
    pub fn start(member: SocketAddr) -> Self {
        let address = free_address();
        let listener = TcpListener::bind(address).unwrap();
        let control = Arc::new(Mutex::new(Control {
            mode: Mode::Pass,
            changes: 0,
            connections: 0,
            is_holding: false,
        }));
        let relay = Self {
            address,
            control: control.clone(),
        };
        thread::spawn(move || accept(&listener, member, &control));
        relay
    }

    pub fn set(&self, mode: Mode) {
        let mut control = self.control.lock().unwrap();
        control.mode = mode;
        control.changes += 1;
    }

    /// How many connections have begun with a look at the record, as those for requests do.
    pub fn connections(&self) -> usize {
        self.control.lock().unwrap().connections
    }

    /// Whether [`Mode::Hold`] has caught its request.
    pub fn is_holding(&self) -> bool {
        self.control.lock().unwrap().is_holding
    }
}

fn accept(listener: &TcpListener, member: SocketAddr, control: &Arc<Mutex<Control>>) {
    for proxy in listener.incoming().flatten() {
        let Ok(member) = TcpStream::connect(member) else {
            continue;
        };
        let born = control.lock().unwrap().changes;
        for (from, to, is_reply) in [(&proxy, &member, false), (&member, &proxy, true)] {
            let from = from.try_clone().unwrap();
            let to = to.try_clone().unwrap();
            let control = control.clone();
            thread::spawn(move || {
                let _ = carry(&from, &to, is_reply, born, &control);
                let _ = from.shutdown(Shutdown::Both);
                let _ = to.shutdown(Shutdown::Both);
            });
        }
    }
}

/// Carries one direction of a connection that was made after `born` changes of the mode.
fn carry(
    mut from: &TcpStream,
    mut to: &TcpStream,
    is_reply: bool,
    born: u32,
    control: &Mutex<Control>,
) -> std::io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 64 << 10];
    let mut is_first = true;
    loop {
        let count = from.read(&mut buffer)?;
        if count == 0 {
            return Ok(());
        }
        let bytes = &buffer[..count];
        if std::mem::take(&mut is_first) && bytes.starts_with(b"me ") {
            control.lock().unwrap().connections += 1;
        }
        let Control { mode, changes, .. } = *control.lock().unwrap();
        // The proxy's own question, whether there is a record, gets its answer.
        let for_client = is_reply && bytes != b"EN\r\n";
        match mode {
            Mode::Forget { reset: true } if born < changes => return Ok(()),
            Mode::Forget { reset: false } if born < changes => {}
            Mode::Trickle(pause) if for_client => {
                for byte in bytes {
                    thread::sleep(pause);
                    to.write_all(&[*byte])?;
                }
            }
            Mode::Delay(delay) if is_reply => {
                thread::sleep(delay);
                to.write_all(bytes)?;
            }
            Mode::Hold(text) if !is_reply && memchr::memmem::find(bytes, text).is_some() => {
                control.lock().unwrap().is_holding = true;
                eventually("the request is let go", || {
                    control.lock().unwrap().changes > changes
                });
                to.write_all(bytes)?;
            }
            Mode::CutValue if for_client => return to.write_all(&bytes[..count * 2 / 3]),
            Mode::Garbage(garbage) if for_client => to.write_all(garbage)?,
            Mode::DropReply if for_client => return Ok(()),
            _ => to.write_all(bytes)?,
        }
    }
}

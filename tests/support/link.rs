//! Links with a limit on their rate, or with a delay.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use super::free_address;

/// Returns where the keeper of the member at `ip` must listen. Other keepers look for that port at
/// `ip`, and all their streams share the rate.
pub fn slow_link(ip: IpAddr, bytes_per_second: usize) -> SocketAddr {
    let listener = TcpListener::bind((ip, 0)).unwrap();
    let keeper = SocketAddr::new(free_address().ip(), listener.local_addr().unwrap().port());
    let free_at = Mutex::new(Instant::now());
    relay(listener, keeper, move |from, to, _| {
        carry(from, to, bytes_per_second, &free_at)
    });
    keeper
}

/// Returns an address that leads to `member`. All its connections share the given rate, in
/// each direction.
pub fn narrow_link(member: SocketAddr, bytes_per_second: usize) -> SocketAddr {
    let address = free_address();
    let free_at = [(); 2].map(|()| Mutex::new(Instant::now()));
    let pass = move |from: &TcpStream, to: &TcpStream, is_reply| {
        carry(from, to, bytes_per_second, &free_at[usize::from(is_reply)])
    };
    relay(TcpListener::bind(address).unwrap(), member, pass);
    address
}

/// Returns an address that leads to `member`. Each of its replies is `delay` late, however many are
/// on their way.
pub fn long_link(member: SocketAddr, delay: Duration) -> SocketAddr {
    let address = free_address();
    let pass = move |from: &TcpStream, to: &TcpStream, is_reply| {
        carry_late(from, to, if is_reply { delay } else { Duration::ZERO })
    };
    relay(TcpListener::bind(address).unwrap(), member, pass);
    address
}

/// `pass` carries the bytes of one direction, and is told whether those are the target's.
fn relay(
    listener: TcpListener,
    target: SocketAddr,
    pass: impl Fn(&TcpStream, &TcpStream, bool) -> io::Result<()> + Send + Sync + 'static,
) {
    let pass = Arc::new(pass);
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(target) else {
                continue;
            };
            for (from, to, is_reply) in [(&near, &far, false), (&far, &near, true)] {
                let from = from.try_clone().unwrap();
                let to = to.try_clone().unwrap();
                let pass = pass.clone();
                thread::spawn(move || {
                    let ended = to
                        .set_nodelay(true)
                        .and_then(|()| pass(&from, &to, is_reply));
                    let _ = to.shutdown(if ended.is_ok() {
                        Shutdown::Write
                    } else {
                        Shutdown::Both
                    });
                });
            }
        }
    });
}

fn carry_late(mut from: &TcpStream, mut to: &TcpStream, delay: Duration) -> io::Result<()> {
    let (sender, receiver) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            while let Ok(count @ 1..) = from.read(&mut buffer)
                && sender
                    .send((Instant::now() + delay, buffer[..count].to_vec()))
                    .is_ok()
            {}
        });
        for (due, bytes) in receiver {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)?;
        }
        Ok(())
    })
}

fn carry(
    mut from: &TcpStream,
    mut to: &TcpStream,
    bytes_per_second: usize,
    free_at: &Mutex<Instant>,
) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    while let count @ 1.. = from.read(&mut buffer)? {
        let due = {
            let mut free_at = free_at.lock().unwrap();
            // A little credit makes up for sleeps that overshoot.
            *free_at = free_at.max(Instant::now() - Duration::from_millis(20));
            *free_at += Duration::from_secs_f64(count as f64 / bytes_per_second as f64);
            *free_at
        };
        thread::sleep(due.saturating_duration_since(Instant::now()));
        to.write_all(&buffer[..count])?;
    }
    Ok(())
}

//! Members that lack commands. No such memcached can be installed, so a relay refuses them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use crate::support::{Memcached, Packet, Proxy, free_address, numbered, run};

/// What ElastiCache Serverless documents.
const SERVERLESS: &[&str] = &["me ", "stats ", "lru", "watch"];
/// What memcached 1.5 does not know.
const VERSION_1_5: &[&str] = &["me ", "mg ", "ms ", "md ", "ma ", "mn"];
const BINARY_GET: u8 = 0;

/// Relays to `member`, but turns each line that begins with one of `refused` into a command that it
/// does not know.
fn refusing(member: SocketAddr, refused: &'static [&'static str]) -> SocketAddr {
    let address = free_address();
    let listener = TcpListener::bind(address).unwrap();
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(member) else {
                return;
            };
            let mut replies = far.try_clone().unwrap();
            let mut client = near.try_clone().unwrap();
            thread::spawn(move || std::io::copy(&mut replies, &mut client));
            thread::spawn(move || carry_requests(near, far, refused));
        }
    });
    address
}

fn carry_requests(near: impl Read, mut far: TcpStream, refused: &[&str]) -> std::io::Result<()> {
    far.set_nodelay(true)?;
    for line in BufReader::new(near).split(b'\n') {
        let mut line = line?;
        if refused.iter().any(|it| line.starts_with(it.as_bytes())) {
            line = b"unknown\r".into();
        }
        line.push(b'\n');
        far.write_all(&line)?;
    }
    far.shutdown(std::net::Shutdown::Both)
}

fn assert_text_works(proxy: &Proxy) {
    let keys = numbered("key", 200);
    let mut client = proxy.connect();
    client.store(&keys, "v");
    assert_eq!(client.count_with(&keys, "v"), keys.len());
    assert_eq!(client.stat("curr_items"), 200);
    let (status, code) = proxy.status();
    assert_eq!(code, 0, "{status}");
    assert_eq!(status["problems"].as_array().unwrap().len(), 0, "{status}");
}

#[test]
fn a_serverless_cache_serves_every_protocol() {
    let member = Memcached::start(&[]);
    let proxy = Proxy::over([refusing(member.address, SERVERLESS)], &[]);
    assert_text_works(&proxy);
    let mut client = proxy.connect();
    assert_eq!(client.call(&Packet::set("k", "binary")).status, 0);
    assert_eq!(client.call(&Packet::new(BINARY_GET, "k")).value, b"binary");
    run(&mut proxy.command(&["check"]));

    // A client's own use of such a command costs nobody else a request.
    let mut client = proxy.connect();
    assert_eq!(client.ask("me k"), "ERROR");
    assert_eq!(client.ask("stats items"), "END");
    assert_eq!(client.get("k").unwrap(), "binary");
    assert_eq!(proxy.metric("memring_member_downs_total"), 0.0);
}

#[test]
fn a_member_without_meta_commands_serves_text_and_the_others_are_told_why_not() {
    let member = Memcached::start(&[]);
    let proxy = Proxy::over([refusing(member.address, VERSION_1_5)], &[]);
    assert_text_works(&proxy);

    // The member would take this value for a command, if it were sent.
    let mut binary = proxy.connect();
    assert_ne!(binary.call(&Packet::set("k", "flush_all")).status, 0);
    let mut client = proxy.connect();
    assert!(
        client
            .ask("ms k 9\r\nflush_all")
            .starts_with("SERVER_ERROR")
    );
    assert_eq!(client.get("key:0").unwrap(), "v");
    assert_eq!(proxy.metric("memring_member_downs_total"), 0.0);

    let problem = proxy.await_problem("requests_failing", "no_meta_commands");
    assert!(problem["cause"].as_str().unwrap().contains("mg"));
    assert!(problem["remedy"].as_str().unwrap().contains("1.6"));
}

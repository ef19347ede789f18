//! The application in the end-to-end tests' pods. It knows only `localhost:11211`.

#![allow(
    dead_code,
    missing_docs,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic
)]

#[path = "../support/connection.rs"]
mod connection;
#[path = "../support/load.rs"]
mod load;
#[path = "../support/zipf.rs"]
mod zipf;

use std::io::{Read, Write};
use std::time::Duration;

/// The pause between two connections.
const CONNECTION_PACE: Duration = Duration::from_millis(5);

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let local = ([127, 0, 0, 1], 11211).into();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        // The load runs until the input ends, through this pod's sidecar and any others.
        ["load", prefix, keys, others @ ..] => {
            let proxies: Vec<_> = others
                .iter()
                .map(|other| other.parse().unwrap())
                .chain([local])
                .collect();
            let load = load::Load::start(&proxies, prefix, keys.parse().unwrap());
            println!("loading");
            std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
            println!("{}", serde_json::to_string(&load.finish()).unwrap());
        }
        // This counts until the input ends, with a new connection each time. Any failure ends it.
        ["count", address] => {
            let input = std::thread::spawn(|| std::io::stdin().read_to_end(&mut Vec::new()));
            let connect = || connection::Connection::new(address.parse().unwrap());
            assert_eq!(connect().set("count", "0"), "STORED");
            println!("loading");
            let mut count = 0;
            while !input.is_finished() {
                count += 1;
                assert_eq!(connect().ask("incr count 1"), count.to_string());
                std::thread::sleep(CONNECTION_PACE);
            }
            println!("{count}");
        }
        // The keys are read only when the input ends.
        ["store", prefix, count] => {
            let keys: Vec<_> = (0..count.parse().unwrap())
                .map(|index: usize| format!("{prefix}:{index}"))
                .collect();
            connection::Connection::new(local).store(&keys, "v");
            println!("loading");
            std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
            println!(
                "{}",
                connection::Connection::new(local).get_all(&keys).len()
            );
        }
        ["socket", path] => {
            let mut stream = std::os::unix::net::UnixStream::connect(path).unwrap();
            stream.write_all(b"set k 0 0 1\r\nv\r\nquit\r\n").unwrap();
            std::io::copy(&mut stream, &mut std::io::stdout()).unwrap();
        }
        ["idle"] => std::thread::sleep(Duration::MAX),
        [mode] => {
            let mut connection = connection::Connection::new(local);
            let key = format!("first:{}", fastrand::u64(..));
            println!(
                "first request: {} {:?}",
                connection.set(&key, "v"),
                connection.get(&key)
            );
            println!(
                "token: {}",
                std::fs::exists("/var/run/secrets/kubernetes.io/serviceaccount/token").unwrap()
            );
            if *mode == "stay" {
                std::thread::sleep(Duration::MAX);
            }
        }
        _ => panic!("unknown arguments {arguments:?}"),
    }
}

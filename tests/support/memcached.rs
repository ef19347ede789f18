//! One real memcached.

use std::io::BufRead;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use super::secrets::{PASSWORD, USER};
use super::{Connection, Process, Secrets, eventually, free_address, words};

pub struct Memcached {
    pub address: SocketAddr,
    pub process: Process,
    /// Where the test's own connections go.
    plain: SocketAddr,
    wants_password: bool,
}

impl Memcached {
    pub fn start(options: &[&str]) -> Self {
        Self::start_at(free_address(), options)
    }

    pub fn start_at(address: SocketAddr, options: &[&str]) -> Self {
        Self::listen(address, &address.ip().to_string(), options)
    }

    /// `listeners` is memcached's `-l`, and includes `address`. `MEMRING_TEST_MEMCACHED` names
    /// another build to test against.
    pub fn listen(address: SocketAddr, listeners: &str, options: &[&str]) -> Self {
        let program = std::env::var("MEMRING_TEST_MEMCACHED").unwrap_or("memcached".into());
        let mut command = Command::new(program);
        command.args(["-u", "nobody", "-t", "1", "-m", "512"]);
        command.args(["-l", listeners, "-p", &address.port().to_string()]);
        let process = Process::spawn(command.args(options));
        eventually("memcached listens", || TcpStream::connect(address).is_ok());
        Self {
            address,
            process,
            plain: address,
            wants_password: options.contains(&"-Y"),
        }
    }

    /// `address` takes only TLS with a client certificate, and a password. The test looks in
    /// through another one.
    pub fn start_protected(address: SocketAddr, secrets: &Secrets, options: &[&str]) -> Self {
        let plain = free_address();
        let tls = secrets.server_options(true);
        let users = secrets.path("users");
        let own = ["-l", &format!("notls:{plain}"), "-Y", &users];
        let memcached = Self {
            plain,
            ..Self::start_at(address, &[&words(&tls)[..], &own, options].concat())
        };
        eventually("memcached listens", || TcpStream::connect(plain).is_ok());
        memcached
    }

    pub fn connect(&self) -> Connection {
        let mut connection = Connection::new(self.plain);
        if self.wants_password {
            assert_eq!(
                connection.set("auth", &format!("{USER} {PASSWORD}")),
                "STORED"
            );
        }
        connection
    }

    /// The stored keys, apart from memring's own.
    pub fn keys(&self) -> Vec<String> {
        self.all_keys()
            .into_iter()
            .filter(|key| !key.starts_with("__memring:"))
            .collect()
    }

    pub fn all_keys(&self) -> Vec<String> {
        let mut keys = None;
        eventually("the crawler is free", || {
            keys = self.dump();
            keys.is_some()
        });
        keys.unwrap()
    }

    /// The keys in a key dump, or `None` if the crawler is busy.
    fn dump(&self) -> Option<Vec<String>> {
        let mut connection = self.connect();
        connection.send("lru_crawler metadump hash\r\n");
        let mut keys = Vec::new();
        for line in connection.0.lines().map(Result::unwrap) {
            if line.starts_with("BUSY") || line.starts_with("ERROR locked") {
                return None;
            }
            if line.starts_with("END") {
                break;
            }
            if let Some(rest) = line.strip_prefix("key=") {
                let key = percent_encoding::percent_decode_str(rest.split(' ').next().unwrap());
                keys.push(key.decode_utf8_lossy().into());
            }
        }
        Some(keys)
    }
}

//! Debian's twemproxy.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use tempfile::NamedTempFile;

use super::{Process, eventually, free_address};

pub struct Nutcracker {
    pub address: SocketAddr,
    pub process: Process,
    _config: NamedTempFile,
}

impl Nutcracker {
    /// `settings` are lines of the pool's YAML, and `servers` are `HOST:PORT:WEIGHT NAME`.
    pub fn start(settings: &[&str], servers: &[String]) -> Self {
        Self::start_with(None, settings, servers)
    }

    /// It has the same pool on the Unix socket too.
    pub fn start_with(socket: Option<&Path>, settings: &[&str], servers: &[String]) -> Self {
        let address = free_address();
        let stats = free_address();
        let config = NamedTempFile::new().unwrap();
        let lines = settings
            .iter()
            .map(|line| format!("  {line}\n"))
            .chain(["  servers:\n".into()]);
        let lines = lines.chain(servers.iter().map(|server| format!("    - {server}\n")));
        let pool: String = lines.collect();
        let second = socket
            .map(|path| format!("unix:\n  listen: {}\n{pool}", path.display()))
            .unwrap_or_default();
        std::fs::write(
            &config,
            format!("pool:\n  listen: {address}\n{pool}{second}"),
        )
        .unwrap();
        let mut command = Command::new(super::program("nutcracker"));
        // Debian's logs to a file that only root may write.
        command
            .args([
                "-o",
                "/dev/stderr",
                "-a",
                &stats.ip().to_string(),
                "-s",
                &stats.port().to_string(),
                "-c",
            ])
            .arg(config.path());
        let process = Process::spawn(&mut command);
        eventually("twemproxy listens", || TcpStream::connect(address).is_ok());
        Self {
            address,
            process,
            _config: config,
        }
    }
}

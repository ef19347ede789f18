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

    /// Like [`Self::start`], with the same pool on a Unix `socket` too.
    pub fn start_with(socket: Option<&Path>, settings: &[&str], servers: &[String]) -> Self {
        let address = free_address();
        let stats = free_address();
        let config = NamedTempFile::new().unwrap();
        let mut pool = String::new();
        for setting in settings {
            pool += &format!("  {setting}\n");
        }
        pool += "  servers:\n";
        for server in servers {
            pool += &format!("    - {server}\n");
        }
        let mut pools = format!("pool:\n  listen: {address}\n{pool}");
        if let Some(path) = socket {
            pools += &format!("unix:\n  listen: {}\n{pool}", path.display());
        }
        std::fs::write(&config, pools).unwrap();

        let mut command = Command::new(super::program("nutcracker"));
        // Debian's build logs to a file that only root may write.
        command.args(["-o", "/dev/stderr"]);
        command.args(["-a", &stats.ip().to_string()]);
        command.args(["-s", &stats.port().to_string()]);
        command.arg("-c").arg(config.path());
        let process = Process::spawn(&mut command);
        eventually("twemproxy listens", || TcpStream::connect(address).is_ok());
        Self {
            address,
            process,
            _config: config,
        }
    }
}

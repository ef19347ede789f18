//! One cache, and each proxy in front of it, on TCP and on a Unix socket.

use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use socket2::SockAddr;
use tempfile::TempDir;

use crate::generator::options::Options;
use crate::generator::{Target, pin};
use crate::support::nutcracker::Nutcracker;
use crate::support::{
    Cache, Process, Proxy, Setup, eventually, free_address, isolated, memring, run,
};

pub const MEMRING: &str = "memring";
pub const TWEMPROXY: &str = "twemproxy";
pub const BASELINE: &str = "baseline ";
pub const MEMBER_MEGABYTES: usize = 128;

pub struct Peer {
    pub name: String,
    pub tcp: SocketAddr,
    unix: PathBuf,
    pub process: Process,
    /// For a program that cannot listen on both.
    unix_process: Option<Process>,
    needs_keepers: bool,
}

pub struct Rig {
    pub cache: Cache,
    pub peers: Vec<Peer>,
    directory: TempDir,
}

impl Rig {
    pub fn new(setup: Setup) -> Self {
        let cache = Cache::with(
            3,
            3,
            Setup {
                memcached: &["-m", &MEMBER_MEGABYTES.to_string()],
                ..setup
            },
        );
        Self {
            cache,
            peers: Vec::new(),
            directory: TempDir::new().unwrap(),
        }
    }

    pub fn with_all_peers(options: &Options) -> Self {
        let mut rig = Self::new(Setup::kept());
        rig.add_memring(MEMRING, &mut memring(), &[]);
        for binary in &options.baseline {
            rig.add_memring(&format!("{BASELINE}{binary}"), &mut isolated(binary), &[]);
        }
        rig.add_twemproxy();
        if let Some(program) = &options.memcached_proxy {
            for has_io_thread in [false, true] {
                rig.add_memcached_proxy(program, has_io_thread);
            }
        }
        rig.add_relay();
        rig
    }

    pub fn members(&self) -> Vec<SocketAddr> {
        self.cache.pods.iter().map(|pod| pod.address).collect()
    }

    pub fn target<'a>(&'a self, peer: &'a Peer, is_unix: bool) -> Target<'a> {
        let mut members: Vec<_> = (0..3)
            .map(|index| &self.cache.memcached(index).process)
            .collect();
        if peer.needs_keepers {
            members.extend(self.cache.pods.iter().flat_map(|pod| &pod.keeper));
        }
        let address = if is_unix {
            SockAddr::unix(&peer.unix).unwrap()
        } else {
            peer.tcp.into()
        };
        let proxy = match &peer.unix_process {
            Some(process) if is_unix => process,
            _ => &peer.process,
        };
        Target {
            address,
            proxy: Some(proxy),
            members,
        }
    }

    fn next_path(&self) -> PathBuf {
        self.directory.path().join(self.peers.len().to_string())
    }

    fn add(
        &mut self,
        name: &str,
        tcp: SocketAddr,
        process: Process,
        unix_process: Option<Process>,
    ) -> &mut Peer {
        let unix = self.next_path();
        eventually("a peer listens", || {
            TcpStream::connect(tcp).is_ok() && UnixStream::connect(&unix).is_ok()
        });
        for process in unix_process.iter().chain([&process]) {
            pin(process.id(), "0");
        }
        self.peers.push_mut(Peer {
            name: name.into(),
            tcp,
            unix,
            process,
            unix_process,
            needs_keepers: false,
        })
    }

    pub fn add_memring(&mut self, name: &str, command: &mut Command, flags: &[&str]) {
        command
            .args(["proxy", "--members-file"])
            .arg(self.cache.file("proxies"))
            .args(self.cache.credentials());
        let proxy = Proxy::spawn(
            command.args(flags).arg("--listen").arg(self.next_path()),
            free_address(),
        )
        .ready();
        self.add(name, proxy.address, proxy.process, None)
            .needs_keepers = true;
    }

    fn add_twemproxy(&mut self) {
        let servers: Vec<_> = (0..)
            .zip(self.members())
            .map(|(index, member)| format!("{member}:1 cache-{index}"))
            .collect();
        let Nutcracker {
            address, process, ..
        } = Nutcracker::start_with(Some(&self.next_path()), &[], &servers);
        self.add(TWEMPROXY, address, process, None);
    }

    /// An I/O thread batches the requests for a member, but each must be handed to it. Which is
    /// cheaper depends on the load.
    fn add_memcached_proxy(&mut self, program: &Path, has_io_thread: bool) {
        let backend = |member: &SocketAddr| {
            format!(
                "mcp.backend('{member}', '{}', {}), ",
                member.ip(),
                member.port()
            )
        };
        let script = format!(
            "function mcp_config_pools() return mcp.pool({{{}}}, {{iothread = {has_io_thread}}}) end
             function mcp_config_routes(pool)
               local generator = mcp.funcgen_new()
               local handle = generator:new_handle(pool)
               generator:ready({{f = function(context)
                 return function(request) return context:enqueue_and_wait(request, handle) end
               end}})
               mcp.attach(mcp.CMD_ANY_STORAGE, generator)
             end",
            self.members().iter().map(backend).collect::<String>()
        );
        let address = free_address();
        let user = run(Command::new("id").arg("-un"));
        let unix = self.next_path();
        let config = unix.with_extension("lua");
        std::fs::write(&config, script).unwrap();
        // It would otherwise yield to other connections after 20 requests of one.
        let common = [
            "-u",
            user.trim(),
            "-t",
            "1",
            "-R",
            "200",
            "-o",
            &format!("proxy_config={}", config.display()),
        ];
        let [process, unix_process] =
            [["-l", &address.to_string()], ["-s", unix.to_str().unwrap()]]
                .map(|listen| Process::spawn(Command::new(program).args(common).args(listen)));
        let name = if has_io_thread {
            "memcached's proxy, I/O thread"
        } else {
            "memcached's proxy"
        };
        self.add(name, address, process, Some(unix_process));
    }

    fn add_relay(&mut self) {
        let address = free_address();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([
            "--relay",
            &address.to_string(),
            &self.members()[0].to_string(),
            "--relay-path",
        ]);
        self.add(
            "byte relay",
            address,
            Process::spawn(command.arg(self.next_path())),
            None,
        );
    }
}

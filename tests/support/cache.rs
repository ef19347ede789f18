//! Members, their keepers and proxies, told of each other through members files.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Connection, Process, eventually, free_address, http};

/// With no settings from the caller's environment, and no way to reach the caller's cluster.
pub fn memring() -> Command {
    let mut command =
        Command::new(std::env::var("MEMRING_TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_memring").into()));
    command.env_clear().env("KUBECONFIG", "/nonexistent");
    command
}

pub struct Memcached {
    pub address: SocketAddr,
    pub process: Process,
}

impl Memcached {
    pub fn start(options: &[&str]) -> Self {
        Self::start_at(free_address(), options)
    }

    /// `MEMRING_TEST_MEMCACHED` names another build to test against.
    pub fn start_at(address: SocketAddr, options: &[&str]) -> Self {
        let program = std::env::var("MEMRING_TEST_MEMCACHED").unwrap_or("memcached".into());
        let (ip, port) = (address.ip().to_string(), address.port().to_string());
        let process = Process::spawn(
            Command::new(program).args(["-u", "nobody", "-t", "1", "-m", "512", "-l", &ip, "-p", &port]).args(options),
        );
        eventually("memcached listens", || TcpStream::connect(address).is_ok());
        Self { address, process }
    }

    pub fn connect(&self) -> Connection {
        Connection::new(self.address)
    }

    /// Apart from memring's own.
    pub fn keys(&self) -> Vec<String> {
        let mut connection = self.connect();
        let mut line = String::new();
        eventually("the crawler is free", || {
            line.clear();
            connection = self.connect();
            std::io::BufRead::read_line(&mut connection.send("lru_crawler metadump hash\r\n").0, &mut line).unwrap();
            !line.starts_with("BUSY") && !line.starts_with("ERROR locked")
        });
        let lines = [line].into_iter().chain(std::io::BufRead::lines(connection.0).map(Result::unwrap));
        let keys = lines
            .take_while(|line| !line.starts_with("END"))
            .filter_map(|l| Some(l.strip_prefix("key=")?.split(' ').next()?.replace("%3A", ":")));
        keys.filter(|key| !key.starts_with("__memring:")).collect()
    }
}

pub struct Proxy {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub process: Process,
}

impl Proxy {
    pub fn spawn(command: &mut Command, address: SocketAddr) -> Self {
        let admin = free_address();
        let process = Process::spawn(command.args(["--listen", &address.to_string(), "--admin", &admin.to_string()]));
        Self { address, admin, process }
    }

    pub fn start(arguments: &[&str]) -> Self {
        Self::spawn(memring().arg("proxy").args(arguments), free_address()).ready()
    }

    /// With members named `cache-0`, `cache-1` and so on.
    pub fn over(addresses: impl IntoIterator<Item = SocketAddr>, arguments: &[&str]) -> Self {
        let members: Vec<_> = (0..).zip(addresses).map(|(index, address)| format!("cache-{index}={address}")).collect();
        Self::start(&[&["--member", &members.join(",")], arguments].concat())
    }

    pub fn ready(self) -> Self {
        eventually("the proxy is ready", || http(self.admin, "/readyz").0 == 200);
        self
    }

    pub fn connect(&self) -> Connection {
        Connection::new(self.address)
    }

    pub fn ring(&self) -> Value {
        serde_json::from_str(&http(self.admin, "/ring").1).unwrap()
    }

    pub fn members(&self) -> Vec<String> {
        self.ring()["members"]
            .as_array()
            .unwrap()
            .iter()
            .map(|member| member["name"].as_str().unwrap().into())
            .collect()
    }

    /// The sum of the series that start with `name`.
    pub fn metric(&self, name: &str) -> f64 {
        metric(self.admin, name)
    }

    /// Runs a command of the command-line client against this proxy.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = memring();
        command
            .args(arguments)
            .env("MEMRING_LISTEN", self.address.to_string())
            .env("MEMRING_ADMIN", self.admin.to_string());
        command
    }

    pub fn key_of(&self, member: usize) -> String {
        let is_owned =
            |key: &String| super::run(&mut self.command(&["locate", key])).starts_with(&format!("cache-{member} "));
        (0..).map(|index| format!("owned-{index}")).find(is_owned).unwrap()
    }
}

#[track_caller]
pub fn metric(admin: SocketAddr, name: &str) -> f64 {
    let text = http(admin, "/metrics").1;
    let series = text
        .lines()
        .filter_map(|line| line.rsplit_once(' '))
        .filter(|(series, _)| *series == name || series.starts_with(&format!("{name}{{")));
    series
        .map(|(_, value)| value.parse::<f64>().unwrap())
        .reduce(|a, b| a + b)
        .unwrap_or_else(|| panic!("no {name} in {text}"))
}

pub struct Pod {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub memcached: Option<Memcached>,
    pub keeper: Option<Process>,
}

pub struct Cache {
    pub pods: Vec<Pod>,
    pub keeper_arguments: Option<Vec<String>>,
    directory: TempDir,
    /// The members file of each process, so that each can be told at its own time.
    files: Vec<PathBuf>,
    listing: String,
    ready: Vec<usize>,
}

impl Cache {
    /// `pods` are started, and the first `count` of them listed.
    pub fn plain(pods: usize, count: usize) -> Self {
        Self::new(pods, count, None)
    }

    pub fn kept(pods: usize, count: usize) -> Self {
        Self::new(pods, count, Some(&[]))
    }

    pub fn new(pods: usize, count: usize, keeper_arguments: Option<&[&str]>) -> Self {
        let mut cache = Self {
            pods: (0..pods)
                .map(|_| Pod { address: free_address(), admin: free_address(), memcached: None, keeper: None })
                .collect(),
            keeper_arguments: keeper_arguments
                .map(|arguments| arguments.iter().map(|&argument| argument.into()).collect()),
            directory: TempDir::new().unwrap(),
            files: Vec::new(),
            listing: String::new(),
            ready: Vec::new(),
        };
        cache.scale(count);
        (0..pods).for_each(|index| cache.start_pod(index));
        cache.settle(&[]);
        cache
    }

    pub fn start_pod(&mut self, index: usize) {
        self.start_memcached(index);
        self.start_keeper(index);
    }

    pub fn start_memcached(&mut self, index: usize) {
        self.pods[index].memcached = None;
        self.pods[index].memcached = Some(Memcached::start_at(self.pods[index].address, &[]));
    }

    pub fn start_keeper(&mut self, index: usize) {
        let Some(arguments) = self.keeper_arguments.clone() else { return };
        let (name, file) = (format!("cache-{index}"), self.file(&format!("keeper-{index}")));
        let pod = &mut self.pods[index];
        pod.keeper = None;
        let mut command = memring();
        command.args([
            "keeper",
            "--name",
            &name,
            "--memcached",
            &pod.address.to_string(),
            "--admin",
            &pod.admin.to_string(),
        ]);
        pod.keeper = Some(Process::spawn(command.arg("--members-file").arg(file).args(arguments)));
    }

    pub fn memcached(&self, index: usize) -> &Memcached {
        self.pods[index].memcached.as_ref().unwrap()
    }

    /// A members file that follows [`Self::announce`].
    pub fn file(&mut self, name: &str) -> PathBuf {
        let path = self.directory.path().join(name);
        if !self.files.contains(&path) {
            write_whole(&path, &self.listing);
            self.files.push(path.clone());
        }
        path
    }

    /// Leaves the file to the caller.
    pub fn detach(&mut self, name: &str) -> PathBuf {
        let path = self.file(name);
        self.files.retain(|other| *other != path);
        path
    }

    pub fn proxy(&mut self, arguments: &[&str]) -> Proxy {
        let file = self.file("proxies");
        Proxy::start(&[&["--members-file", file.to_str().unwrap()], arguments].concat())
    }

    /// Returns the file's new content.
    pub fn announce(&mut self, ready: &[usize], leaving: &[usize]) -> String {
        let entry = |index: &usize| {
            format!(
                "  - {{name: cache-{index}, address: '{}', leaving: {}}}\n",
                self.pods[*index].address,
                leaving.contains(index)
            )
        };
        self.listing = format!("members:\n{}", ready.iter().chain(leaving).map(entry).collect::<String>());
        self.ready = ready.into();
        self.files.iter().for_each(|path| write_whole(path, &self.listing));
        self.listing.clone()
    }

    /// Members that go are marked as leaving, as pods that terminate.
    pub fn scale(&mut self, count: usize) {
        let leaving: Vec<_> = self.ready.iter().copied().filter(|&index| index >= count).collect();
        self.announce(&Vec::from_iter(0..count), &leaving);
    }

    /// Waits until the listed keepers and `proxies` have the announced ring, with no handoff running.
    #[track_caller]
    pub fn settle(&self, proxies: &[&Proxy]) {
        let mut expected: Vec<_> =
            self.ready.iter().map(|&index| format!("\"cache-{index}\" \"{}\"", self.pods[index].address)).collect();
        expected.sort();
        let keepers: Vec<_> = self
            .ready
            .iter()
            .map(|&index| &self.pods[index])
            .filter(|pod| pod.keeper.is_some())
            .map(|pod| pod.admin)
            .collect();
        let is_settled = |admin: &SocketAddr| {
            let Ok(ring) = serde_json::from_str::<Value>(&http(*admin, "/ring").1) else { return false };
            let members = ring["members"].as_array().unwrap();
            members
                .iter()
                .map(|member| format!("{} {}", member["name"], member["address"]))
                .eq(expected.iter().cloned())
                && members.iter().all(|member| member["up"] != false)
                && ring["handoff"].is_null()
                && ring["keepers"] == self.keeper_arguments.is_some()
        };
        eventually("the ring settles", || {
            keepers.iter().chain(proxies.iter().map(|proxy| &proxy.admin)).all(is_settled)
                && keepers.iter().all(|&admin| metric(admin, "memring_keeper_serving") == 1.0)
        });
    }
}

pub fn write_whole(path: &Path, content: &str) {
    let temporary = path.with_extension("new");
    fs::write(&temporary, content).unwrap();
    fs::rename(temporary, path).unwrap();
}

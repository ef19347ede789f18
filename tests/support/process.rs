//! Child processes that end with the test.

use std::cell::Cell;
use std::fs;
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process, setrlimit};
use tempfile::NamedTempFile;

use super::turns::await_turn;
use super::{Background, eventually};

thread_local! {
    /// The first three bytes of the addresses, while this thread is in another host's network
    /// namespace.
    pub static SUBNET: Cell<Option<[u8; 3]>> = const { Cell::new(None) };
}

/// A local address of its own, so that a server can be restarted on it without a race for the port.
pub fn free_address() -> SocketAddr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let index = NEXT.fetch_add(1, Ordering::Relaxed);
        let pid = std::process::id();
        let ip = [
            127,
            (pid % 200 + 1) as u8,
            (index / 250) as u8,
            (index % 250 + 1) as u8,
        ];
        let ip = SUBNET.get().map_or(ip, |[a, b, c]| [a, b, c, ip[3]]);
        let address = SocketAddr::from((ip, 20_000 + (pid / 200 % 5000) as u16));
        // Connecting, not binding: a listener could be inherited by a child that another thread is
        // starting.
        if std::net::TcpStream::connect(address).is_err() {
            return address;
        }
    }
}

/// Raises the limit on open files as far as it goes, for this process and its later children.
pub fn allow_many_descriptors() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).unwrap();
}

/// Finds a program on the PATH, or from where distributions put servers and memcached's scripts.
pub fn program(name: &str) -> String {
    let path =
        std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin:/usr/share/memcached/scripts";
    let found = path
        .split(':')
        .map(|folder| format!("{folder}/{name}"))
        .find(|file| fs::exists(file).unwrap_or(false));
    found.unwrap_or_else(|| panic!("{name} is not on the PATH: try `make setup`"))
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?} (try `make setup`): {error}"));
    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout.into()
}

/// A child process. Dropping it kills it, and in a failing test prints the end of its log.
pub struct Process {
    child: Child,
    log: NamedTempFile,
    command: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        await_turn();
        let log = NamedTempFile::new().unwrap();
        let file = log.as_file().try_clone().unwrap();
        let child = command
            .stdin(Stdio::null())
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn();
        let child = child
            .unwrap_or_else(|error| panic!("cannot run {command:?} (try `make setup`): {error}"));
        Self {
            child,
            log,
            command: format!("{command:?}"),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into()
    }

    /// Waits until a line of the log has all the `parts`, and returns the lines that do.
    #[track_caller]
    pub fn await_lines(&self, parts: &[&str]) -> Vec<String> {
        let mut lines = Vec::new();
        eventually(&format!("a line has {parts:?}"), || {
            let has_parts = |line: &&str| parts.iter().all(|part| line.contains(part));
            lines = self
                .log()
                .lines()
                .filter(has_parts)
                .map(Into::into)
                .collect();
            !lines.is_empty()
        });
        lines
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGSTOP, and waits until every thread has stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        let stopped = |task: fs::DirEntry| {
            fs::read_to_string(task.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
        };
        eventually("the process stops", || {
            fs::read_dir(format!("/proc/{}/task", self.id()))
                .unwrap()
                .flatten()
                .all(stopped)
        });
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    pub fn pause(&self, span: Duration) {
        self.freeze();
        std::thread::sleep(span);
        self.thaw();
    }

    /// Keeps pausing the process for `span`, and letting it run for the time `between`.
    pub fn pause_often(&self, span: Duration, between: Duration) -> Background {
        let pid = Pid::from_child(&self.child);
        Background::repeat(move || {
            kill_process(pid, Signal::STOP).unwrap();
            std::thread::sleep(span);
            kill_process(pid, Signal::CONT).unwrap();
            std::thread::sleep(between);
        })
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process exits", || self.exit_status().is_some());
        self.exit_status().unwrap()
    }

    /// `VmRSS` or `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        let kibibytes: usize = line.split_whitespace().nth(1).unwrap().parse().unwrap();
        kibibytes << 10
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.id()))
            .unwrap()
            .count()
    }

    /// A file in /proc of each thread that is alive.
    fn of_threads(&self, file: &str) -> impl Iterator<Item = String> {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.id()))
            .unwrap()
            .flatten();
        tasks.filter_map(move |task| fs::read_to_string(task.path().join(file)).ok())
    }

    /// The CPU time that the process has used, to the nanosecond.
    pub fn cpu(&self) -> Duration {
        let cpu =
            |stat: String| Duration::from_nanos(stat.split(' ').next().unwrap().parse().unwrap());
        self.of_threads("schedstat").map(cpu).sum()
    }

    /// How often the process has gone to sleep.
    pub fn wakeups(&self) -> u64 {
        let count = |status: String| {
            let (_, rest) = status.split_once("\nvoluntary_ctxt_switches:")?;
            rest.split_whitespace().next()?.parse::<u64>().ok()
        };
        self.of_threads("status").filter_map(count).sum()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if !std::thread::panicking() {
            return;
        }
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        let last_lines = &lines[lines.len().saturating_sub(25)..];
        if !last_lines.is_empty() {
            // `scripts/repeat-failures` takes the dashes for the end of the panic's message.
            eprintln!("--- {}\n{}", self.command, last_lines.join("\n"));
        }
    }
}

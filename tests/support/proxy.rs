//! The `memring` command, and one proxy.

use std::cell::Cell;
use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;

use super::{Connection, Process, eventually, free_address, http};

thread_local! {
    /// The processes that this thread starts do without this rule.
    pub static BROKEN_RULE: Cell<Option<&'static str>> = const { Cell::new(None) };
}

/// The build under test, or the one that `MEMRING_TEST_BINARY` names.
pub fn memring() -> Command {
    isolated(&std::env::var("MEMRING_TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_memring").into()))
}

/// A command with no settings from the caller's environment, and no way to reach the caller's
/// cluster.
pub fn isolated(binary: &str) -> Command {
    let mut command = Command::new(binary);
    command.env_clear().env("KUBECONFIG", "/nonexistent");
    if let Some(rule) = BROKEN_RULE.get() {
        command.env("MEMRING_TEST_BROKEN_RULE", rule);
    }
    command
}

pub struct Proxy {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub process: Process,
}

impl Proxy {
    pub fn spawn(command: &mut Command, address: SocketAddr) -> Self {
        let admin = free_address();
        let process = Process::spawn(command.args([
            "--listen",
            &address.to_string(),
            "--admin",
            &admin.to_string(),
        ]));
        Self {
            address,
            admin,
            process,
        }
    }

    pub fn start(arguments: &[&str]) -> Self {
        Self::spawn(memring().arg("proxy").args(arguments), free_address()).ready()
    }

    /// Starts a proxy with members named `cache-0`, `cache-1` and so on.
    pub fn over(addresses: impl IntoIterator<Item = SocketAddr>, arguments: &[&str]) -> Self {
        let members: Vec<_> = (0..)
            .zip(addresses)
            .map(|(index, address)| format!("cache-{index}={address}"))
            .collect();
        Self::start(&[&["--member", &members.join(",")], arguments].concat())
    }

    /// Waits until the proxy is ready.
    pub fn ready(self) -> Self {
        eventually("the proxy is ready", || {
            http(self.admin, "/readyz").0 == 200
        });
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

    /// Waits until the log and `memring status` both give `cause` for a member that is down.
    #[track_caller]
    pub fn await_cause(&self, cause: &str) {
        eventually(&format!("the log and the status say {cause:?}"), || {
            let status = self.command(&["status"]).output().unwrap();
            let is_shown = String::from_utf8(status.stdout)
                .unwrap()
                .lines()
                .any(|line| line.contains(" is down: ") && line.contains(cause));
            is_shown && !status.status.success() && self.process.log().contains(cause)
        });
    }

    /// The JSON of `memring status`, and its exit code.
    pub fn status(&self) -> (Value, i32) {
        let output = self.command(&["status", "--json"]).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        let json = serde_json::from_slice(&output.stdout).expect(&error);
        (json, output.status.code().unwrap())
    }

    /// The problems that `memring status` shows, each as `KIND: SUBJECT`.
    pub fn problems(&self) -> Vec<String> {
        let (status, _) = self.status();
        let problems = status["problems"].as_array().unwrap().iter();
        let name = |it: &Value| format!("{}: {}", it["kind"], it["subject"]).replace('"', "");
        problems.map(name).collect()
    }

    /// Waits until `memring status` shows a problem, and returns it.
    #[track_caller]
    pub fn await_problem(&self, kind: &str, subject: &str) -> Value {
        let mut found = None;
        eventually(&format!("the status shows {kind} for {subject}"), || {
            let (status, _) = self.status();
            let mut problems = status["problems"].as_array().unwrap().iter();
            let is_it = |it: &&Value| it["kind"] == kind && it["subject"] == subject;
            found = problems.find(is_it).cloned();
            found.is_some()
        });
        found.unwrap()
    }

    /// A key that the member `cache-MEMBER` owns.
    pub fn key_of(&self, member: usize) -> String {
        let is_owned = |key: &String| {
            super::run(&mut self.command(&["locate", key])).starts_with(&format!("cache-{member} "))
        };
        (0..)
            .map(|index| format!("owned-{index}"))
            .find(is_owned)
            .unwrap()
    }
}

/// The sum of the series of a metric. `name` may include labels.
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

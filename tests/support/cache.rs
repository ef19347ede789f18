//! Members, their keepers and proxies, told of each other through members files.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::link::slow_link;
use super::load::MIXED_SIZES;
use super::proxy::{isolated, metric};
use super::{Memcached, Process, Proxy, Secrets, eventually, free_address, http, memring, words};

pub struct Pod {
    pub address: SocketAddr,
    /// Where discovery sends the others, if that is not straight to memcached.
    pub link: Option<SocketAddr>,
    pub admin: SocketAddr,
    pub memcached: Option<Memcached>,
    pub keeper: Option<Process>,
}

impl Pod {
    fn listed_address(&self) -> SocketAddr {
        self.link.unwrap_or(self.address)
    }
}

/// A member's memory for each of the [`MIXED_SIZES`], of 48 MB in all.
const FILLER_MEGABYTES: [usize; 6] = [2, 5, 7, 7, 8, 14];

/// What the pods are started with.
#[derive(Clone, Copy, Default)]
pub struct Setup<'a> {
    /// The keepers' arguments, or `None` for no keepers.
    pub keeper: Option<&'a [&'a str]>,
    /// Another build for the keepers.
    pub keeper_binary: Option<&'a str>,
    pub memcached: &'a [&'a str],
    /// Bytes a second into each keeper's handoff port.
    pub link_rate: Option<usize>,
    /// With these, everything uses TLS with client certificates, and a password.
    pub secrets: Option<&'a Arc<Secrets>>,
}

impl Setup<'_> {
    pub fn kept() -> Self {
        Self {
            keeper: Some(&[]),
            ..Self::default()
        }
    }
}

pub struct Cache {
    pub pods: Vec<Pod>,
    pub keeper_binary: Option<String>,
    pub memcached_options: Vec<String>,
    /// A second port for members that run with `-Z`, and whether their usual one stays plain.
    pub tls_port: Option<(u16, bool)>,
    link_rate: Option<usize>,
    secrets: Option<Arc<Secrets>>,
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

    pub fn new(pods: usize, count: usize, keeper: Option<&[&str]>) -> Self {
        Self::with(
            pods,
            count,
            Setup {
                keeper,
                ..Setup::default()
            },
        )
    }

    pub fn with(pods: usize, count: usize, setup: Setup) -> Self {
        let owned = |words: &[&str]| words.iter().map(|&word| word.into()).collect();
        let mut cache = Self {
            pods: (0..pods)
                .map(|_| Pod {
                    address: free_address(),
                    link: None,
                    admin: free_address(),
                    memcached: None,
                    keeper: None,
                })
                .collect(),
            keeper_arguments: setup.keeper.map(owned),
            keeper_binary: setup.keeper_binary.map(Into::into),
            memcached_options: owned(setup.memcached),
            link_rate: setup.link_rate,
            tls_port: None,
            secrets: setup.secrets.cloned(),
            directory: TempDir::new().unwrap(),
            files: Vec::new(),
            listing: String::new(),
            ready: Vec::new(),
        };
        cache.scale(count);
        for index in 0..pods {
            cache.start_pod(index);
        }
        cache.settle(&[]);
        cache
    }

    pub fn start_pod(&mut self, index: usize) {
        self.start_memcached(index);
        self.start_keeper(index);
    }

    pub fn start_memcached(&mut self, index: usize) {
        self.pods[index].memcached = None;
        let options: Vec<_> = self.memcached_options.iter().map(String::as_str).collect();
        let address = self.pods[index].address;
        self.pods[index].memcached = Some(match (&self.secrets, self.tls_port) {
            (Some(secrets), _) => Memcached::start_protected(address, secrets, &options),
            (None, Some((port, is_plain))) => {
                let usual = if is_plain { "notls:" } else { "" };
                Memcached::listen(
                    address,
                    &format!("{usual}{address},{}:{port}", address.ip()),
                    &options,
                )
            }
            (None, None) => Memcached::start_at(address, &options),
        });
    }

    /// The flags that a proxy or a keeper needs to reach the members.
    pub fn credentials(&self) -> Vec<String> {
        self.secrets
            .iter()
            .flat_map(|secrets| {
                secrets
                    .tls_flags()
                    .into_iter()
                    .chain([secrets.password_flag()])
            })
            .collect()
    }

    /// An item for a proxy's `pools`.
    pub fn as_pool(&mut self, name: &str, prefixes: &[&str]) -> Value {
        let mut pool =
            json!({"name": name, "prefixes": prefixes, "members-file": self.file("proxies")});
        for flag in self.credentials() {
            let (key, value) = flag[2..].split_once('=').unwrap();
            pool[key] = value.into();
        }
        pool
    }

    pub fn start_keeper(&mut self, index: usize) {
        let Some(arguments) = self.keeper_arguments.clone() else {
            return;
        };
        let arguments = [arguments, self.credentials()].concat();
        let name = format!("cache-{index}");
        let file = self.file(&format!("keeper-{index}"));
        let pod = &mut self.pods[index];
        pod.keeper = None;
        let mut command = self.keeper_binary.as_deref().map_or_else(memring, isolated);
        command.args([
            "keeper",
            "--name",
            &name,
            "--memcached",
            &pod.address.to_string(),
            "--admin",
            &pod.admin.to_string(),
        ]);
        if let Some(rate) = self.link_rate {
            command.args([
                "--handoff-listen",
                &slow_link(pod.address.ip(), rate).to_string(),
            ]);
        }
        if !arguments
            .iter()
            .any(|argument| argument.starts_with("--replicas"))
        {
            command.arg("--members-file").arg(file);
        }
        pod.keeper = Some(Process::spawn(command.args(arguments)));
    }

    pub fn has_keepers(&self) -> bool {
        self.keeper_arguments.is_some()
    }

    pub fn memcached(&self, index: usize) -> &Memcached {
        self.pods[index].memcached.as_ref().unwrap()
    }

    pub fn keeper(&self, index: usize) -> &Process {
        self.pods[index].keeper.as_ref().unwrap()
    }

    /// How often the keepers have logged `text`.
    pub fn logged(&self, text: &str) -> usize {
        self.pods
            .iter()
            .flat_map(|pod| &pod.keeper)
            .map(|keeper| keeper.log().matches(text).count())
            .sum()
    }

    /// The sum over all keepers.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        self.pods
            .iter()
            .filter(|pod| pod.keeper.is_some())
            .map(|pod| metric(pod.admin, name))
            .sum()
    }

    /// How many copies the member's keeper has sent since it started.
    pub fn keys_moved(&self, index: usize) -> f64 {
        metric(self.pods[index].admin, "memring_handoff_keys_moved_total")
    }

    /// Waits until the member's keeper has sent more than `before` copies.
    #[track_caller]
    pub fn await_copying(&self, index: usize, before: f64) {
        eventually("keys are moving", || self.keys_moved(index) > before);
    }

    /// Waits until a keeper that has just started has taken its member over.
    #[track_caller]
    pub fn await_serving(&self, index: usize) {
        eventually("the keeper serves", || {
            let (_, page) = http(self.pods[index].admin, "/metrics");
            page.contains("\nmemring_keeper_serving 1")
        });
    }

    /// Waits until the member's keeper has a ring of `count` members, or a handoff to one.
    #[track_caller]
    pub fn await_target(&self, index: usize, count: usize) {
        eventually("the keeper has taken the change up", || {
            let (_, page) = http(self.pods[index].admin, "/ring");
            let ring: Value = serde_json::from_str(&page).unwrap();
            let next = ring["handoff"]["members"].as_array();
            next.or(ring["members"].as_array()).unwrap().len() == count
        });
    }

    /// Waits until the member's record has `text` in it.
    #[track_caller]
    pub fn await_record(&self, index: usize, text: &str) {
        eventually(&format!("the record says {text:?}"), || {
            let record = self.memcached(index).connect().get("__memring:record");
            record.is_some_and(|record| record.contains(text))
        });
    }

    /// Waits until the pulse of a keeper that is paused or dead has expired.
    #[track_caller]
    pub fn await_no_pulse(&self, index: usize) {
        let mut member = self.memcached(index).connect();
        eventually("the pulse is gone", || {
            member.get("__memring:pulse").is_none()
        });
    }

    /// Stores keys that nobody reads, until the listed members of 48 MB each are evicting.
    pub fn fill(&self, proxy: &Proxy) {
        // memcached gives a page to the size that asks first, so the sizes take turns.
        for turn in 0..10 {
            for ((size, _), megabytes) in MIXED_SIZES.into_iter().zip(FILLER_MEGABYTES) {
                let bytes = self.ready.len() * megabytes * 130_000;
                proxy
                    .connect()
                    .stuff(&format!("filler:{size}:{turn}"), bytes, || size);
            }
        }
        assert!(
            self.ready
                .iter()
                .all(|&index| self.memcached(index).connect().stat("evictions") > 0)
        );
    }

    /// As the kubelet does: SIGTERM for the keeper, and for memcached once its preStop hook has been answered.
    pub fn stop_pod(&mut self, index: usize) {
        self.keeper(index).signal(Signal::TERM);
        assert_eq!(http(self.pods[index].admin, "/drained").0, 200);
        self.pods[index].memcached = None;
        assert!(self.pods[index].keeper.as_mut().unwrap().wait().success());
    }

    pub fn kill_pod(&mut self, index: usize) {
        self.pods[index].memcached = None;
        self.pods[index].keeper = None;
    }

    /// Takes the pod out of the ring and stops it, as Kubernetes does, and starts it anew at another address.
    pub fn replace_pod(
        &mut self,
        index: usize,
        proxies: &[&Proxy],
        while_leaving: impl FnOnce(&Self),
    ) {
        let all = self.ready.clone();
        self.announce(
            &all.iter()
                .copied()
                .filter(|&other| other != index)
                .collect::<Vec<_>>(),
            &[index],
        );
        while_leaving(self);
        match &mut self.pods[index].keeper {
            Some(keeper) => {
                keeper.signal(Signal::TERM);
                assert!(keeper.wait().success());
            }
            None => self.settle(proxies),
        }
        self.pods[index].address = free_address();
        self.start_pod(index);
        self.announce(&all, &[]);
        match self.pods[index].keeper {
            Some(_) => eventually("the new pod is warm", || {
                http(self.pods[index].admin, "/readyz").0 == 200
            }),
            None => self.settle(proxies),
        }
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
        Proxy::start(
            &[
                &["--members-file", file.to_str().unwrap()],
                &words(&self.credentials())[..],
                arguments,
            ]
            .concat(),
        )
    }

    /// Returns the file's new content.
    pub fn announce(&mut self, ready: &[usize], leaving: &[usize]) -> String {
        let entry = |index: &usize| {
            format!(
                "  - {{name: cache-{index}, address: '{}', leaving: {}}}\n",
                self.pods[*index].listed_address(),
                leaving.contains(index)
            )
        };
        let entries: String = ready.iter().chain(leaving).map(entry).collect();
        self.listing = if entries.is_empty() {
            "members: []\n".into()
        } else {
            format!("members:\n{entries}")
        };
        self.ready = ready.into();
        for path in &self.files {
            write_whole(path, &self.listing);
        }
        self.listing.clone()
    }

    /// Members that go are marked as leaving, as pods that terminate.
    pub fn scale(&mut self, count: usize) {
        let leaving: Vec<_> = self
            .ready
            .iter()
            .copied()
            .filter(|&index| index >= count)
            .collect();
        self.announce(&(0..count).collect::<Vec<_>>(), &leaving);
    }

    /// Waits until the listed keepers and `proxies` have the announced ring, with no handoff running.
    #[track_caller]
    pub fn settle(&self, proxies: &[&Proxy]) {
        let mut expected: Vec<_> = self
            .ready
            .iter()
            .map(|&index| {
                format!(
                    "\"cache-{index}\" \"{}\"",
                    self.pods[index].listed_address()
                )
            })
            .collect();
        expected.sort();
        let keepers: Vec<_> = self
            .ready
            .iter()
            .map(|&index| &self.pods[index])
            .filter(|pod| pod.keeper.is_some())
            .map(|pod| pod.admin)
            .collect();
        let is_settled = |admin: &SocketAddr| {
            let Ok(ring) = serde_json::from_str::<Value>(&http(*admin, "/ring").1) else {
                return false;
            };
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
            keepers
                .iter()
                .chain(proxies.iter().map(|proxy| &proxy.admin))
                .all(is_settled)
                && keepers
                    .iter()
                    .all(|&admin| metric(admin, "memring_keeper_serving") == 1.0)
        });
    }
}

pub fn write_whole(path: &Path, content: &str) {
    let temporary = path.with_extension("new");
    fs::write(&temporary, content).unwrap();
    fs::rename(temporary, path).unwrap();
}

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

/// One member and its keeper. Setting either to `None` kills that process.
pub struct Pod {
    pub address: SocketAddr,
    /// Where discovery sends the others, if that is not straight to memcached.
    pub link: Option<SocketAddr>,
    pub admin: SocketAddr,
    pub memcached: Option<Memcached>,
    pub keeper: Option<Process>,
}

impl Pod {
    fn stopped() -> Self {
        Self {
            address: free_address(),
            link: None,
            admin: free_address(),
            memcached: None,
            keeper: None,
        }
    }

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
    /// With secrets, everything uses TLS with client certificates, and a password.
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

/// A second port, for members that run with `-Z`.
#[derive(Clone, Copy)]
pub struct TlsPort {
    pub port: u16,
    /// Whether the member's usual port stays without TLS.
    pub usual_is_plain: bool,
}

/// The pods of one cache, and the members files that stand in for discovery.
pub struct Cache {
    pub pods: Vec<Pod>,
    pub keeper_binary: Option<String>,
    pub memcached_options: Vec<String>,
    pub tls_port: Option<TlsPort>,
    link_rate: Option<usize>,
    secrets: Option<Arc<Secrets>>,
    pub keeper_arguments: Option<Vec<String>>,
    directory: TempDir,
    /// The members file of each process, so that each can be told at its own time.
    files: Vec<PathBuf>,
    /// What the members files say now.
    listing: String,
    /// The indexes of the pods that are listed as ready.
    ready: Vec<usize>,
}

impl Cache {
    /// Starts `pods` without keepers, and lists the first `count` of them.
    pub fn plain(pods: usize, count: usize) -> Self {
        Self::new(pods, count, None)
    }

    /// Like [`Self::plain`], with a keeper in each pod.
    pub fn kept(pods: usize, count: usize) -> Self {
        Self::new(pods, count, Some(&[]))
    }

    /// `keeper` has the keepers' arguments, or is `None` for no keepers.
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
            pods: (0..pods).map(|_| Pod::stopped()).collect(),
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

    /// Kills the pod's memcached if it runs, and starts an empty one.
    pub fn start_memcached(&mut self, index: usize) {
        self.pods[index].memcached = None;
        let options = words(&self.memcached_options);
        let address = self.pods[index].address;
        self.pods[index].memcached = Some(match (&self.secrets, self.tls_port) {
            (Some(secrets), _) => Memcached::start_protected(address, secrets, &options),
            (
                None,
                Some(TlsPort {
                    port,
                    usual_is_plain,
                }),
            ) => {
                let usual = if usual_is_plain { "notls:" } else { "" };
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
        let Some(secrets) = &self.secrets else {
            return Vec::new();
        };
        let mut flags = secrets.tls_flags();
        flags.push(secrets.password_flag());
        flags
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

    /// Kills the pod's keeper if it runs, and starts one with the present `keeper_arguments`.
    pub fn start_keeper(&mut self, index: usize) {
        let Some(arguments) = self.keeper_arguments.clone() else {
            return;
        };
        let arguments = [arguments, self.credentials()].concat();
        let name = format!("cache-{index}");
        let file = self.file(&format!("keeper-{index}"));
        let pod = &mut self.pods[index];
        pod.keeper = None;

        let mut command = match &self.keeper_binary {
            Some(binary) => isolated(binary),
            None => memring(),
        };
        command.args(["keeper", "--name", &name]);
        command.args(["--memcached", &pod.address.to_string()]);
        command.args(["--admin", &pod.admin.to_string()]);
        if let Some(rate) = self.link_rate {
            let behind_the_link = slow_link(pod.address.ip(), rate);
            command.args(["--handoff-listen", &behind_the_link.to_string()]);
        }
        let has_replicas = arguments.iter().any(|flag| flag.starts_with("--replicas"));
        if !has_replicas {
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

    /// The sum of a metric over all keepers.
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

    /// Waits until the member has the pulse of its present keeper, which is told from an earlier
    /// one by its port.
    #[track_caller]
    pub fn await_pulse(&self, index: usize) {
        let mut member = self.memcached(index).connect();
        eventually("the keeper has stored its pulse", || {
            let Some(pulse) = member.get("__memring:pulse") else {
                return false;
            };
            let pulse: Value = serde_json::from_str(&pulse).unwrap();
            self.keeper(index)
                .log()
                .contains(&format!("handoff_port={}", pulse["handoff_port"]))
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
        for &index in &self.ready {
            assert!(self.memcached(index).connect().stat("evictions") > 0);
        }
    }

    /// Stops a pod as the kubelet does: the keeper gets SIGTERM, and memcached ends once its
    /// preStop hook has been answered.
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

    /// Takes the pod out of the ring and stops it, as Kubernetes does, and starts it anew at
    /// another address.
    pub fn replace_pod(
        &mut self,
        index: usize,
        proxies: &[&Proxy],
        while_leaving: impl FnOnce(&Self),
    ) {
        let all = self.ready.clone();
        let mut others = all.clone();
        others.retain(|&other| other != index);
        self.announce(&others, &[index]);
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
        if self.pods[index].keeper.is_some() {
            eventually("the new pod is warm", || {
                http(self.pods[index].admin, "/readyz").0 == 200
            });
        } else {
            self.settle(proxies);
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

    /// A members file that only the caller writes from now on.
    pub fn detach(&mut self, name: &str) -> PathBuf {
        let path = self.file(name);
        self.files.retain(|other| *other != path);
        path
    }

    pub fn proxy(&mut self, arguments: &[&str]) -> Proxy {
        let file = self.file("proxies");
        let credentials = self.credentials();
        let mut flags = vec!["--members-file", file.to_str().unwrap()];
        flags.extend(words(&credentials));
        flags.extend(arguments);
        Proxy::start(&flags)
    }

    /// Lists these pods in every members file, and returns the files' new content.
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

    /// Lists the first `count` pods. Members that go are marked as leaving, as pods that terminate.
    pub fn scale(&mut self, count: usize) {
        let leaving: Vec<_> = self
            .ready
            .iter()
            .copied()
            .filter(|&index| index >= count)
            .collect();
        self.announce(&(0..count).collect::<Vec<_>>(), &leaving);
    }

    /// Waits until the listed keepers and `proxies` have the announced ring, with no handoff
    /// running.
    #[track_caller]
    pub fn settle(&self, proxies: &[&Proxy]) {
        let pods = self.ready.iter().map(|&index| &self.pods[index]);
        let keepers: Vec<_> = pods.filter(|pod| pod.keeper.is_some()).collect();
        let has_settled = |pod: &&Pod| {
            self.shows_the_ring(pod.admin) && metric(pod.admin, "memring_keeper_serving") == 1.0
        };
        eventually("the ring settles", || {
            keepers.iter().all(has_settled)
                && proxies.iter().all(|proxy| self.shows_the_ring(proxy.admin))
        });
    }

    /// Whether the process at `admin` has the announced ring, with every member up and no handoff.
    fn shows_the_ring(&self, admin: SocketAddr) -> bool {
        let (_, page) = http(admin, "/ring");
        let Ok(ring) = serde_json::from_str::<Value>(&page) else {
            return false;
        };
        let members = ring["members"].as_array().unwrap();
        let is_shown = |&index: &usize| {
            let name = format!("cache-{index}");
            let address = self.pods[index].listed_address().to_string();
            members
                .iter()
                .any(|member| member["name"] == name && member["address"] == address)
        };
        let has_the_members = members.len() == self.ready.len() && self.ready.iter().all(is_shown);
        let all_are_up = members.iter().all(|member| member["up"] != false);
        let is_at_rest = ring["handoff"].is_null();
        has_the_members && all_are_up && is_at_rest && ring["keepers"] == self.has_keepers()
    }
}

/// Replaces the file in one step, so that no reader sees half of it.
pub fn write_whole(path: &Path, content: &str) {
    let temporary = path.with_extension("new");
    fs::write(&temporary, content).unwrap();
    fs::rename(temporary, path).unwrap();
}

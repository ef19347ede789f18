//! A replicated cache: one [`Cache`] with keepers for each zone.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::hosts::Hosts;
use super::{Cache, Proxy, Setup, eventually, run, words};

pub const NAMES: [&str; 4] = ["a", "b", "c", "d"];
/// A part of the value that stands where a copy is about to be.
const PLACEHOLDER: &str = "memring:placeholder";

pub struct Zones {
    pub caches: Vec<Cache>,
    /// For each zone that new processes are told of, whether it is a standby.
    pub is_standby: Vec<bool>,
    /// With hosts, each zone is on a host of its own.
    pub hosts: Option<Hosts>,
    files: Vec<PathBuf>,
}

impl Zones {
    pub fn start(zones: usize, members: usize) -> Self {
        Self::with(zones, members, members, Setup::default(), None)
    }

    /// Each zone has `pods`, of which the first `members` are listed. This returns when all are
    /// trusted.
    pub fn with(
        zones: usize,
        pods: usize,
        members: usize,
        setup: Setup,
        hosts: Option<Hosts>,
    ) -> Self {
        let start = || Cache::with(pods, members, setup);
        let start_in = |zone| match &hosts {
            Some(hosts) => hosts.on(zone, start),
            None => start(),
        };
        let caches = (0..zones).map(start_in).collect();
        Self::of(caches, hosts)
    }

    /// Starts keepers in `caches`, which have none yet.
    pub fn of(caches: Vec<Cache>, hosts: Option<Hosts>) -> Self {
        let zones = caches.len();
        let mut this = Self {
            caches: Vec::new(),
            is_standby: vec![false; zones],
            hosts,
            files: Vec::new(),
        };
        for cache in caches {
            this.add(cache);
        }
        for zone in 0..zones {
            this.restart_keepers(zone);
        }
        for cache in &this.caches {
            cache.settle(&[]);
        }
        let proxy = this.proxy(0, &[]);
        let has_released_keeper = this.caches.iter().any(|it| it.keeper_binary.is_some());
        if zones > 2 && !has_released_keeper {
            await_format(&proxy, 2);
        }
        this.await_trust(&proxy);
        this
    }

    /// Takes `cache` as the next zone. Nobody is told yet.
    pub fn add(&mut self, mut cache: Cache) {
        self.files.push(cache.file("replica"));
        self.caches.push(cache);
    }

    /// An unreplicated cache as the first zone.
    pub fn around(cache: Cache) -> Self {
        let mut this = Self {
            caches: Vec::new(),
            is_standby: Vec::new(),
            hosts: None,
            files: Vec::new(),
        };
        this.add(cache);
        this
    }

    fn on_host<T>(&self, zone: usize, work: impl FnOnce() -> T) -> T {
        if let Some(hosts) = &self.hosts {
            hosts.on(zone, work)
        } else {
            work()
        }
    }

    /// Changes the zone's cache. Any process that `work` starts runs on the zone's host.
    pub fn change<T>(&mut self, zone: usize, work: impl FnOnce(&mut Cache) -> T) -> T {
        let cache = &mut self.caches[zone];
        if let Some(hosts) = &self.hosts {
            hosts.on(zone, || work(cache))
        } else {
            work(cache)
        }
    }

    /// The value of `--replicas`.
    pub fn replicas(&self) -> Value {
        let mut replicas = Vec::new();
        for (zone, is_standby) in self.is_standby.iter().enumerate() {
            let file = &self.files[zone];
            replicas
                .push(json!({"zone": NAMES[zone], "members-file": file, "standby": is_standby}));
        }
        replicas.into()
    }

    pub fn flags(&self, zone: usize) -> Vec<String> {
        vec![
            format!("--zone={}", NAMES[zone]),
            format!("--replicas={}", self.replicas()),
        ]
    }

    /// Gives the zone's keepers the present configuration.
    pub fn restart_keepers(&mut self, zone: usize) {
        self.caches[zone].keeper_arguments = Some(self.flags(zone));
        self.change(zone, |cache| {
            for index in 0..cache.pods.len() {
                cache.start_keeper(index);
            }
        });
    }

    pub fn proxy(&self, zone: usize, arguments: &[&str]) -> Proxy {
        let flags = [self.flags(zone), self.caches[zone].credentials()].concat();
        self.on_host(zone, || {
            Proxy::start(&[&words(&flags)[..], arguments].concat())
        })
    }

    /// Kills the proxy, and starts another at its address.
    pub fn restart_proxy(&self, zone: usize, proxy: Proxy) -> Proxy {
        let address = proxy.address;
        drop(proxy);
        self.on_host(zone, || {
            Proxy::spawn(
                super::memring().arg("proxy").args(self.flags(zone)),
                address,
            )
            .ready()
        })
    }

    /// Restarts the keepers, and then the proxies one by one. Between any two restarts, each proxy
    /// reads every other's write.
    pub fn reconfigure(&mut self, is_standby: &[bool], proxies: &mut Vec<Proxy>) {
        self.is_standby = is_standby.into();
        for zone in 0..is_standby.len() {
            self.caches[zone].keeper_binary = None;
            self.restart_keepers(zone);
        }
        for zone in 0..proxies.len() {
            let restarted = self.restart_proxy(zone, proxies.remove(zone));
            self.await_trust(&restarted);
            proxies.insert(zone, restarted);
            for (turn, writer) in proxies.iter().cycle().take(20).enumerate() {
                assert_eq!(writer.connect().set("shared", &turn.to_string()), "STORED");
                for reader in &*proxies {
                    assert_eq!(reader.connect().get("shared"), Some(turn.to_string()));
                }
            }
        }
    }

    /// Starts a proxy in each zone.
    pub fn proxies(&self) -> Vec<Proxy> {
        (0..self.caches.len())
            .map(|zone| self.proxy(zone, &[]))
            .collect()
    }

    /// Waits until `proxy` trusts all but the standbys, and has the first zone for its home.
    #[track_caller]
    pub fn await_trust(&self, proxy: &Proxy) {
        let expected: Vec<_> = self
            .is_standby
            .iter()
            .map(|is_standby| !is_standby)
            .collect();
        eventually("the replicas are trusted", || {
            trusted(proxy) == expected && proxy.ring()["replica"]["home"] == true
        });
    }

    /// Kills memcached and the keeper with SIGKILL.
    pub fn kill(&mut self, zone: usize, index: usize) {
        self.caches[zone].kill_pod(index);
    }

    /// What the key's owner in each zone has.
    pub fn copies(&self, proxy: &Proxy, key: &str) -> Vec<Option<String>> {
        let located = run(&mut proxy.command(&["locate", key]));
        let owners = located.lines().map(|line| {
            line["cache-".len()..]
                .split(' ')
                .next()
                .unwrap()
                .parse()
                .unwrap()
        });
        self.caches
            .iter()
            .zip(owners)
            .map(|(cache, owner)| cache.memcached(owner).connect().get(key))
            .map(|copy| copy.filter(|value| !value.contains(PLACEHOLDER)))
            .collect()
    }

    /// Waits until every zone has this many of the applications' keys. The copies of a new key
    /// follow its write's reply.
    #[track_caller]
    pub fn await_keys(&self, count: usize) {
        eventually("the copies are there", || {
            (0..self.caches.len()).all(|zone| self.keys(zone).len() == count)
        });
        for cache in &self.caches {
            let members = cache.pods.iter().flat_map(|pod| &pod.memcached);
            for member in members {
                let keys = member.keys();
                eventually("the placeholders are gone", || {
                    let hits = member.connect().get_all(&keys);
                    hits.iter().all(|hit| !hit.value.contains(PLACEHOLDER))
                });
            }
        }
    }

    /// Those of `keys` that one member has.
    pub fn keys_of(&self, zone: usize, index: usize, keys: &[String]) -> Vec<String> {
        let held: BTreeSet<_> = self.caches[zone]
            .memcached(index)
            .keys()
            .into_iter()
            .collect();
        keys.iter()
            .filter(|key| held.contains(*key))
            .cloned()
            .collect()
    }

    /// The applications' keys that the zone's members have.
    pub fn keys(&self, zone: usize) -> Vec<String> {
        let members = self.caches[zone].pods.iter().flat_map(|pod| &pod.memcached);
        members
            .flat_map(|memcached| memcached.keys())
            .filter(|key| !key.starts_with("__memring"))
            .collect()
    }
}

/// For each zone, whether the proxy trusts its replica.
pub fn trusted(proxy: &Proxy) -> Vec<bool> {
    proxy.ring()["pools"]
        .as_array()
        .unwrap()
        .iter()
        .map(|pool| pool["replica"]["trusted"] == true)
        .collect()
}

/// The members that the proxy does not read, each as `ZONE/NAME`.
pub fn untrusted(proxy: &Proxy) -> Vec<String> {
    let mut members = Vec::new();
    for pool in proxy.ring()["pools"].as_array().unwrap() {
        let zone = pool["replica"]["zone"].as_str().unwrap();
        for name in pool["replica"]["untrusted"].as_array().unwrap() {
            members.push(format!("{zone}/{}", name.as_str().unwrap()));
        }
    }
    members
}

/// Waits until the proxy goes by this format of replicas.
#[track_caller]
pub fn await_format(proxy: &Proxy, format: u8) {
    eventually("the format is in force", || {
        proxy.ring()["replica"]["format"] == format
    });
}

/// Gives an unreplicated cache two more zones, and then kills it. Its keys must have got to the
/// others.
pub fn migrate(cache: Cache, mut proxies: Vec<Proxy>) {
    let keys: Vec<_> = (0..2000).map(|index| format!("k{index}")).collect();
    proxies[0].connect().store(&keys, "v");
    let mut zones = Zones::around(cache);
    for _ in 0..2 {
        zones.add(Cache::plain(2, 2));
    }
    zones.reconfigure(&[false, true, true], &mut proxies);
    zones.reconfigure(&[false; 3], &mut proxies);
    for index in 0..zones.caches[0].pods.len() {
        zones.kill(0, index);
    }
    for proxy in &proxies {
        eventually("writes go on", || {
            proxy.connect().set("shared", "v") == "STORED"
        });
        assert_eq!(proxy.connect().get_all(&keys).len(), keys.len());
    }
}

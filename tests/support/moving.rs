//! A cache without keepers, whose keys are moved into the pods of a new one.

use std::net::SocketAddr;

use super::{Cache, Memcached, Process, Proxy, eventually, free_address, memring, words};

pub const OLD_PLACEMENT: &str = "--old-placement=python-memcached";

/// Plain memcached, and keepers that are started apart from them.
pub struct OldCache {
    pub members: Vec<Memcached>,
    pub keepers: Vec<Process>,
}

impl OldCache {
    pub fn start(count: usize) -> Self {
        Self {
            members: (0..count).map(|_| Memcached::start(&[])).collect(),
            keepers: Vec::new(),
        }
    }

    fn addresses(&self) -> Vec<SocketAddr> {
        self.members.iter().map(|member| member.address).collect()
    }

    /// A proxy that knows only this cache. Its members have the same names as the new ones.
    pub fn proxy(&self) -> Proxy {
        Proxy::over(self.addresses(), &["--placement", "python-memcached"])
    }

    /// The flags for the proxies and keepers of the new cache.
    pub fn flags(&self) -> Vec<String> {
        let mut flags = vec![OLD_PLACEMENT.to_owned()];
        for (index, address) in self.addresses().iter().enumerate() {
            flags.push(format!("--old-member=cache-{index}={address}"));
        }
        flags
    }

    /// The flags of every keeper, in a move that waits for `count` new members.
    pub fn keeper_flags(&self, count: usize) -> Vec<String> {
        let mut flags = self.flags();
        flags.push(format!("--min-new-members={count}"));
        flags
    }

    /// Starts a keeper for the member at `index`, with the settings of the keepers of `new`.
    pub fn start_keeper(&mut self, index: usize, new: &mut Cache) {
        let mut command = memring();
        command.args(["keeper", "--name", &format!("cache-{index}")]);
        command.args(["--memcached", &self.members[index].address.to_string()]);
        command.args(["--admin", &free_address().to_string()]);
        command.arg("--members-file").arg(new.file("old-keepers"));
        command.args(words(new.keeper_arguments.as_ref().unwrap()));
        let keeper = Process::spawn(&mut command);
        match self.keepers.get_mut(index) {
            Some(earlier) => *earlier = keeper,
            None => self.keepers.push(keeper),
        }
    }

    pub fn count_keys(&self) -> usize {
        self.members.iter().map(|member| member.keys().len()).sum()
    }

    /// Waits until `proxy` has these members by the keepers' word.
    #[track_caller]
    pub fn await_ring(&self, proxy: &Proxy) {
        eventually("the ring has the old members", || {
            let ring = proxy.ring();
            let members = ring["members"].as_array().unwrap().iter();
            let addresses = members.map(|it| it["address"].as_str().unwrap().parse().ok());
            let is_settled = ring["keepers"] == true && ring["handoff"].is_null();
            is_settled && addresses.eq(self.addresses().into_iter().map(Some))
        });
        assert_eq!(proxy.ring()["placement"]["scheme"], "python-memcached");
    }
}

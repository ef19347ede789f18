//! Caches whose members are all behind links with one delay.

use std::net::SocketAddr;
use std::time::Duration;

use crate::loads;
use crate::support::link::long_link;
use crate::support::nutcracker::Nutcracker;
use crate::support::{Cache, Proxy, Zones};

pub const MEMBERS: usize = 12;
/// The replicated cache's proxies are in this zone, which is not the home.
const ZONE: usize = 1;

/// The first `count` of the `pods` are listed. `keeper` has the keepers' arguments.
pub fn far_cache(pods: usize, count: usize, keeper: Option<&[&str]>, delay: Duration) -> Cache {
    let mut cache = Cache::new(pods, 0, keeper);
    for pod in &mut cache.pods {
        pod.link = Some(long_link(pod.address, delay));
    }
    cache.scale(count);
    cache.settle(&[]);
    cache
}

pub fn start_twemproxy(links: &[SocketAddr]) -> Nutcracker {
    let servers: Vec<_> = (0..)
        .zip(links)
        .map(|(index, link)| format!("{link}:1 cache-{index}"))
        .collect();
    Nutcracker::start(&[], &servers)
}

pub struct Rig {
    pub kept: Cache,
    zones: Zones,
    /// Keepers purge the keys that are not theirs, so the peers have members of their own.
    plain: Cache,
    pub twemproxy: Nutcracker,
}

impl Rig {
    pub fn start(delay: Duration) -> Self {
        let plain = far_cache(MEMBERS, MEMBERS, None, delay);
        let caches = (0..3).map(|_| far_cache(3, 3, None, delay)).collect();
        let mut rig = Self {
            kept: far_cache(MEMBERS, MEMBERS, Some(&[]), delay),
            zones: Zones::of(caches, None),
            twemproxy: start_twemproxy(&links_of(&plain)),
            plain,
        };
        loads::fill(rig.direct());
        loads::fill(rig.twemproxy.address);
        loads::fill(rig.kept.proxy(&[]).address);
        let replicated = rig.replicated_proxy();
        // The first pass stores new keys, whose copies follow their reply.
        for _ in 0..2 {
            loads::fill(replicated.address);
        }
        rig
    }

    /// One member that has all keys.
    pub fn direct(&self) -> SocketAddr {
        self.links()[0]
    }

    /// The links to the peers' members.
    pub fn links(&self) -> Vec<SocketAddr> {
        links_of(&self.plain)
    }

    pub fn replicated_proxy(&self) -> Proxy {
        let proxy = self.zones.proxy(ZONE, &[]);
        self.zones.await_trust(&proxy);
        proxy
    }
}

fn links_of(cache: &Cache) -> Vec<SocketAddr> {
    cache.pods.iter().flat_map(|pod| pod.link).collect()
}

//! Hosts in network namespaces of their own. The test's own namespace routes between them, and
//! nftables can keep them apart.
//!
//! That changes the network, so the test must have one of its own, as `scripts/as-pod` gives it.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::process::Command;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::process::SUBNET;
use super::{program, run};

pub struct Hosts {
    router: File,
    hosts: Vec<File>,
}

fn command(line: &str) -> String {
    let (name, arguments) = line.split_once(' ').unwrap();
    run(Command::new(program(name)).args(arguments.split(' ')))
}

fn enter(namespace: &File) {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
}

impl Hosts {
    /// Host `n` has all of `10.1.n.0/24`. The tests themselves reach every host, whatever is cut.
    pub fn new(count: usize) -> Self {
        assert_eq!(
            command("ip route show"),
            "",
            "this is no private network: run the test with `make partitions`"
        );
        command("mount -t tmpfs tmpfs /run");
        fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
        command("nft add table ip faults");
        command("nft add chain ip faults forward { type filter hook forward priority 0 ; }");
        let add = |n| {
            for line in [
                format!("ip netns add host{n}"),
                format!("ip link add host{n} type veth peer name eth0 netns host{n}"),
                format!("ip address add 10.2.{n}.1/24 dev host{n}"),
                format!("ip link set host{n} up"),
                format!("ip route add 10.1.{n}.0/24 via 10.2.{n}.2"),
                format!("ip -n host{n} address add 10.2.{n}.2/24 dev eth0"),
                format!("ip -n host{n} link set eth0 up"),
                format!("ip -n host{n} link set lo up"),
                format!("ip -n host{n} route add local 10.1.{n}.0/24 dev lo"),
                format!("ip -n host{n} route add default via 10.2.{n}.1"),
            ] {
                command(&line);
            }
            File::open(format!("/run/netns/host{n}")).unwrap()
        };
        Self {
            router: File::open("/proc/thread-self/ns/net").unwrap(),
            hosts: (0..count).map(add).collect(),
        }
    }

    /// The processes that `work` starts run on `host`.
    pub fn on<T>(&self, host: usize, work: impl FnOnce() -> T) -> T {
        enter(&self.hosts[host]);
        SUBNET.set(Some([10, 1, host as u8]));
        let result = work();
        SUBNET.set(None);
        enter(&self.router);
        result
    }

    /// Drops what `from` sends to `to`, which stops connections that either has opened.
    pub fn cut(&self, from: usize, to: usize) {
        command(&format!(
            "nft add rule ip faults forward iifname host{from} oifname host{to} drop"
        ));
    }

    /// Drops what other hosts send to one address.
    pub fn cut_address(&self, ip: std::net::IpAddr) {
        command(&format!(
            "nft add rule ip faults forward ip daddr {ip} drop"
        ));
    }

    pub fn isolate(&self, host: usize) {
        for other in (0..self.hosts.len()).filter(|&other| other != host) {
            self.cut(host, other);
            self.cut(other, host);
        }
    }

    pub fn heal(&self) {
        command("nft flush chain ip faults forward");
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        for n in 0..self.hosts.len() {
            command(&format!("ip link delete host{n}"));
            command(&format!("ip netns delete host{n}"));
        }
        command("nft delete table ip faults");
    }
}

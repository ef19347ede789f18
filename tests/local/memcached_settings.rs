//! What a keeper does about memcached's options, and about others who use its crawler.

use std::io::{BufRead, Read};
use std::os::unix::fs::PermissionsExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::{Cache, Memcached, Process, Setup, eventually, free_address, memring};

/// With `idle_timeout=1`, memcached has closed every connection that is idle for this long.
const LONGER_THAN_THE_IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// The other dump holds the crawler well beyond the 2.2 s after which a keeper wants it.
const LONGER_THAN_THE_WAIT_FOR_LEASES: Duration = Duration::from_secs(4);

fn keys(count: usize) -> Vec<String> {
    (0..count).map(|index| format!("{index:0100}")).collect()
}

#[test]
fn a_memcached_that_cannot_be_kept_is_refused_by_name() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o777)).unwrap();
    let [memory, users] =
        ["memory", "users"].map(|name| directory.path().join(name).display().to_string());
    std::fs::write(&users, "user:password\n").unwrap();
    let refused: [&[&str]; 7] = [
        &["-C"],
        &["-X"],
        &["-M"],
        &["-o", "no_lru_crawler"],
        &["-B", "binary"],
        &["-e", &memory],
        &["-Y", &users],
    ];
    for options in refused {
        let member = Memcached::start(options);
        let address = member.address.to_string();
        let admin = free_address().to_string();
        let arguments = [
            "keeper",
            "--name",
            "a",
            "--memcached",
            &address,
            "--admin",
            &admin,
            "--member",
            &format!("a={address}"),
        ];
        let mut keeper = Process::spawn(memring().args(arguments));
        assert!(!keeper.wait().success());
        let log = keeper.log();
        let remedy = if options[0] == "-Y" {
            "set --member-auth-file"
        } else {
            "remove that option"
        };
        assert!(
            log.contains(&format!("started with {}", options[0])),
            "{log}"
        );
        assert!(log.contains(remedy), "{log}");
    }
}

#[test]
fn an_idle_time_out_costs_no_copies() {
    let setup = Setup {
        memcached: &["-o", "idle_timeout=1"],
        ..Setup::kept()
    };
    let mut cache = Cache::with(3, 3, setup);
    cache.keeper_arguments = Some(vec!["--copy-rate".into(), "100".into()]);
    cache.start_keeper(1);
    cache.settle(&[]);
    let proxy = cache.proxy(&[]);
    let keys = keys(2100);
    proxy.connect().store(&keys, "old");
    cache.scale(1);
    // The stream of the quicker member is idle meanwhile.
    cache.await_copying(1, 0.0);
    sleep(LONGER_THAN_THE_IDLE_TIMEOUT);
    proxy.connect().store(&keys[..30], "new");
    cache.settle(&[&proxy]);
    assert_eq!(proxy.connect().get_all(&keys).len(), keys.len());
    assert_eq!(cache.logged("cannot give keys"), 0);
}

#[test]
fn the_options_are_read_again_when_memcached_restarts() {
    let mut cache = Cache::kept(1, 1);
    cache.memcached_options = vec!["-o".into(), "no_lru_maintainer".into()];
    cache.start_memcached(0);
    cache.await_record(0, "holding");
    cache.memcached_options = vec!["-M".into()];
    cache.start_memcached(0);
    assert!(!cache.pods[0].keeper.as_mut().unwrap().wait().success());
    assert_eq!(cache.logged("started with -M"), 1);
}

#[test]
fn a_keeper_waits_for_the_slow_reader_of_another_dump_and_stalls_nobody() {
    let mut cache = Cache::kept(2, 1);
    let proxy = cache.proxy(&[]);
    let keys = keys(100_000);
    let mut client = proxy.connect();
    client.store(&keys, "v");
    let mut reader = cache.memcached(0).connect();
    eventually("the dump begins", || {
        !reader
            .send("lru_crawler metadump all\r\n")
            .0
            .by_ref()
            .lines()
            .next()
            .unwrap()
            .unwrap()
            .starts_with("BUSY")
    });
    cache.scale(2);
    cache.await_target(0, 2);
    let began = Instant::now();
    eventually("the keeper has met the busy crawler", || {
        assert_eq!(client.get_all(&keys[..10]).len(), 10);
        began.elapsed() >= LONGER_THAN_THE_WAIT_FOR_LEASES
    });
    assert!(reader.0.lines().any(|line| line.unwrap() == "END"));
    cache.settle(&[&proxy]);
    assert!(client.get_all(&keys).len() >= 99_900);
}

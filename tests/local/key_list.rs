//! Listing keys, with the tools that operators use.

use std::io::{BufRead, Read};
use std::process::Command;

use crate::support::{
    Cache, Connection, Packet, Proxy, Setup, await_steady, eventually, program, run,
};

fn fill(proxy: &Proxy, count: usize) -> Vec<String> {
    let keys: Vec<_> = (0..count).map(|index| format!("key-{index:06}")).collect();
    proxy.connect().store(&keys, "v");
    keys
}

fn tool(proxy: &Proxy, mode: &str) -> String {
    run(Command::new("timeout").args([
        "60",
        &program("memcached-tool"),
        &proxy.address.to_string(),
        mode,
    ]))
}

fn memcdump(proxy: &Proxy) -> Command {
    let mut command = Command::new("timeout");
    command.args(["60", "memcdump", &format!("--servers={}", proxy.address)]);
    command
}

fn sorted<'a>(keys: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut keys: Vec<_> = keys.map(String::from).collect();
    keys.sort();
    keys
}

fn keys_in(dump: &str) -> Vec<String> {
    sorted(
        dump.lines()
            .filter_map(|line| line.strip_prefix("key=")?.split(' ').next()),
    )
}

fn read_dump(connection: &mut Connection) -> String {
    let lines = connection.0.by_ref().lines().map(Result::unwrap);
    lines
        .take_while(|line| line != "END")
        .map(|line| line + "\n")
        .collect()
}

#[test]
fn the_usual_tools_list_each_key_once_and_none_of_the_keepers() {
    let setup = Setup {
        memcached: &["-o", "track_sizes"],
        ..Setup::kept()
    };
    let mut cache = Cache::with(3, 3, setup);
    let proxy = cache.proxy(&[]);
    let keys = fill(&proxy, 3000);
    let mut client = proxy.connect();
    let dump = tool(&proxy, "keys");
    assert_eq!(keys_in(&dump), keys);
    let cas = client.send("gets key-000000\r\n").hits().unwrap()[0].cas;
    assert!(
        dump.lines()
            .any(|line| line.starts_with("key=key-000000 ")
                && line.contains(&format!(" cas={cas} ")))
    );
    assert_eq!(
        sorted(
            tool(&proxy, "dump")
                .lines()
                .filter_map(|line| line.strip_prefix("add ")?.split(' ').next())
        ),
        keys
    );
    let sizes = tool(&proxy, "sizes");
    assert_eq!(
        sizes
            .lines()
            .skip(1)
            .flat_map(str::split_whitespace)
            .collect::<Vec<_>>(),
        ["96", "3000"]
    );

    // Like memcached's own, a cachedump shows only the cold part of the LRU.
    let others = || {
        sorted(run(&mut memcdump(&proxy)).lines())
            .into_iter()
            .filter(|key| *key != keys[0])
    };
    eventually("memcdump has every key that was not read", || {
        others().eq(keys[1..].iter().cloned())
    });
    assert_eq!(
        client
            .exchange("stats cachedump 1 7\r\n")
            .matches("ITEM key-")
            .count(),
        7
    );
    assert_eq!(
        keys_in(&read_dump(client.send("lru_crawler metadump 2,3\r\n"))),
        [""; 0]
    );
    assert_eq!(
        keys_in(&read_dump(client.send("lru_crawler metadump 1\r\n"))),
        keys
    );
    assert_eq!(
        client.ask("lru_crawler metadump 64"),
        "BADCLASS invalid class id"
    );
}

#[test]
fn prefixes_are_counted_across_the_members_in_the_order_of_requests() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let sets: String = (0..9)
        .map(|index| format!("set user:{index} 0 0 1 noreply\r\nv\r\n"))
        .collect();
    let requests = format!(
        "stats detail on\r\n{sets}get user:none\r\nstats detail dump\r\nstats detail off\r\n\
         stats detail\r\n"
    );
    assert_eq!(
        proxy.connect().exchange(&requests),
        "OK\r\nEND\r\nPREFIX user get 1 hit 0 set 9 del 0\r\nEND\r\nOK\r\n\
         CLIENT_ERROR usage: stats detail on|off|dump\r\n"
    );
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_key_is_listed_once_in_a_handoff_and_across_one() {
    let mut cache = Cache::new(3, 2, Some(&["--copy-rate", "20000"]));
    let proxy = cache.proxy(&["--memory-limit", "16MiB"]);
    let keys = fill(&proxy, 200_000);
    // The sockets take only the start of it.
    let mut slow = proxy.connect();
    slow.send("lru_crawler metadump all\r\n");
    cache.announce(&[0, 2], &[1]);
    cache.await_copying(1, 1000.0);
    assert!(
        keys_in(&read_dump(
            proxy.connect().send("lru_crawler metadump all\r\n")
        )) == keys
    );
    cache.settle(&[&proxy]);
    cache.pods[1].keeper = None;
    cache.pods[1].memcached = None;
    assert!(keys_in(&read_dump(&mut slow)) == keys);
    assert_eq!(slow.get(&keys[0]).as_deref(), Some("v"));
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_client_that_does_not_read_holds_neither_a_crawler_nor_more_than_the_cap() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&["--memory-limit", "16MiB"]);
    let keys = fill(&proxy, 300_000);
    let idle = proxy.process.memory("VmRSS");
    let mut stalled = [proxy.connect(), proxy.connect()];
    for client in &mut stalled {
        client.send("lru_crawler metadump all\r\n");
    }
    // The listing has begun once its first byte has come.
    stalled[0].stream().peek(&mut [0]).unwrap();
    let mut member = cache.memcached(0).connect();
    await_steady("the crawler is left alone", || {
        let is_idle = member.stat("lru_crawler_running") == 0;
        is_idle.then(|| member.stat("lru_crawler_starts"))
    });
    assert_eq!(cache.memcached(0).keys().len(), keys.len());
    assert!(proxy.process.memory("VmHWM") < idle + (16 << 20));
    drop(stalled);
    eventually("their memory is given back", || {
        proxy.metric("memring_clients") + proxy.metric("memring_buffer_bytes") == 0.0
    });
}

#[test]
fn the_command_prints_keys_as_text() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let keys = fill(&proxy, 200);
    assert_eq!(
        proxy.connect().call(&Packet::set("odd \n\x1b", "v")).status,
        0
    );
    let list = |arguments: &[&str]| run(proxy.command(&["keys"]).args(arguments));
    assert_eq!(sorted(list(&["--prefix", "key-0001"]).lines()), keys[100..]);
    assert_eq!(list(&[]).lines().count(), 201);
    assert_eq!(list(&["--prefix", "odd"]), "odd \\n\\x1b\n");
    let odd: serde_json::Value =
        serde_json::from_str(&list(&["--prefix", "odd", "--json"])).unwrap();
    assert_eq!(odd["key"], "odd \n\x1b");
    assert!(odd["expires"].is_null());
    assert_eq!(
        proxy
            .command(&["keys", "--prefix", "none"])
            .status()
            .unwrap()
            .code(),
        Some(1)
    );

    cache.pods[1].memcached = None;
    assert!((100..170).contains(&list(&[]).lines().count()));
    let strict = cache.proxy(&["--read-errors"]);
    let output = strict.command(&["keys"]).output().unwrap();
    assert_eq!(output.status.code(), Some(3), "{output:?}");
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("cache-1"),
        "{output:?}"
    );
}

#[test]
fn a_refusal_ends_the_tools() {
    let setup = Setup {
        memcached: &["-X"],
        ..Setup::default()
    };
    let mut forbidding = Cache::with(1, 1, setup);
    let mut cache = Cache::plain(1, 1);
    for (proxy, cause) in [
        (
            cache.proxy(&["--disable-key-listing"]),
            "--disable-key-listing",
        ),
        (forbidding.proxy(&[]), "not allowed"),
    ] {
        fill(&proxy, 10);
        assert_eq!([tool(&proxy, "keys"), tool(&proxy, "dump")], ["", ""]);
        assert_eq!(memcdump(&proxy).output().unwrap().status.code(), Some(1));
        let output = proxy.command(&["keys"]).output().unwrap();
        assert_eq!(output.status.code(), Some(3), "{output:?}");
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
        assert!(
            proxy
                .connect()
                .send("lru_crawler mgdump all\r\n")
                .rest()
                .starts_with(b"CLIENT_ERROR")
        );
    }
}

//! Real clients on their default settings, healthy and with one member of three dead, and in a
//! zone of a replicated cache that is not the home.
//!
//! `make clients` runs them under a pod's hosts file. Each is set up with the line that
//! `docs/protocol.md` prints, and the proxy listens where it does by default.
//!
//! Each driver takes `LIVE DEAD`: comma-separated keys of live and of dead members. It fails unless
//! every call on a live key works, however the calls on dead keys between them end.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

mod placements;

use std::fs;
use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use self::support::{
    Cache, Connection, Memcached, Process, Proxy, Secrets, Zones, eventually, memring, numbered,
    run,
};

/// Where `scripts/clients` installs what Debian lacks.
fn installed(name: &str) -> PathBuf {
    PathBuf::from(std::env::var("MEMRING_CLIENTS").expect("run `make clients`")).join(name)
}

fn python(arguments: &[&str]) -> Command {
    let mut command = Command::new(installed("python/bin/python"));
    command
        .arg("tests/clients/python/driver.py")
        .args(arguments);
    command
}

fn program(arguments: &[&str]) -> Command {
    let mut command = Command::new(arguments[0]);
    command
        .args(&arguments[1..])
        .env("NODE_PATH", installed("node/node_modules"));
    command
}

fn php_sessions_driver() -> Command {
    let settings = "tests/clients/php/sessions.ini";
    program(&[
        "php",
        "-c",
        settings,
        "tests/clients/php/driver.php",
        "sessions",
    ])
}

fn java(arguments: &[&str]) -> Command {
    let jar = std::env::var("SPYMEMCACHED_JAR");
    let jar = jar.as_deref().unwrap_or("/usr/share/java/spymemcached.jar");
    program(&[&["java", "-cp", jar], arguments].concat())
}

/// A cache behind a proxy on the default address, which one test has at a time.
fn with_default_proxy(test: impl FnOnce(&mut Cache, &Proxy)) {
    let mut cache = Cache::kept(3, 3);
    let flags = [format!(
        "--members-file={}",
        cache.file("proxies").display()
    )];
    on_default_address(&flags, |proxy| test(&mut cache, proxy));
}

fn on_default_address(flags: &[String], test: impl FnOnce(&Proxy)) {
    static ADDRESS: Mutex<()> = Mutex::new(());
    let _address = ADDRESS.lock().unwrap_or_else(PoisonError::into_inner);
    let mut localhost = ("localhost", 1).to_socket_addrs().unwrap();
    assert!(localhost.next().unwrap().is_ipv6(), "run `make clients`");
    let process = Process::spawn(memring().arg("proxy").args(flags));
    let [address, admin] = [11211, 11290].map(|port| ([127, 0, 0, 1], port).into());
    let proxy = Proxy {
        address,
        admin,
        process,
    };
    test(&proxy.ready());
}

/// A frozen member is the harder case: the proxy must answer before the client's own time-out.
fn try_all(drive: impl Fn(&[String], &[String])) {
    with_default_proxy(|cache, proxy| {
        let keys = [0, 1, 2].map(|member| proxy.key_of(member));
        drive(&keys, &[]);
        cache.memcached(2).process.freeze();
        drive(&keys[..2], &keys[2..]);
        cache.pods[2].memcached = None;
        drive(&keys[..2], &keys[2..]);
    });

    // In a zone that is not the home, a cas is a copy's, and a dead member costs no key.
    let mut zones = Zones::start(3, 1);
    on_default_address(&zones.flags(1), |proxy| {
        let keys = numbered("key", 3);
        drive(&keys, &[]);
        zones.kill(2, 0);
        eventually("writes skip the member", || {
            proxy.connect().set("probe", "v") == "STORED"
        });
        drive(&keys, &[]);
    });
}

fn try_driver(driver: impl Fn() -> Command) {
    try_all(|live, dead| assert_eq!(run(driver().args([live.join(","), dead.join(",")])), "ok\n"));
}

#[test]
fn every_documented_set_up_line_is_in_a_driver() {
    let files = [
        "main.rs",
        "python/driver.py",
        "php/driver.php",
        "php/sessions.ini",
        "ruby/driver.rb",
        "go/main.go",
        "java/Driver.java",
        "node/driver.js",
    ];
    let drivers = files
        .map(|file| fs::read_to_string(format!("tests/clients/{file}")).unwrap())
        .concat();
    let manual = fs::read_to_string("docs/protocol.md").unwrap();
    let rows = manual
        .lines()
        .skip_while(|line| !line.starts_with("| Client |"))
        .take_while(|line| line.starts_with('|'));
    let lines: Vec<_> = rows
        .flat_map(|row| row.split('|').nth(3).unwrap().split('`').skip(1).step_by(2))
        .collect();
    assert!(lines.len() >= 12);
    for line in &lines {
        assert!(drivers.contains(line), "no driver has {line}");
    }
}

macro_rules! drivers {
    ($($name:ident: $command:expr,)*) => {$(
        #[test]
        fn $name() {
            try_driver(|| $command);
        }
    )*};
}

drivers! {
    pymemcache: python(&["pymemcache"]),
    pylibmc: python(&["pylibmc"]),
    pylibmc_binary: python(&["pylibmc-binary"]),
    python_memcached: python(&["python-memcached"]),
    meta_memcache: python(&["meta-memcache"]),
    django_pymemcache: python(&["django-PyMemcacheCache"]),
    django_pylibmc: python(&["django-PyLibMCCache"]),
    php_memcached: program(&["php", "tests/clients/php/driver.php", "cache"]),
    php_sessions: php_sessions_driver(),
    dalli: program(&["ruby", "tests/clients/ruby/driver.rb"]),
    gomemcache: Command::new(installed("gomemcache")),
    spymemcached: java(&["tests/clients/java/Driver.java"]),
    memjs: program(&["node", "tests/clients/node/driver.js"]),
}

#[test]
fn php_lists_all_keys() {
    with_default_proxy(|_, proxy| {
        let keys = [0, 1, 2].map(|member| proxy.key_of(member)).join(",");
        assert_eq!(
            run(&mut program(&[
                "php",
                "tests/clients/php/driver.php",
                "keys",
                &keys,
                ""
            ])),
            "ok\n"
        );
    });
}

#[test]
fn memcache_crate() {
    try_all(|live, dead| {
        let client = memcache::connect("memcache://localhost:11211").unwrap();
        for round in 0..10 {
            for key in dead {
                assert!(client.get::<String>(key).unwrap().is_none());
                assert!(client.set(key, 1, 0).is_err());
                assert!(client.delete(key).is_err());
            }
            for key in live {
                client.set(key, round, 0).unwrap();
                assert_eq!(client.increment(key, 1).unwrap(), round + 1);
            }
            let all: Vec<_> = dead.iter().chain(live).map(String::as_str).collect();
            assert_eq!(
                client
                    .gets::<u64>(&all)
                    .unwrap()
                    .into_values()
                    .collect::<Vec<_>>(),
                vec![round + 1; live.len()]
            );
        }
    });
}

#[test]
fn keys_written_by_pylibmc_with_weighted_ketama_all_hit() {
    // libmemcached leaves the default port out of a server's name.
    let on_default_port = Memcached::start_at((support::free_address().ip(), 11211).into(), &[]);
    let members = [
        (Memcached::start(&[]), 1),
        (Memcached::start(&[]), 3),
        (on_default_port, 2),
    ];
    let servers = members
        .each_ref()
        .map(|(member, weight)| format!("{}:{weight}", member.address));
    run(python(&["fill-ketama"]).args(servers));
    let file = tempfile::NamedTempFile::new().unwrap();
    let entries = members.each_ref().map(|(member, weight)| {
        format!(
            "- {{name: '{0}', address: '{0}', weight: {weight}}}\n",
            member.address
        )
    });
    fs::write(&file, format!("members:\n{}", entries.concat())).unwrap();
    let proxy = Proxy::start(&[
        "--members-file",
        file.path().to_str().unwrap(),
        "--placement",
        "libmemcached",
    ]);
    let keys = numbered("key", 100_000);
    assert_eq!(proxy.connect().get_all(&keys).len(), keys.len());
    assert!(
        members[1].0.keys().len() > 2 * members[0].0.keys().len(),
        "the weights had no effect"
    );
}

#[test]
fn clients_that_are_set_up_with_credentials_work_unchanged() {
    let secrets = Secrets::any();
    let mut cache = Cache::plain(2, 2);
    secrets.set_users("app:right\n");
    let proxy = cache.proxy(&["--auth-file", &secrets.path("users")]);
    for password in ["right", "wrong"] {
        let address = proxy.address.to_string();
        let is_right = password == "right";
        let dalli = "exit Dalli::Client.new(ARGV[0], username: 'app', password: ARGV[1]).then { \
            |c| c.set('k', 1) && c.get('k') == 1 }";
        let memjs = "require('memjs').Client.create(`app:${process.argv[2]}@${process.argv[1]}`, \
            {retries: 1}).set('k', 'v', {}, e => process.exit(e ? 1 : 0))";
        for mut client in [
            python(&["sasl"]),
            program(&["ruby", "-rdalli", "-e", dalli]),
            program(&["node", "-e", memjs]),
        ] {
            let output = client.args([&address, password]).output().unwrap();
            assert_eq!(output.status.success(), is_right, "{client:?}: {output:?}");
        }
        for protocol in ["ascii", "binary"] {
            let url = format!("memcache://app:{password}@{address}?protocol={protocol}");
            let builder = memcache::Client::builder()
                .add_server(url)
                .unwrap()
                .with_connection_timeout(Duration::from_secs(1));
            assert_eq!(
                builder
                    .build()
                    .and_then(|client| client.set("k", 1, 0))
                    .is_ok(),
                is_right,
                "{protocol}"
            );
        }
    }
}

#[test]
fn a_client_that_is_built_on_auto_discovery_finds_the_proxy() {
    let mut cache = Cache::plain(2, 2);
    let proxy = cache.proxy(&[]);
    run(&mut python(&["auto-discovery", &proxy.address.to_string()]));
    assert_eq!(proxy.connect().stat("curr_items"), 20);
}

#[test]
fn over_localhost_the_node_has_an_ipv4_address_as_in_elasticache() {
    with_default_proxy(|_, _| {
        let localhost = ("localhost", 11211).to_socket_addrs().unwrap().next();
        let mut client = Connection::new(localhost.unwrap());
        let reply = client.send("config get cluster\r\nquit\r\n").rest();
        let reply = String::from_utf8(reply).unwrap();
        assert!(reply.contains("\n127.0.0.1|127.0.0.1|11211\n"), "{reply}");
    });
}

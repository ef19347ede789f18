//! Real clients fill a cache by their own placement. `memring adopt` must name it, and a proxy with
//! the printed settings must find every key.

use std::process::Command;

use crate::support::adoption::{adopt, sample_keys};
use crate::support::{Memcached, free_address, run};
use crate::{installed, java, program};

fn python(kind: &str) -> Command {
    let mut command = Command::new(installed("python/bin/python"));
    command.args(["-X", "utf8", "tests/clients/python/fill.py", kind]);
    command
}

fn php(kind: &str) -> Command {
    program(&["php", "tests/clients/php/fill.php", kind])
}

fn ruby(kind: &str) -> Command {
    program(&["ruby", "tests/clients/ruby/fill.rb", kind])
}

fn go(kind: &str) -> Command {
    let mut command = Command::new(installed("gomemcache-fill"));
    command.arg(kind);
    command
}

fn assert_adopted(mut client: Command, expected: &str) {
    // Some clients leave the default port out of a server's name.
    let on_default_port = Memcached::start_at((free_address().ip(), 11211).into(), &[]);
    let members = [
        Memcached::start(&[]),
        on_default_port,
        Memcached::start(&[]),
    ];
    let servers = members.each_ref().map(|member| member.address.to_string());

    let keys = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&keys, sample_keys(5000).join("\n")).unwrap();
    client.stdin(keys.reopen().unwrap());
    run(client.args([&servers[2], &servers[0], &servers[1]]));

    let adopted = adopt(&servers);
    assert!(adopted.config.contains(expected), "{}", adopted.config);
    let stored: Vec<_> = members.iter().flat_map(Memcached::keys).collect();
    assert_eq!(stored.len(), 5000);
    assert_eq!(adopted.proxy.connect().get_all(&stored).len(), 5000);
}

macro_rules! clients {
    ($($name:ident: $command:expr => $placement:expr,)*) => {$(
        #[test]
        fn $name() {
            assert_adopted($command, concat!("\nplacement: ", $placement, "\nmember:"));
        }
    )*};
}

clients! {
    django_pymemcache: python("django-PyMemcacheCache") => "pymemcache",
    django_pylibmc: python("django-PyLibMCCache") => "libmemcached-modula",
    pymemcache: python("pymemcache") => "pymemcache",
    pymemcache_with_bytes: python("pymemcache-bytes") => "pymemcache-bytes",
    pymemcache_with_a_prefix: python("pymemcache-prefix") => "pymemcache\nhash-tag: \"after:5\"",
    python_memcached: python("python-memcached") => "python-memcached",
    python_memcached_with_weights: python("python-memcached-weights") => "python-memcached",
    pylibmc: python("pylibmc") => "libmemcached-modula",
    pylibmc_with_ketama: python("ketama") => "libmemcached-consistent",
    pylibmc_with_weighted_ketama: python("ketama_weighted") => "libmemcached",
    php_defaults: php("defaults") => "libmemcached-modula",
    php_consistent: php("consistent") => "libmemcached-consistent",
    php_with_libketama: php("libketama") => "libmemcached",
    php_sessions: php("sessions") => "libmemcached-consistent\nhash-tag: \"after:14\"",
    dalli: ruby("defaults") => "dalli",
    dalli_with_weights: ruby("weights") => "dalli",
    gomemcache: go("defaults") => "gomemcache",
    loki_and_mimir: go("jump") => "jump",
    spymemcached: java(&["tests/clients/java/Fill.java", "defaults"]) => "spymemcached",
    spymemcached_ketama: java(&["tests/clients/java/Fill.java", "ketama"]) => "spymemcached-ketama",
}

//! Certificates as people make them with `openssl`, and what TLS costs a member.

use std::fs;
use std::io::{Read, Write};
use std::process::Command;
use std::sync::Arc;

use crate::support::process::allow_many_descriptors;
use crate::support::secrets::{Ca, Issued, NAME, connect_tls};
use crate::support::{Cache, Memcached, Proxy, Secrets, Setup, eventually, run, words};

const NEW_KEY: &str =
    "openssl req -newkey rsa:2048 -nodes -keyout tls.key -subj /CN=cache.cache.svc";

/// Runs `script`, and returns the `ca.crt`, the `tls.crt` and the `tls.key` that it has made.
fn make(script: &str) -> (String, Issued) {
    let folder = tempfile::tempdir().unwrap();
    run(Command::new("sh")
        .args(["-ec", script])
        .current_dir(&folder));
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    let issued = Issued {
        certificate: read("tls.crt"),
        key: read("tls.key"),
    };
    (read("ca.crt"), issued)
}

fn recipe_of_the_manual() -> String {
    let manual = fs::read_to_string("docs/security.md").unwrap();
    let (_, section) = manual.split_once("## Making a certificate").unwrap();
    section.split("```").nth(1).unwrap()["sh".len()..].into()
}

#[test]
fn a_certificate_that_cannot_work_is_named_with_the_way_to_one_that_does() {
    let self_signed = format!("{NEW_KEY} -x509 -out tls.crt -addext subjectAltName=DNS:{NAME}");
    let ca = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=ca -keyout ca.key -out ca.crt";
    let signed = format!("{ca}; {NEW_KEY} -x509 -out tls.crt -CA ca.crt -CAkey ca.key");
    let leaf = "-addext basicConstraints=CA:FALSE";
    // From OpenSSL 3.2 on, version 1 must be asked for.
    let version_1 = format!(
        "{ca}; {NEW_KEY} -x509v1 -out tls.crt -CA ca.crt -CAkey ca.key -config /dev/null || \
         {NEW_KEY} | openssl x509 -req -CA ca.crt -CAkey ca.key -out tls.crt"
    );
    let recipe = recipe_of_the_manual();
    for (script, cause) in [
        (version_1, Some("has version 1")),
        (
            format!("{self_signed}; cp tls.crt ca.crt"),
            Some("that of a CA"),
        ),
        (format!("{self_signed} {leaf}; cp tls.crt ca.crt"), None),
        (format!("{signed} {leaf}"), Some("has no subjectAltName")),
        (
            recipe.replace("-CA ca", "-sha512 -CA ca"),
            Some("unusual way"),
        ),
        (
            recipe.replace("P-256 -nodes -days 365 ", "P-521 -nodes -days 365 "),
            Some("P-384"),
        ),
        (recipe, None),
    ] {
        assert_outcome(make(&script), cause);
    }
}

fn assert_outcome((trusted, own): (String, Issued), cause: Option<&str>) {
    let secrets = Secrets::new(&trusted, &own);
    let member = Memcached::start(&words(&secrets.server_options(false)));
    let ca = format!("--member-tls-ca={}", secrets.path("ca.crt"));
    let proxy = Proxy::over([member.address], &[&ca, "--member-tls-name", NAME]);
    if let Some(cause) = cause {
        proxy.await_cause(cause);
        proxy.await_cause("docs/security.md#making-a-certificate");
    } else {
        assert_eq!(proxy.connect().set("k", "v"), "STORED");
    }
}

#[test]
fn a_keeper_says_when_memcached_keeps_its_certificate_for_another_type_of_key() {
    let recipe = recipe_of_the_manual();
    let (elliptic_ca, elliptic) = make(&recipe);
    let (rsa_ca, rsa) = make(&recipe.replace("ec -pkeyopt ec_paramgen_curve:P-256", "rsa:2048"));
    let trusted = elliptic_ca + &rsa_ca;
    let secrets = Arc::new(Secrets::new(&trusted, &elliptic));
    let setup = Setup {
        secrets: Some(&secrets),
        ..Setup::kept()
    };
    let mut cache = Cache::with(1, 1, setup);
    cache.settle(&[]);
    let outdated = |cache: &Cache| cache.metric("memring_memcached_certificate_outdated");
    assert_eq!(outdated(&cache), 0.0);

    secrets.renew(&trusted, &rsa);
    eventually("the keeper has noticed", || outdated(&cache) == 1.0);
    eventually("it is logged", || cache.logged("another type of key") == 1);
    cache.start_memcached(0);
    eventually("the restart has helped", || outdated(&cache) == 0.0);
}

#[test]
fn the_chart_allows_for_the_memory_of_each_tls_connection() {
    const CONNECTIONS: usize = 500;
    let template = fs::read_to_string("charts/memring/templates/statefulset.yaml").unwrap();
    let (_, rest) = template.split_once("$tlsConnectionKiB := ").unwrap();
    let allowed: usize = rest.split(' ').next().unwrap().parse().unwrap();

    allow_many_descriptors();
    let ca = Ca::new("test");
    let own = ca.issue(NAME);
    let secrets = Secrets::new(&ca.pem(), &own);
    let member = Memcached::start(&words(&secrets.server_options(true)));
    let connect = || {
        let mut stream = connect_tls(member.address, &ca.pem(), Some(&own));
        stream.write_all(b"mn\r\n").unwrap();
        stream.read_exact(&mut [0; 4]).unwrap();
        stream
    };
    // Each worker thread has costs of its own at first.
    let _first: Vec<_> = (0..16).map(|_| connect()).collect();
    let before = member.process.memory("VmRSS");
    let _streams: Vec<_> = (0..CONNECTIONS).map(|_| connect()).collect();
    let each = (member.process.memory("VmRSS") - before) / CONNECTIONS / 1024;
    println!("{each} KiB for each connection");
    assert!((1..=allowed).contains(&each), "{each} KiB");
}

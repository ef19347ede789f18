//! TLS from a proxy to real `memcached -Z`.

use std::io::Read;
use std::net::TcpListener;
use std::sync::Arc;

use crate::support::load::Load;
use crate::support::secrets::{Ca, NAME};
use crate::support::{
    Cache, Memcached, Proxy, Secrets, Setup, eventually, free_address, memring, run, words,
};

fn member(secrets: &Secrets, verified: bool) -> Memcached {
    Memcached::start(&words(&secrets.server_options(verified)))
}

fn proxy(member: &Memcached, flags: &[String]) -> Proxy {
    Proxy::over([member.address], &words(flags))
}

/// Without a client certificate.
fn trusting(secrets: &Secrets) -> Vec<String> {
    vec![
        format!("--member-tls-ca={}", secrets.path("ca.crt")),
        format!("--member-tls-name={NAME}"),
    ]
}

#[track_caller]
fn assert_refused(proxy: &Proxy, cause: &str) {
    proxy.await_cause(cause);
    assert!(proxy.connect().set("k", "v").starts_with("SERVER_ERROR"));
    assert_eq!(proxy.metric("memring_member_up"), 0.0);
}

#[test]
fn a_wrong_ca_name_or_date_is_a_member_that_is_down() {
    let ca = Ca::new("right");
    let trusted = Secrets::new(&ca.pem(), &ca.issue("client"));
    for (certificate, cause) in [
        (
            Ca::new("other").issue(NAME),
            "its certificate is not from a trusted CA",
        ),
        (
            Ca::new("right").issue(NAME),
            "its certificate is not from a trusted CA",
        ),
        (
            ca.issue("other.cache.svc"),
            "its certificate lacks the name cache.cache.svc",
        ),
        (
            ca.issue_for_years(NAME, 2000, 2001),
            "its certificate has expired",
        ),
        (
            ca.issue_for_years(NAME, 2099, 2100),
            "its certificate is not valid yet",
        ),
    ] {
        let member = member(&Secrets::new(&ca.pem(), &certificate), false);
        assert_refused(&proxy(&member, &trusting(&trusted)), cause);
    }
}

#[test]
fn a_missing_or_foreign_client_certificate_is_named_and_a_right_one_picked_up() {
    let ca = Ca::new("right");
    let server = Secrets::new(&ca.pem(), &ca.issue(NAME));
    let client = Secrets::new(&ca.pem(), &Ca::new("other").issue("c"));
    let member = member(&server, true);
    assert_refused(
        &proxy(&member, &trusting(&client)),
        "it wants a client certificate",
    );
    let proxy = proxy(&member, &client.tls_flags());
    assert_refused(&proxy, "it refused our certificate");
    client.renew(&ca.pem(), &ca.issue("c"));
    eventually("the member is up", || {
        proxy.connect().set("k", "v") == "STORED"
    });
    assert!(proxy.ring()["members"][0]["cause"].is_null());
}

#[test]
fn neither_side_falls_back_to_plain_text() {
    let secrets = Secrets::any();
    let plain = Memcached::start(&[]);
    assert_refused(&proxy(&plain, &trusting(&secrets)), "TLS");
    assert_eq!(
        plain.connect().stat("cmd_set") + plain.connect().stat("cmd_meta"),
        0
    );
    assert_refused(
        &proxy(&member(&secrets, false), &[]),
        "speaks TLS (memcached -Z): set member-tls-ca",
    );
}

#[test]
fn a_handshake_that_hangs_holds_up_no_other_member() {
    let secrets = Secrets::any();
    let member = member(&secrets, false);
    let silent = TcpListener::bind(free_address()).unwrap();
    let flags = [trusting(&secrets), vec!["--timeout=50s".into()]].concat();
    let proxy = Proxy::over(
        [member.address, silent.local_addr().unwrap()],
        &words(&flags),
    );
    let mut hanging = silent.accept().unwrap().0;
    let mut first = [0];
    hanging.read_exact(&mut first).unwrap();
    assert_eq!(first, [0x16]);
    assert_eq!(proxy.connect().set(&proxy.key_of(0), "v"), "STORED");
    assert_eq!(
        proxy.metric("memring_member_downs_total"),
        0.0,
        "the handshake has not been given up yet"
    );
}

#[test]
fn pipelined_stores_that_straddle_records_are_all_answered() {
    let secrets = Secrets::any();
    let member = member(&secrets, false);
    let proxy = proxy(
        &member,
        &[trusting(&secrets), vec!["--timeout=5s".into()]].concat(),
    );
    let mut connection = proxy.connect();
    for size in (7_000..70_000).step_by(997) {
        connection
            .set_all([size, 1, size / 3, 2].map(|size| (format!("k{size}"), "v".repeat(size))));
    }
    assert_eq!(proxy.metric("memring_errors_total"), 0.0);
}

#[tokio::test]
async fn without_a_name_the_host_that_was_given_is_checked() {
    let ca = Ca::new("right");
    let address = free_address();
    let secrets = Secrets::new(&ca.pem(), &ca.issue(&address.ip().to_string()));
    let _member = Memcached::start_at(address, &words(&secrets.server_options(true)));
    let builder = memring::Client::builder()
        .member("a", address.to_string())
        .member_tls_ca(secrets.path("ca.crt"));
    let client = builder
        .member_tls_cert(secrets.path("tls.crt"), secrets.path("tls.key"))
        .connect()
        .await
        .unwrap();
    client.set("k", "v").await.unwrap();
}

#[test]
fn a_file_that_cannot_be_used_is_refused_at_the_start_and_never_quoted() {
    let ca = Ca::new("right");
    let good = ca.issue(NAME);
    let other = ca.issue(NAME);
    let secrets = Secrets::new(&ca.pem(), &good);
    for (name, content, cause) in [
        (
            "ca.crt",
            &good.key[..],
            "ca.crt: expected whole certificates",
        ),
        (
            "tls.crt",
            &good.certificate[..200],
            "tls.crt: expected whole certificates",
        ),
        (
            "tls.key",
            &good.key[..100],
            "tls.key: expected a private key",
        ),
        (
            "tls.key",
            &other.key,
            "tls.key: this is not the key of the certificate",
        ),
    ] {
        secrets.renew(&ca.pem(), &good);
        std::fs::write(secrets.path(name), content).unwrap();
        let output = memring()
            .args(["proxy", "--member", "a=127.0.0.1:1"])
            .args(secrets.tls_flags())
            .output()
            .unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{error}");
        assert!(error.contains(cause), "{error}");
        assert!(!error.contains(&good.key[30..60]), "{error}");
    }
}

#[test]
#[ignore = "`make stress` runs it"]
fn the_certificate_and_then_the_ca_are_replaced_under_load_and_scaling_stays_warm() {
    let old = Ca::new("old");
    let new = Ca::new("new");
    let secrets = Arc::new(Secrets::new(&old.pem(), &old.issue(NAME)));
    let setup = Setup {
        secrets: Some(&secrets),
        ..Setup::kept()
    };
    let mut cache = Cache::with(4, 2, setup);
    let proxy = cache.proxy(&[]);
    let load = Load::with_sizes(&[proxy.address], "key", &[(100, 3000), (900_000, 40)]);
    let both = old.pem() + &new.pem();
    let renewed = new.issue(NAME);
    for (step, (trusted, own)) in [
        (&both, &old.issue(NAME)),
        (&both, &renewed),
        (&new.pem(), &renewed),
    ]
    .into_iter()
    .enumerate()
    {
        secrets.renew(trusted, own);
        eventually("every memcached has it", || {
            cache.logged("memcached has read its new certificate") == 4 * (step + 1)
        });
    }
    // The proxy and the keepers now trust only the new CA, and make new connections.
    cache.scale(4);
    cache.settle(&[&proxy]);
    std::fs::write(secrets.path("tls.key"), "broken").unwrap();
    cache.scale(1);
    cache.settle(&[&proxy]);
    load.finish().assert_warm_and_fresh();
    assert!(cache.logged("keeping the last good credentials") > 0);
    assert!(run(&mut proxy.command(&["keys"])).lines().count() >= 3040);
    let status = run(&mut proxy.command(&["status"]));
    assert!(status.contains("with keepers, TLS, password"), "{status}");
    assert!(status.contains(" idle"), "{status}");
    assert!(run(&mut proxy.command(&["check"])).starts_with("ok "));
}

//! Clients that reach the proxy with TLS.

use std::io::{self, Read, Write};
use std::net::SocketAddr;

use crate::support::secrets::{Ca, NAME, PASSWORD, USER, connect_tls};
use crate::support::{Cache, Connection, Proxy, Secrets, eventually, free_address, words};

fn start(cache: &mut Cache, secrets: &Secrets, flags: &[String]) -> (Proxy, SocketAddr) {
    let address = free_address();
    let own = [
        ("listen", address.to_string()),
        ("cert", secrets.path("tls.crt")),
        ("key", secrets.path("tls.key")),
    ];
    let flags = [
        &own.map(|(flag, value)| format!("--tls-{flag}={value}")),
        flags,
    ]
    .concat();
    (cache.proxy(&words(&flags)), address)
}

/// Everything up to an orderly end of the connection.
fn exchange(mut stream: impl Read + Write, requests: &str) -> io::Result<String> {
    let mut replies = String::new();
    stream.write_all(format!("{requests}quit\r\n").as_bytes())?;
    stream.read_to_string(&mut replies).map(|_| replies)
}

#[test]
fn large_values_and_key_lists_reach_a_client_that_is_slow_to_read() {
    let ca = Ca::new("right");
    let mut cache = Cache::plain(2, 2);
    let secrets = Secrets::new(&ca.pem(), &ca.issue(NAME));
    let (proxy, address) = start(&mut cache, &secrets, &["--threads=2".into()]);
    proxy
        .connect()
        .set_all((0..20_000).map(|index| (format!("{index:0200}"), "v".into())));
    let value: String = (0..900_000)
        .map(|index| char::from(b'a' + (index % 23) as u8))
        .collect();
    for _ in 0..2 {
        let hits = proxy.metric("memring_hits_total");
        let mut stream = connect_tls(address, &ca.pem(), None);
        write!(
            stream,
            "set k 0 0 {}\r\n{value}\r\n{}",
            value.len(),
            "get k\r\n".repeat(40)
        )
        .unwrap();
        eventually("the proxy has more values than the socket holds", || {
            proxy.metric("memring_hits_total") >= hits + 6.0
        });
        let replies = exchange(stream, "lru_crawler metadump hash\r\nmn\r\n").unwrap();
        let hits = format!(
            "STORED\r\n{}",
            format!("VALUE k 0 {}\r\n{value}\r\nEND\r\n", value.len()).repeat(40)
        );
        let list = replies.strip_prefix(&hits).expect("every value is whole");
        assert!(list.ends_with("\nEND\r\nMN\r\n"));
        assert_eq!(list.lines().count(), 20_003);
    }
}

#[test]
fn a_client_that_never_identifies_itself_is_closed() {
    let secrets = Secrets::any();
    let mut cache = Cache::plain(1, 1);
    let (proxy, address) = start(
        &mut cache,
        &secrets,
        &[format!("--auth-file={}", secrets.path("users"))],
    );
    let mut admitted = proxy.connect();
    assert_eq!(
        admitted.set("auth", &format!("{USER} {PASSWORD}")),
        "STORED"
    );
    // The first gets only the alert with which TLS closes.
    assert_eq!(
        [Connection::new(address), proxy.connect()].map(|mut silent| silent.rest().len()),
        [7, 0]
    );
    assert_eq!(admitted.set("k", "v"), "STORED");
    assert!(proxy.process.log().contains("in time"));
}

#[test]
fn a_client_without_the_right_certificate_is_refused_and_a_renewed_one_is_served() {
    let ca = Ca::new("right");
    let next = Ca::new("next");
    let mut cache = Cache::plain(1, 1);
    let secrets = Secrets::new(&ca.pem(), &ca.issue(NAME));
    let (proxy, address) = start(
        &mut cache,
        &secrets,
        &[format!("--tls-client-ca={}", secrets.path("ca.crt"))],
    );
    let mut open = connect_tls(address, &ca.pem(), Some(&ca.issue("app")));
    open.write_all(b"set k 0 0 1\r\nv\r\n").unwrap();
    for (own, cause) in [
        (None, "it has no client certificate"),
        (
            Some(next.issue("app")),
            "its certificate is not from a trusted CA",
        ),
        (
            Some(ca.issue_for_years("app", 2000, 2001)),
            "its certificate has expired",
        ),
    ] {
        assert!(
            exchange(
                connect_tls(address, &ca.pem(), own.as_ref()),
                "delete k\r\n"
            )
            .is_err()
        );
        eventually(cause, || proxy.process.log().contains(cause));
    }
    assert!(
        Connection::new(address)
            .send("delete k\r\n")
            .line()
            .is_err()
    );
    eventually("it is logged", || {
        proxy.process.log().contains("it does not speak TLS")
    });
    assert_eq!(
        proxy.metric(r#"memring_client_auth_failures_total{reason="tls"}"#),
        4.0
    );

    secrets.renew(&next.pem(), &next.issue(NAME));
    eventually("the new files are used", || {
        exchange(
            connect_tls(address, &next.pem(), Some(&next.issue("app"))),
            "",
        )
        .is_ok()
    });
    assert_eq!(
        exchange(open, "get k\r\n").unwrap(),
        "STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n"
    );
}

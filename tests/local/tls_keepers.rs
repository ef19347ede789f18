//! Who may use a keeper's port, and how a running cache turns TLS and a password on.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::cache::TlsPort;
use crate::support::load::Load;
use crate::support::secrets::{Ca, NAME, PASSWORD, USER, connect_tls};
use crate::support::{
    Cache, Memcached, Process, Proxy, Secrets, Setup, eventually, free_address, memring, numbered,
    words,
};

fn handoff_port(cache: &Cache) -> SocketAddr {
    let pulse: Value =
        serde_json::from_str(&cache.memcached(0).connect().get("__memring:pulse").unwrap())
            .unwrap();
    (
        cache.pods[0].address.ip(),
        pulse["handoff_port"].as_u64().unwrap() as u16,
    )
        .into()
}

/// All that the keeper answers to `lines`, before it closes.
fn answer(mut stream: impl Read + Write, lines: &str) -> String {
    let mut answer = Vec::new();
    let ended = stream
        .write_all(lines.as_bytes())
        .and_then(|()| stream.read_to_end(&mut answer));
    assert!(ended.is_ok() || !answer.ends_with(b"}"), "{ended:?}");
    String::from_utf8_lossy(&answer).into()
}

#[test]
fn with_tls_only_a_certificate_of_the_same_cache_is_admitted() {
    let ca = Ca::new("right");
    let secrets = Arc::new(Secrets::new(&ca.pem(), &ca.issue(NAME)));
    let setup = Setup {
        secrets: Some(&secrets),
        ..Setup::kept()
    };
    let cache = Cache::with(1, 1, setup);
    let port = handoff_port(&cache);
    let lines = format!("login {USER} {PASSWORD}\npulse\n");
    assert!(answer(connect_tls(port, &ca.pem(), Some(&ca.issue(NAME))), &lines).starts_with("+{"));
    assert_eq!(answer(TcpStream::connect(port).unwrap(), &lines), "");
    for (own, cause) in [
        (None, "it has no client certificate"),
        (
            Some(ca.issue("sidecar")),
            "its certificate lacks the name of this cache",
        ),
        (
            Some(Ca::new("other").issue(NAME)),
            "its certificate is not from a trusted CA",
        ),
        (
            Some(ca.issue_for_years(NAME, 2000, 2001)),
            "its certificate has expired",
        ),
    ] {
        assert_eq!(
            answer(connect_tls(port, &ca.pem(), own.as_ref()), &lines),
            ""
        );
        eventually(cause, || cache.logged(cause) == 1);
    }
    assert_eq!(cache.logged("it does not speak TLS"), 1);
    assert_eq!(
        cache.metric("memring_handoff_connections_refused_total"),
        5.0
    );
}

#[test]
fn with_a_password_only_those_who_give_it_are_admitted() {
    let secrets = Secrets::any();
    let setup = Setup {
        keeper: Some(&[&secrets.password_flag()]),
        memcached: &["-Y", &secrets.path("users")],
        ..Setup::default()
    };
    let cache = Cache::with(1, 1, setup);
    let ask = |lines: &str| answer(TcpStream::connect(handoff_port(&cache)).unwrap(), lines);
    assert!(
        ask(&format!(
            "login {USER} old\nlogin {USER} {PASSWORD}\npulse\n"
        ))
        .starts_with("-+{")
    );
    let hello = concat!(
        r#"{"format":1,"handoff":{"number":2,"fingerprint":2},"#,
        r#""from":{"name":"a","address":"10.0.0.1:1"}}"#
    );
    assert_eq!(
        [
            ask("pulse\n"),
            ask(&format!("{hello}\n")),
            ask(&format!("login {USER} guess\npulse\n"))
        ],
        ["", "", "-"]
    );
    eventually("both are logged", || {
        cache.logged("it gave no password") == 1 && cache.logged("it gave a wrong password") == 1
    });
    assert_eq!(cache.logged("guess") + cache.logged(PASSWORD), 0);
}

#[test]
fn a_keeper_says_why_it_cannot_use_its_memcached() {
    let secrets = Secrets::any();
    let other = Secrets::any();
    other.set_users("app:wrong\n");
    let member = Memcached::start_protected(free_address(), &secrets, &[]);
    for (flags, cause) in [
        (Vec::new(), "speaks TLS (memcached -Z): set member-tls-ca"),
        (
            other.tls_flags(),
            "its certificate is not from a trusted CA",
        ),
        (secrets.tls_flags(), "set --member-auth-file"),
        (
            [secrets.tls_flags(), vec![other.password_flag()]].concat(),
            "refused every password",
        ),
        (
            secrets.tls_flags()[..1].into(),
            "a keeper needs --member-tls-ca, --tls-cert and --tls-key",
        ),
    ] {
        let own = [
            format!("--memcached={}", member.address),
            format!("--member=a={}", member.address),
            format!("--admin={}", free_address()),
        ];
        let keeper = Process::spawn(memring().args(["keeper", "--name=a"]).args(own).args(flags));
        eventually(cause, || keeper.log().contains(cause));
    }
}

/// The steps that `docs/security.md` gives, with the options that the chart renders for them.
#[test]
#[ignore = "`make stress` runs it"]
fn a_running_cache_turns_both_on_and_stays_warm() {
    let secrets = Secrets::any();
    let mut cache = Cache::kept(2, 2);
    let tls_port = cache.pods[0].address.port() + 5000;
    let mut flags = [
        secrets.tls_flags(),
        vec![format!("--member-tls-port={tls_port}")],
    ]
    .concat();
    let mut proxy = cache.proxy(&[]);
    let keys = numbered("kept", 2000);
    proxy
        .connect()
        .set_all(keys.iter().map(|key| (key.clone(), key.clone())));
    for stage in ["offer", "use", "require"] {
        let load = Load::start(&[proxy.address], stage, 2000);
        if stage == "use" {
            flags.push(secrets.password_flag());
        }
        let password = if stage == "require" {
            vec!["-Y".into(), secrets.path("users")]
        } else {
            Vec::new()
        };
        cache.memcached_options = [secrets.server_options(true), password].concat();
        cache.tls_port = Some(TlsPort {
            port: tls_port,
            usual_is_plain: stage != "require",
        });
        let mut arguments = flags.clone();
        arguments.push(format!("--tls-stage={stage}"));
        if stage != "require" {
            arguments.push("--auth-optional".into());
        }
        cache.keeper_arguments = Some(arguments);
        for index in 0..2 {
            cache.replace_pod(index, &[&proxy], |_| ());
        }
        cache.settle(&[&proxy]);
        load.finish().assert_warm_and_fresh();
        if stage == "use" {
            proxy.process.signal(Signal::TERM);
            proxy = cache.proxy(&words(&flags));
        }
    }
    assert_eq!(proxy.connect().get_all(&keys).len(), keys.len());
    Proxy::over([cache.pods[0].address], &[]).await_cause("speaks TLS");
}

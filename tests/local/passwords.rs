//! Passwords to the members, and from clients.

use std::process::Command;

use crate::support::secrets::{PASSWORD, USER};
use crate::support::{
    Cache, Connection, Memcached, Packet, Process, Proxy, Secrets, eventually, free_address, http,
    run,
};

fn protected_member(secrets: &Secrets) -> Memcached {
    Memcached::start(&["-Y", &secrets.path("users")])
}

#[test]
fn a_missing_or_wrong_password_is_named_and_a_right_one_picked_up() {
    let server = Secrets::any();
    let client = Secrets::any();
    let member = protected_member(&server);
    Proxy::over([member.address], &[]).await_cause("wants a password: set member-auth-file");
    client.set_users("app:wrong-one\n");
    let proxy = Proxy::over(
        [member.address],
        &[&client.password_flag(), "--log-level=trace"],
    );
    proxy.await_cause("refused every password");
    assert!(proxy.connect().set("k", "v").starts_with("SERVER_ERROR"));
    client.set_users(&format!("app:wrong-one\n{USER}:{PASSWORD}\n"));
    eventually("the member is up", || {
        proxy.connect().set("k", "v") == "STORED"
    });

    let pages = ["/ring", "/metrics", "/members"]
        .map(|path| http(proxy.admin, path).1)
        .concat();
    let process = std::fs::read_to_string(format!("/proc/{}/cmdline", proxy.process.id())).unwrap();
    let shown = [
        pages,
        process,
        proxy.process.log(),
        run(&mut proxy.command(&["status", "--json"])),
    ]
    .concat();
    assert!(shown.contains("limit_bytes"));
    assert!(!shown.contains(PASSWORD));
    assert!(!shown.contains("wrong-one"));
}

#[test]
fn a_member_that_wants_no_password_is_not_given_one() {
    let secrets = Secrets::any();
    let member = Memcached::start(&[]);
    let proxy = Proxy::over([member.address], &[&secrets.password_flag()]);
    assert_eq!(proxy.connect().set("k", "v"), "STORED");
    assert_eq!(member.all_keys(), ["k"]);
}

#[test]
fn a_member_with_sasl_is_said_to_speak_no_text() {
    let secrets = Secrets::any();
    let address = free_address();
    std::fs::write(secrets.path("memcached.conf"), "mech_list: plain\n").unwrap();
    let arguments = ["-u", "nobody", "-S", "-l", &address.to_string()];
    let _member = Process::spawn(
        Command::new("memcached")
            .args(arguments)
            .env("SASL_CONF_PATH", secrets.path("")),
    );
    for flags in [&[][..], &[&*secrets.password_flag()]] {
        Proxy::over([address], flags).await_cause("-S, so it cannot speak text");
    }
}

#[test]
fn a_text_client_is_answered_as_by_memcached() {
    let secrets = Secrets::any();
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&["--auth-file", &secrets.path("users")]);
    let direct = protected_member(&secrets);
    let login = |token: &str| format!("set any 1 2 {}\r\n{token}\r\n", token.len());
    let wrong = [
        "get key1\r\n",
        "version\r\n",
        "set key 0 0 x\r\n",
        "set key 0 0 1\r\nabc",
        &login("nospace"),
        &login("app wrong"),
    ];
    let right = login(&format!("{USER} {PASSWORD}"));
    let mut connections = [direct.address, proxy.address].map(Connection::new);
    // One at a time, since memcached answers only the last of the requests that it reads together
    // before a login.
    for request in wrong.into_iter().chain([&*right, "delete k\r\n"]) {
        let [expected, actual] = connections
            .each_mut()
            .map(|connection| connection.send(request).line().unwrap());
        assert_eq!(actual, expected, "{request}");
    }
    assert_eq!(connections[1].set("k", "v"), "STORED");
    assert!(
        proxy
            .process
            .log()
            .contains("it gave a wrong user or password")
    );
    assert_eq!(
        proxy.metric(r#"memring_client_auth_failures_total{reason="password"}"#),
        1.0
    );
}

#[test]
fn a_binary_client_needs_sasl_plain() {
    let secrets = Secrets::any();
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&["--auth-file", &secrets.path("users")]);
    let auth = |mechanism, password| Packet {
        value: format!("\0{USER}\0{password}").into(),
        ..Packet::new(0x21, mechanism)
    };
    let call = |connection: &mut Connection, request: &Packet| {
        let Packet { status, value, .. } = connection.call(request);
        (status, String::from_utf8(value).unwrap())
    };
    let mut connection = proxy.connect();
    let refused = (0x20, "Auth failure.".into());
    assert_eq!(
        call(&mut connection, &Packet::new(0x20, "")),
        (0, "PLAIN".into())
    );
    for request in [
        auth("PLAIN", "wrong"),
        auth("CRAM-MD5", PASSWORD),
        Packet::set("k", "v"),
    ] {
        assert_eq!(call(&mut connection, &request), refused);
    }
    assert_eq!(connection.rest(), b"");
    assert_eq!(cache.memcached(0).keys().len(), 0);
    let mut connection = proxy.connect();
    assert_eq!(
        call(&mut connection, &auth("PLAIN", PASSWORD)),
        (0, "Authenticated".into())
    );
    assert_eq!(call(&mut connection, &Packet::set("k", "v")).0, 0);
}

#[test]
fn the_commands_give_the_password() {
    let secrets = Secrets::any();
    let wrong = Secrets::any();
    let mut cache = Cache::plain(1, 1);
    wrong.set_users("app:wrong\n");
    let proxy = cache.proxy(&["--auth-file", &secrets.path("users")]);
    for command in [
        &["set", "k", "v"][..],
        &["get", "k"],
        &["keys"],
        &["check", "--wait=1ms"],
    ] {
        run(proxy
            .command(command)
            .env("MEMRING_AUTH_FILE", secrets.path("users")));
        let output = proxy
            .command(command)
            .env("MEMRING_AUTH_FILE", wrong.path("users"))
            .output()
            .unwrap();
        assert!(
            String::from_utf8(output.stderr)
                .unwrap()
                .contains("refused every password"),
            "{command:?}"
        );
    }
    assert!(
        String::from_utf8(proxy.command(&["get", "k"]).output().unwrap().stderr)
            .unwrap()
            .contains("auth-file")
    );
}

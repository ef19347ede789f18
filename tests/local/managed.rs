//! `config get cluster`, as a source of members and as the proxy's own answer.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crate::support::secrets::{Ca, NAME};
use crate::support::{Cache, Memcached, Packet, Proxy, Secrets, eventually, free_address, memring};

/// Stands in for a managed cache's endpoint, since no memcached that can be installed has the
/// command.
struct Endpoint {
    address: SocketAddr,
    reply: Arc<Mutex<String>>,
    answers: Arc<AtomicUsize>,
}

impl Endpoint {
    fn start() -> Self {
        let endpoint = Self {
            address: free_address(),
            reply: Arc::default(),
            answers: Arc::default(),
        };
        let listener = TcpListener::bind(endpoint.address).unwrap();
        let reply = endpoint.reply.clone();
        let answers = endpoint.answers.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                assert_eq!(
                    BufReader::new(&stream).lines().next().unwrap().unwrap(),
                    "config get cluster"
                );
                stream.write_all(reply.lock().unwrap().as_bytes()).unwrap();
                answers.fetch_add(1, Ordering::Relaxed);
            }
        });
        endpoint
    }

    fn list(&self, version: u32, nodes: &str) {
        let text = format!("{version}\n{nodes}\n");
        *self.reply.lock().unwrap() =
            format!("CONFIG cluster 0 {}\r\n{text}\r\nEND\r\n", text.len());
    }
}

#[test]
fn the_nodes_are_followed_and_an_older_or_broken_list_changes_nothing() {
    let endpoint = Endpoint::start();
    let members = [(); 2].map(|()| Memcached::start(&[]));
    let [(first, port), (second, _)] = members
        .each_ref()
        .map(|member| (member.address.ip(), member.address.port()));
    // ElastiCache gives a host and its address, and may leave the address out.
    let nodes = [
        format!("node1.example|{first}|{port}"),
        format!("{second}||{port}"),
    ];
    endpoint.list(7, &nodes[0]);
    let proxy = Proxy::start(&["--config-endpoint", &endpoint.address.to_string()]);
    assert_eq!(proxy.members(), [format!("node1.example:{port}")]);
    endpoint.list(8, &nodes.join(" "));
    eventually("both are up", || proxy.metric("memring_member_up") == 2.0);

    endpoint.list(7, &nodes[0]);
    let before = endpoint.answers.load(Ordering::Relaxed);
    eventually("it has asked", || {
        endpoint.answers.load(Ordering::Relaxed) > before
    });
    endpoint.list(9, "node1.example");
    eventually("it is reported", || {
        proxy.process.log().contains("not of the form host|ip|port")
    });
    assert_eq!(proxy.members().len(), 2);
}

#[test]
fn a_plain_memcached_is_said_to_be_no_endpoint() {
    let member = Memcached::start(&[]);
    let proxy = Proxy::spawn(
        memring().args(["proxy", "--config-endpoint", &member.address.to_string()]),
        free_address(),
    );
    eventually("it is reported", || {
        proxy
            .process
            .log()
            .contains("does not know `config get cluster`")
    });
}

#[test]
fn the_proxy_names_itself_as_the_only_node() {
    let mut cache = Cache::plain(2, 2);
    for advertised in [None, Some("proxy.example:9")] {
        let proxy = match advertised {
            Some(address) => cache.proxy(&["--advertise", address]),
            None => cache.proxy(&[]),
        };
        let own = format!("{0}|{0}|{1}", proxy.address.ip(), proxy.address.port());
        let binary = proxy.connect().call(&Packet::new(0x60, "cluster"));
        let text = String::from_utf8(binary.value).unwrap();
        let (version, nodes) = text.split_once('\n').unwrap();
        assert!(version.parse::<i32>().is_ok());
        assert_eq!(binary.extras, [0; 4]);
        assert_eq!(
            nodes.strip_suffix('\n'),
            Some(advertised.map_or(&*own, |_| "proxy.example|proxy.example|9"))
        );
        let replies = proxy
            .connect()
            .send("get k\r\nconfig get cluster\r\nquit\r\n")
            .rest();
        assert_eq!(
            replies,
            format!(
                "END\r\nCONFIG cluster 0 {}\r\n{text}\r\nEND\r\n",
                text.len()
            )
            .as_bytes()
        );
    }
}

#[tokio::test]
async fn an_endpoint_and_its_nodes_can_be_reached_with_tls_and_a_password() {
    let ca = Ca::new("right");
    let mut cache = Cache::plain(1, 1);
    let address = free_address();
    let secrets = Secrets::new(&ca.pem(), &ca.issue(NAME));
    let [certificate, key, users] = ["tls.crt", "tls.key", "users"].map(|name| secrets.path(name));
    let _managed = cache.proxy(&[
        "--tls-listen",
        &address.to_string(),
        "--tls-cert",
        &certificate,
        "--tls-key",
        &key,
        "--auth-file",
        &users,
    ]);
    let builder = memring::Client::builder()
        .config_endpoint(address.to_string())
        .member_auth_file(users);
    let client = builder
        .member_tls_ca(secrets.path("ca.crt"))
        .member_tls_name(NAME)
        .connect()
        .await
        .unwrap();
    client.set("k", "v").await.unwrap();
    assert_eq!(cache.memcached(0).keys(), ["k"]);
}

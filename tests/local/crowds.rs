//! The proxy's memory with very many clients, against what the chart allows for them.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use rustls::{ClientConnection, StreamOwned};

use crate::support::process::allow_many_descriptors;
use crate::support::secrets::{Ca, NAME, connect_tls};
use crate::support::{Cache, Proxy, Secrets, eventually, free_address, words};

/// The chart's limit is the cap, this, and an allowance for each client.
const BASE: usize = 32 << 20;
const PLAIN_CLIENT: usize = 3 << 10;
const TLS_CLIENT: usize = 16 << 10;
const CAP: usize = 8 << 20;

type TlsStream = StreamOwned<ClientConnection, TcpStream>;

struct Scene {
    proxy: Proxy,
    tls_address: SocketAddr,
    ca: String,
    _secrets: Secrets,
    _cache: Cache,
}

impl Scene {
    fn new() -> Self {
        allow_many_descriptors();
        let ca = Ca::new("right");
        let secrets = Secrets::new(&ca.pem(), &ca.issue(NAME));
        let tls_address = free_address();
        let flags = [
            format!("--tls-listen={tls_address}"),
            format!("--tls-cert={}", secrets.path("tls.crt")),
            format!("--tls-key={}", secrets.path("tls.key")),
            format!("--memory-limit={CAP}"),
            "--timeout=10s".into(),
        ];
        let mut cache = Cache::plain(1, 1);
        let proxy = cache.proxy(&words(&flags));
        Self {
            proxy,
            tls_address,
            ca: ca.pem(),
            _secrets: secrets,
            _cache: cache,
        }
    }

    /// A client that has finished its handshake.
    fn connect_tls(&self) -> TlsStream {
        let mut client = connect_tls(self.tls_address, &self.ca, None);
        client.sock.set_nodelay(true).unwrap();
        client.write_all(b"mn\r\n").unwrap();
        expect(&mut client, "MN\r\n");
        client
    }

    #[track_caller]
    fn assert_peak_within(&self, allowed: usize) {
        let peak = self.proxy.process.memory("VmHWM");
        println!("peak {} of {} MiB", peak >> 20, allowed >> 20);
        assert!(peak < allowed, "{} of {} MiB", peak >> 20, allowed >> 20);
    }
}

fn set(size: usize) -> Vec<u8> {
    format!("set key 0 0 {size}\r\n{}\r\n", "v".repeat(size)).into()
}

#[track_caller]
fn expect(client: &mut impl Read, reply: &str) {
    let mut received = vec![0; reply.len()];
    client.read_exact(&mut received).unwrap();
    assert_eq!(String::from_utf8_lossy(&received), reply);
}

#[test]
#[ignore = "`make stress` runs it"]
fn an_idle_tls_client_keeps_under_16_kb_whatever_it_has_sent() {
    const CLIENTS: usize = 1000;
    let scene = Scene::new();
    let _first = scene.connect_tls();
    let before = scene.proxy.process.memory("RssAnon");
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| scene.connect_tls()).collect();
    for client in &mut clients {
        client.write_all(&set(16_000)).unwrap();
        expect(client, "STORED\r\n");
    }
    let each = (scene.proxy.process.memory("RssAnon") - before) / CLIENTS;
    println!("{each} bytes each");
    assert!(each < 16_000, "{each} bytes each");
}

#[test]
#[ignore = "`make stress` runs it"]
fn unfinished_tls_records_count_towards_the_cap_and_their_clients_are_evicted() {
    let scene = Scene::new();
    let mut clients: Vec<_> = (0..300).map(|_| scene.connect_tls()).collect();
    for client in &mut clients {
        let mut record = Vec::new();
        client.conn.writer().write_all(&set(16_000)).unwrap();
        client.conn.write_tls(&mut record).unwrap();
        client.sock.write_all(&record[..record.len() - 1]).unwrap();
    }
    eventually("one is evicted", || {
        scene.proxy.metric("memring_clients_evicted_total") > 0.0
    });
    assert!(scene.proxy.metric("memring_buffer_bytes") <= CAP as f64);
    assert_eq!(
        scene.proxy.connect().set("honest", &"v".repeat(500_000)),
        "STORED"
    );
}

#[test]
#[ignore = "`make stress` runs it"]
fn tls_clients_that_all_store_at_once_succeed_within_the_limit() {
    const CLIENTS: usize = 1000;
    let scene = Scene::new();
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| scene.connect_tls()).collect();
    store_at_once(&scene, &mut clients, 30_000);
    scene.assert_peak_within(CAP + BASE + CLIENTS * TLS_CLIENT);
}

#[test]
#[ignore = "`make stress` runs it"]
fn plain_clients_that_all_store_at_once_succeed_within_the_limit() {
    const CLIENTS: usize = 3000;
    let scene = Scene::new();
    let mut clients: Vec<_> = (0..CLIENTS)
        .map(|_| scene.proxy.connect().0.into_inner())
        .collect();
    eventually("all are accepted", || {
        scene.proxy.metric("memring_clients") == CLIENTS as f64
    });
    store_at_once(&scene, &mut clients, 30_000);
    scene.assert_peak_within(CAP + BASE + CLIENTS * PLAIN_CLIENT);
}

fn store_at_once(scene: &Scene, clients: &mut [impl Read + Write], size: usize) {
    let request = set(size);
    scene.proxy.process.freeze();
    for client in clients.iter_mut() {
        client.write_all(&request).unwrap();
    }
    scene.proxy.process.thaw();
    for client in clients {
        expect(client, "STORED\r\n");
    }
}

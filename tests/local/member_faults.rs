//! A member misbehaves, beside a client of the other members that must see only right answers.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::support::relay::{Mode, Relay};
use crate::support::{Connection, Memcached, Proxy, eventually};

/// The pause between a bystander's round trips.
const BYSTANDER_PACE: Duration = Duration::from_millis(2);

/// A proxy sends no request on a lease that is older than a second.
const LONGER_THAN_A_LEASE_IS_USED: Duration = Duration::from_millis(1100);
/// A proxy's pause that outlasts a `--timeout` of one second, and a lease.
const LONGER_THAN_THE_TIMEOUT_AND_A_LEASE: Duration = Duration::from_millis(3500);
const UNAVAILABLE: &str = "SERVER_ERROR out of memory storing object";

/// A well-behaved client. Dropping it fails the test if it saw anything wrong.
pub struct Bystander {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Bystander {
    pub fn start(proxy: SocketAddr, key: String) -> Self {
        let mut connection = Connection::new(proxy);
        let mut round_trip = move |round: u64| {
            assert_eq!(connection.set(&key, &round.to_string()), "STORED");
            assert_eq!(connection.get(&key), Some(round.to_string()));
            thread::sleep(BYSTANDER_PACE);
        };
        round_trip(0);

        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::spawn(move || {
            for round in (1..).take_while(|_| !stopped.load(Ordering::Relaxed)) {
                round_trip(round);
            }
            round_trip(0);
        });
        Self {
            stop,
            thread: Some(thread),
        }
    }
}

impl Drop for Bystander {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let is_content = self.thread.take().unwrap().join().is_ok();
        assert!(
            is_content || thread::panicking(),
            "the bystander saw a wrong answer"
        );
    }
}

/// The faulty member is `cache-0`, behind a relay. It owns `key`, and a healthy member owns
/// `other`.
struct Scene {
    _bystander: Bystander,
    client: Connection,
    proxy: Proxy,
    relay: Relay,
    faulty: Memcached,
    _healthy: [Memcached; 2],
    key: String,
    other: String,
    value: String,
}

impl Scene {
    fn new(options: &[&str], relayed: bool) -> Self {
        let faulty = Memcached::start(options);
        let healthy = [Memcached::start(&[]), Memcached::start(&[])];
        let relay = Relay::start(faulty.address);
        let first = if relayed {
            relay.address
        } else {
            faulty.address
        };
        let proxy = Proxy::over([first, healthy[0].address, healthy[1].address], &[]);
        let key = proxy.key_of(0);
        let other = proxy.key_of(1);
        let value = "v".repeat(300);
        let mut client = proxy.connect();
        client.set_all([
            (key.clone(), value.clone()),
            (other.clone(), "other".into()),
        ]);
        let bystander = Bystander::start(proxy.address, proxy.key_of(2));
        Self {
            _bystander: bystander,
            client,
            proxy,
            relay,
            faulty,
            _healthy: healthy,
            key,
            other,
            value,
        }
    }

    #[track_caller]
    fn assert_only_its_keys_miss(&mut self) {
        let hits = self
            .client
            .get_all(&[self.key.clone(), self.other.clone(), self.key.clone()]);
        assert_eq!(
            hits.iter()
                .map(|hit| hit.value.as_str())
                .collect::<Vec<_>>(),
            ["other"]
        );
    }

    #[track_caller]
    fn assert_recovers(&mut self) {
        self.relay.set(Mode::Pass);
        eventually("the member serves again", || {
            self.client.set(&self.key, &self.value) == "STORED"
        });
        assert_eq!(self.client.get(&self.key).as_ref(), Some(&self.value));
    }

    fn is_up(&self) -> bool {
        self.proxy.metric("memring_member_up{member=\"cache-0\"}") == 1.0
    }
}

#[test]
fn killed_and_restarted() {
    let mut scene = Scene::new(&[], false);
    scene.faulty.process.signal(rustix::process::Signal::KILL);
    scene.faulty.process.wait();
    scene.assert_only_its_keys_miss();
    assert_eq!(scene.client.set(&scene.key, "x"), UNAVAILABLE);
    eventually("it is marked down", || !scene.is_up());
    scene.faulty = Memcached::start_at(scene.faulty.address, &[]);
    scene.assert_recovers();
    assert_eq!(
        scene.proxy.process.log().matches("member is down").count(),
        1
    );
}

#[test]
fn frozen() {
    let mut scene = Scene::new(&[], false);
    scene.faulty.process.freeze();
    scene.assert_only_its_keys_miss();
    assert!(!scene.is_up());
    // Now that it is down, nothing more is sent that could run when it thaws.
    assert_eq!(scene.client.set(&scene.key, "lost"), UNAVAILABLE);
    scene.faulty.process.thaw();
    eventually("a probe succeeds", || scene.is_up());
    assert_eq!(scene.client.get(&scene.key), Some(scene.value.clone()));
}

#[test]
fn trickles_bytes() {
    let mut scene = Scene::new(&[], true);
    // The reply takes several time-outs, but makes progress. It is short, since every pause between
    // two bytes can run late.
    assert_eq!(scene.client.set(&scene.key, "short value"), "STORED");
    scene.relay.set(Mode::Trickle(Duration::from_millis(30)));
    assert_eq!(scene.client.get(&scene.key).unwrap(), "short value");

    scene.relay.set(Mode::Pass);
    assert_eq!(scene.client.set(&scene.key, &scene.value), "STORED");
    scene.relay.set(Mode::Trickle(Duration::from_millis(100)));
    scene.assert_only_its_keys_miss();
    scene.assert_recovers();
}

#[test]
fn answers_more_slowly_than_a_lease_can_be_used() {
    let member = Memcached::start(&[]);
    let relay = Relay::start(member.address);
    let proxy = Proxy::over([relay.address], &["--timeout", "10s"]);
    relay.set(Mode::Delay(LONGER_THAN_A_LEASE_IS_USED));
    thread::sleep(LONGER_THAN_A_LEASE_IS_USED);
    assert_eq!(proxy.connect().set("a", "1"), "STORED");
}

#[test]
fn dies_in_mid_value() {
    let mut scene = Scene::new(&[], true);
    scene.relay.set(Mode::CutValue);
    assert_eq!(
        scene.client.exchange(&format!("get {}\r\n", scene.key)),
        "END\r\n"
    );
    scene.assert_recovers();
}

#[test]
fn sends_garbage() {
    let mut scene = Scene::new(&[], true);
    let garbage: [&[u8]; 6] = [
        b"HTTP/1.1 400 Bad Request\r\n\r\n",
        b"VALUE someone-elses 0 6\r\nsecret\r\nEND\r\n",
        b"VALUE owned 0 99999999999999999999\r\n",
        b"STORED\r\n",
        b"SERVER_ERROR out of memory writing get response\r\n",
        &[0xff; 5000],
    ];
    for garbage in garbage {
        scene.relay.set(Mode::Garbage(garbage));
        scene.assert_only_its_keys_miss();
        scene.assert_recovers();
    }
}

#[test]
fn refuses_for_too_many_connections() {
    let mut scene = Scene::new(&["-c", "32"], true);
    let address = scene.faulty.address;
    let hog = |_| TcpStream::connect(address).unwrap();
    let mut hogs: Vec<_> = (0..40).map(hog).collect();
    eventually("the proxy is refused", || {
        scene.relay.set(Mode::Forget { reset: true });
        scene.client.get(&scene.key);
        hogs.extend((0..2).map(hog));
        !scene.is_up()
    });
    drop(hogs);
    scene.assert_recovers();
}

#[test]
fn forgets_an_idle_connection() {
    let mut scene = Scene::new(&[], true);
    assert_eq!(scene.client.set(&scene.key, "0"), "STORED");
    // The proxy's own look at the record finds the reset, so the increment is neither lost nor
    // repeated.
    let connections = scene.relay.connections();
    scene.relay.set(Mode::Forget { reset: true });
    eventually("the proxy has connected again", || {
        scene.relay.connections() > connections && scene.is_up()
    });
    assert_eq!(scene.client.ask(&format!("incr {} 1", scene.key)), "1");
    scene.relay.set(Mode::Forget { reset: false });
    assert_eq!(
        scene.client.ask(&format!("incr {} 1", scene.key)),
        UNAVAILABLE
    );
    eventually("a new connection works", || {
        scene.client.get(&scene.key).is_some()
    });
    assert_eq!(scene.client.get(&scene.key).as_deref(), Some("1"));
}

#[test]
fn an_increment_whose_reply_is_lost_is_never_sent_twice() {
    let mut scene = Scene::new(&[], true);
    assert_eq!(scene.client.set(&scene.key, "0"), "STORED");
    scene.relay.set(Mode::DropReply);
    assert_eq!(
        scene.client.ask(&format!("incr {} 1", scene.key)),
        UNAVAILABLE
    );
    assert_eq!(scene.faulty.connect().get(&scene.key).as_deref(), Some("1"));
    scene.assert_recovers();
    assert_eq!(scene.faulty.connect().stat("incr_hits"), 1);
}

#[test]
fn a_paused_proxy_blames_no_member() {
    for mut cache in [
        crate::support::Cache::plain(3, 3),
        crate::support::Cache::kept(3, 3),
    ] {
        let proxy = cache.proxy(&["--timeout", "1s"]);
        let key = proxy.key_of(0);
        let mut client = proxy.connect();
        let mut other_client = proxy.connect();
        assert_eq!(client.set(&key, "v"), "STORED");
        cache.memcached(0).process.freeze();
        client.send(format!("get {key}\r\n"));
        assert_eq!(other_client.ask("mn"), "MN");
        proxy.process.freeze();
        cache.memcached(0).process.thaw();
        thread::sleep(LONGER_THAN_THE_TIMEOUT_AND_A_LEASE);
        proxy.process.thaw();
        assert_eq!(client.hits().unwrap()[0].value, "v");
        assert_eq!(proxy.metric("memring_member_downs_total"), 0.0);
    }
}

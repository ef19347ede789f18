//! A sidecar that is paused, killed or stopped during a handoff costs only its own requests.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::{Cache, Connection, Proxy, eventually, metric, numbered};

/// A permit lasts half a second.
const LONGER_THAN_A_PERMIT: Duration = Duration::from_millis(700);
/// How often a test looks for the seal.
const GATE_POLL_INTERVAL: Duration = Duration::from_millis(2);

/// The parts of a gate's number.
const ROUND_STEP: u64 = 1 << 20;
const SEALED: u64 = 1 << 40;

/// One member that has `count` keys, and has begun to give them all to another at `rate` keys a
/// second.
struct Scene {
    cache: Cache,
    healthy: Proxy,
    keys: Vec<String>,
    old_owner: Connection,
    gate: String,
}

impl Scene {
    fn start(count: usize, rate: usize) -> Self {
        let mut cache = Cache::new(
            2,
            1,
            Some(&["--copy-rate", &rate.to_string(), "--drain-timeout", "10s"]),
        );
        let healthy = cache.proxy(&[]);
        let keys = numbered("key", count);
        healthy.connect().store(&keys, "old");
        let old_owner = cache.memcached(0).connect();
        let gates = |cache: &Cache| {
            cache
                .memcached(0)
                .all_keys()
                .into_iter()
                .filter(|key| key.starts_with("__memring:gate:"))
                .collect::<Vec<_>>()
        };
        eventually("the first handoff's gate is gone", || {
            gates(&cache).is_empty()
        });
        cache.announce(&[1], &[0]);
        eventually("there is a gate", || !gates(&cache).is_empty());
        let gate = gates(&cache).remove(0);
        cache.await_copying(0, 0.0);
        Self {
            cache,
            healthy,
            keys,
            old_owner,
            gate,
        }
    }

    fn gate(&mut self) -> u64 {
        self.old_owner
            .get(&self.gate)
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    }

    /// Does what a sidecar has done that dies between a write and its note: it takes a permit,
    /// writes and adds to the tally.
    fn write_without_a_note(&mut self, write: &str) {
        assert_eq!(self.old_owner.ask(&format!("ma {}", self.gate)), "HD");
        let tally = format!(
            "{}:{}",
            self.gate.replace("gate", "tally"),
            self.gate() % SEALED / ROUND_STEP
        );
        assert!(["STORED", "DELETED", "TOUCHED"].contains(&self.old_owner.ask(write).as_str()));
        assert!(
            self.old_owner
                .ask(&format!("incr {tally} 7"))
                .parse::<u64>()
                .is_ok()
        );
    }

    /// Returns the three keys, which have all been copied before.
    fn store_delete_and_touch_without_notes(&mut self) -> [String; 3] {
        eventually("some keys are copied", || {
            self.cache.memcached(1).keys().len() >= 3
        });
        let mut copied = self.cache.memcached(1).keys();
        let [stored, deleted, touched] = [(); 3].map(|()| copied.pop().unwrap());
        self.write_without_a_note(&format!("set {stored} 0 0 3\r\nnew"));
        self.write_without_a_note(&format!("delete {deleted}"));
        self.write_without_a_note(&format!("touch {touched} 1000"));
        [stored, deleted, touched]
    }

    #[track_caller]
    fn assert_carried_across(&self, [stored, deleted, touched]: &[String; 3]) {
        let mut client = self.healthy.connect();
        assert_eq!(
            [client.get(stored), client.get(deleted)],
            [Some("new".into()), None]
        );
        let seconds_left: i64 = client
            .ask(&format!("mg {touched} t"))
            .strip_prefix("HD t")
            .unwrap()
            .parse()
            .unwrap();
        assert!((900..=1000).contains(&seconds_left), "{seconds_left}");
    }

    fn keeper_metric(&self, name: &str) -> f64 {
        metric(self.cache.pods[0].admin, name)
    }

    /// How many of the keys have `value` once the handoff is over.
    fn count_afterwards(&self, value: &str) -> usize {
        self.cache.settle(&[&self.healthy]);
        assert_eq!(self.cache.metric("memring_keys_lost_total"), 0.0);
        self.healthy.connect().count_with(&self.keys, value)
    }
}

/// Returns when the first of many pipelined sets is answered.
fn begin_burst(proxy: &Proxy) -> Connection {
    let mut client = proxy.connect();
    client.send(
        (0..2000)
            .map(|index| format!("set burst:{index} 0 0 1\r\nv\r\n"))
            .collect::<String>(),
    );
    assert_eq!(client.line().unwrap(), "STORED");
    client
}

#[test]
fn a_pause_in_a_burst_of_sets_at_the_end_of_the_copy_costs_no_key() {
    let mut scene = Scene::start(4000, 1000);
    let sick = scene.cache.proxy(&[]);
    eventually("the copy is nearly over", || {
        scene.keeper_metric("memring_handoff_keys_left") < 1000.0
    });
    // The copy must not end before the sidecar is paused, however long that takes.
    scene.cache.keeper(0).freeze();
    // Whether the pause catches a note of the burst is a race, so one is lost for certain.
    scene.write_without_a_note("set unnoted 0 0 1\r\nv");
    let _client = begin_burst(&sick);
    sick.process.freeze();
    scene.cache.keeper(0).thaw();
    assert_eq!(scene.count_afterwards("old"), 4000);
}

#[test]
fn sidecars_that_are_paused_and_killed_all_through_the_copy_have_no_key_copied_twice() {
    let mut scene = Scene::start(8000, 2000);
    scene.write_without_a_note("set unnoted 0 0 1\r\nv");
    // A second copy would give a key a new cas at its new owner.
    eventually("some keys are copied", || {
        scene.cache.memcached(1).keys().len() >= 100
    });
    let first_keys = scene
        .cache
        .memcached(1)
        .keys()
        .into_iter()
        .filter(|key| key.starts_with("key:"));
    let read_copies = format!("gets {}\r\n", first_keys.collect::<Vec<_>>().join(" "));
    let first_copies = scene.cache.memcached(1).connect().exchange(&read_copies);
    for pause in [Duration::ZERO, LONGER_THAN_A_PERMIT].into_iter().cycle() {
        let sick = scene.cache.proxy(&[]);
        let _client = begin_burst(&sick);
        sick.process.pause(pause);
        if scene.healthy.members() == ["cache-1"] {
            break;
        }
    }
    assert_eq!(scene.count_afterwards("old"), 8000);
    assert!(scene.keeper_metric("memring_handoff_journal_gaps_total") >= 1.0);
    assert!(
        scene.cache.memcached(1).connect().exchange(&read_copies) == first_copies,
        "some key was stored again"
    );
}

#[test]
fn a_store_a_delete_and_a_touch_without_their_notes_reach_the_new_owner() {
    let mut scene = Scene::start(4000, 1000);
    let written = scene.store_delete_and_touch_without_notes();
    assert_eq!(scene.count_afterwards("old"), 3998);
    scene.assert_carried_across(&written);
    assert_eq!(
        scene.keeper_metric("memring_handoff_keys_moved_total"),
        4002.0
    );
}

#[test]
fn a_member_that_runs_out_of_time_mends_a_gap_and_keeps_what_it_has_copied() {
    let mut scene = Scene::start(20_000, 500);
    let written = scene.store_delete_and_touch_without_notes();
    scene.cache.keeper(0).signal(Signal::TERM);
    scene.cache.settle(&[&scene.healthy]);
    scene.assert_carried_across(&written);
    assert!(scene.healthy.connect().get_all(&scene.keys).len() > 100);
    assert_eq!(scene.cache.logged("discarded"), 0);
}

#[test]
fn a_sidecar_that_gets_sigterm_leaves_no_permit_behind() {
    let mut scene = Scene::start(1000, 10);
    for _ in 0..5 {
        let mut stopped = scene.cache.proxy(&[]);
        assert_eq!(stopped.connect().set("key:0", "new"), "STORED");
        stopped.process.signal(Signal::TERM);
        assert!(stopped.process.wait().success());
        assert_eq!(scene.gate() % ROUND_STEP, 0);
    }
}

#[test]
fn reads_go_on_while_the_switch_waits_for_a_paused_sidecars_permit() {
    let mut scene = Scene::start(1000, 1000);
    assert_eq!(scene.old_owner.ask(&format!("ma {}", scene.gate)), "HD");
    // The seal waits only half a second for the permit, so this looks more often than `eventually`.
    let began = Instant::now();
    while scene.gate() < SEALED {
        assert!(
            began.elapsed() < Duration::from_secs(60),
            "the gate is never sealed"
        );
        std::thread::sleep(GATE_POLL_INTERVAL);
    }
    // The gate now stays sealed, so a read that waited for the switch would end as a miss.
    scene.cache.keeper(0).freeze();
    assert_eq!(scene.healthy.connect().get_all(&scene.keys).len(), 1000);
    scene.cache.keeper(0).thaw();
    assert_eq!(scene.count_afterwards("old"), 1000);
}

//! Nothing that a keeper fails to do in time blocks memcached or refuses a write.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::{Cache, Connection, Proxy, Setup, eventually};

/// A member has a second in which to show its record to a keeper.
const LONGER_THAN_A_READING: Duration = Duration::from_millis(1400);
/// A round of the journal and a permit each last half a second.
const LONGER_THAN_A_ROUND_AND_A_PERMIT: Duration = Duration::from_millis(1500);
/// A lease lasts two seconds.
const LONGER_THAN_A_LEASE: Duration = Duration::from_secs(3);
/// A keeper without a pulse counts as dead after one second, or after ten if its port is open.
const LONGER_THAN_A_KEEPERS_RESTART: Duration = Duration::from_secs(4);
/// The slower leaver votes within two seconds, and a switch is given up after three more.
const LONGER_THAN_A_SWITCH: Duration = Duration::from_secs(5);
/// A keeper gives its memcached five seconds to answer.
const LONGER_THAN_THE_KEEPERS_TIMEOUT: Duration = Duration::from_millis(5500);

fn keys(range: std::ops::Range<usize>) -> Vec<String> {
    range.map(|index| format!("{index:0100}")).collect()
}

#[track_caller]
fn assert_all(client: &mut Connection, keys: &[String], value: &str) {
    assert_eq!(client.count_with(keys, value), keys.len());
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_pause_in_a_key_dump_costs_no_hit() {
    let setup = Setup {
        memcached: &["-t", "4"],
        ..Setup::kept()
    };
    let mut cache = Cache::with(2, 1, setup);
    let proxy = cache.proxy(&[]);
    // Their dump is several times what the sockets hold.
    let mut client = proxy.connect();
    let mut member = cache.memcached(0).connect();
    let keys = keys(0..300_000);
    client.store(&keys, "v");
    cache.scale(2);
    eventually("the handoff begins", || !proxy.ring()["handoff"].is_null());
    let started = Instant::now();
    while member.stat("lru_crawler_running") == 0 {
        assert!(started.elapsed() < Duration::from_secs(30), "no dump runs");
    }
    cache.keeper(0).freeze();
    let paused = Instant::now();
    for some in keys
        .chunks(1000)
        .cycle()
        .take_while(|_| paused.elapsed() < LONGER_THAN_A_LEASE)
    {
        assert_all(&mut client, some, "v");
    }
    cache.keeper(0).thaw();
    cache.settle(&[&proxy]);
    // On memcached 1.6.18 every walk of the LRU may pass over a key that these reads have moved.
    let lost = keys.len() - client.get_all(&keys).len();
    assert!(lost <= keys.len() / 10_000, "{lost} keys were lost");
    assert_eq!(proxy.metric("memring_member_downs_total"), 0.0);
}

/// memcached's walk of the LRU passes over an item for as long as some reply holds it.
#[test]
fn keys_that_a_throttled_proxy_is_reading_are_copied_too() {
    let mut cache = Cache::kept(2, 1);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let mut member = cache.memcached(0).connect();
    let keys = keys(0..1000);
    client.store(&keys, "v");
    client.store(&keys[..40], &"v".repeat(500_000));
    let mut throttled = cache.memcached(0).connect();
    throttled.send(format!("get {}\r\n", keys[..40].join(" ")));
    cache.announce(&[1], &[0]);
    eventually("the handoff begins", || !proxy.ring()["handoff"].is_null());
    let walks = member.stat("lru_crawler_starts");
    eventually("two walks are over", || {
        member.stat("lru_crawler_starts") > walks + 2
    });
    assert_eq!(throttled.hits().unwrap().len(), 40);
    cache.settle(&[&proxy]);
    assert_eq!(client.get_all(&keys).len(), keys.len());
}

/// A handoff whose old owner's keeper is paused in mid-copy, and whose first keys have been written
/// since.
struct PausedCopy {
    cache: Cache,
    reader: Proxy,
    writer: Option<Proxy>,
    keys: Vec<String>,
    /// How many of the keys have the value "new".
    written: usize,
}

impl PausedCopy {
    fn start(count: usize) -> Self {
        let mut cache = Cache::new(2, 1, Some(&["--copy-rate", "20000"]));
        let reader = cache.proxy(&[]);
        let writer = cache.proxy(&[]);
        let keys = keys(0..count);
        reader.connect().store(&keys, "old");
        cache.announce(&[1], &[0]);
        cache.await_copying(0, 10_000.0);
        cache.keeper(0).freeze();
        // Without its pulse the keeper would count as dead after ten seconds, however slow the test
        // is.
        let mut member = cache.memcached(0).connect();
        assert_eq!(member.ask("touch __memring:pulse 600"), "TOUCHED");
        writer.connect().store(&keys[..1000], "mid");
        Self {
            cache,
            reader,
            writer: Some(writer),
            keys,
            written: 0,
        }
    }

    /// The gate, the tallies and the notes.
    fn journal_items(&self) -> Vec<String> {
        let mut items = self.cache.memcached(0).all_keys();
        let kinds = ["gate", "journal", "tally", "note"].map(|kind| format!("__memring:{kind}:"));
        items.retain(|key| kinds.iter().any(|kind| key.starts_with(kind)));
        items
    }

    /// Keeps the journal from expiring, so that slow writes do not turn this into a longer pause.
    fn hold_the_journal(&self) {
        let mut member = self.cache.memcached(0).connect();
        for item in self.journal_items() {
            assert_eq!(member.ask(&format!("touch {item} 600")), "TOUCHED");
        }
    }

    fn write(&mut self, count: usize) {
        let mut client = self.writer.as_ref().unwrap().connect();
        client.store(&self.keys[..count], "new");
        self.written = count;
    }

    /// Lets the handoff end, and returns how many gaps the keeper had to mend.
    fn finish(self) -> f64 {
        self.cache.keeper(0).thaw();
        self.cache.settle(&[&self.reader]);
        let mut client = self.reader.connect();
        let (written, others) = self.keys.split_at(self.written);
        assert_all(&mut client, written, "new");
        assert_all(&mut client, others, "old");
        assert_eq!(self.cache.metric("memring_keys_lost_total"), 0.0);
        let copies = self.cache.metric("memring_handoff_keys_moved_total") as usize;
        assert!(
            copies <= self.keys.len() + 2 * self.written,
            "{copies} copies: some key that nobody wrote went twice"
        );
        self.cache.metric("memring_handoff_journal_gaps_total")
    }
}

#[test]
fn a_pause_under_heavy_writes_refuses_none_and_leaves_no_gap() {
    let mut copy = PausedCopy::start(40_000);
    copy.hold_the_journal();
    sleep(LONGER_THAN_A_ROUND_AND_A_PERMIT);
    copy.write(30_000);
    assert_eq!(copy.finish(), 0.0);
}

#[test]
fn writes_beyond_what_the_proxy_remembers_are_found_in_a_key_dump() {
    let mut copy = PausedCopy::start(60_000);
    copy.hold_the_journal();
    copy.write(60_000);
    assert_eq!(copy.finish(), 1.0);
}

#[test]
fn writes_that_a_dead_proxy_had_yet_to_note_are_found_in_a_key_dump() {
    let mut copy = PausedCopy::start(40_000);
    copy.hold_the_journal();
    copy.write(10_000);
    copy.writer = None;
    assert_eq!(copy.finish(), 1.0);
}

#[test]
fn a_pause_that_outlasts_the_gate_refuses_no_write() {
    let mut copy = PausedCopy::start(40_000);
    let items = copy.journal_items();
    let mut member = copy.cache.memcached(0).connect();
    eventually("the journal has expired", || {
        items
            .iter()
            .all(|item| member.ask(&format!("mg {item}")) == "EN")
    });
    copy.write(1000);
    assert_eq!(copy.finish(), 1.0);
}

#[test]
fn a_pause_in_which_a_reply_arrives_does_not_restart_the_handoff() {
    let mut cache = Cache::new(2, 1, Some(&["--copy-rate", "2000"]));
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let keys = keys(0..4000);
    client.store(&keys, "v");
    cache.announce(&[1], &[0]);
    cache.await_copying(0, 0.0);
    let proposals = cache.logged("phase=Copying");
    cache.memcached(0).process.freeze();
    // The keeper asks for its journal every 5 ms, so after this many turns a request is on its way.
    let wakeups = cache.keeper(0).wakeups();
    eventually("the keeper has asked", || {
        cache.keeper(0).wakeups() >= wakeups + 20
    });
    cache.keeper(0).freeze();
    cache.memcached(0).process.thaw();
    sleep(LONGER_THAN_THE_KEEPERS_TIMEOUT);
    cache.keeper(0).thaw();
    cache.settle(&[&proxy]);
    assert_eq!(cache.logged("phase=Copying"), proposals);
    assert_all(&mut client, &keys, "v");
}

#[test]
fn a_short_stall_of_a_joining_member_does_not_restart_the_handoff() {
    let mut cache = Cache::new(2, 1, Some(&["--copy-rate", "2000"]));
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let keys = keys(0..12_000);
    client.store(&keys, "v");
    cache.scale(2);
    cache.await_copying(0, 0.0);
    let proposals = cache.logged("phase=Copying");
    cache.memcached(1).process.pause(LONGER_THAN_A_READING);
    cache.settle(&[&proxy]);
    assert_eq!(cache.logged("phase=Copying"), proposals);
    assert_all(&mut client, &keys, "v");
}

#[test]
fn the_switch_waits_for_a_keeper_that_was_paused_after_its_vote() {
    let mut cache = Cache::kept(3, 3);
    cache.keeper_arguments = Some(vec!["--copy-rate".into(), "500".into()]);
    cache.start_keeper(1);
    cache.settle(&[]);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let keys = keys(0..3000);
    client.store(&keys, "old");
    let votes = |cache: &Cache| cache.keeper(2).log().matches("phase=Copied").count();
    let before = votes(&cache);
    cache.scale(1);
    eventually("the quicker of those who leave has voted", || {
        votes(&cache) > before
    });
    cache.keeper(2).freeze();
    let paused = Instant::now();
    while paused.elapsed() < LONGER_THAN_A_SWITCH {
        client.store(&keys[..100], "new");
    }
    cache.keeper(2).thaw();
    cache.settle(&[&proxy]);
    assert_all(&mut client, &keys[..100], "new");
    assert_all(&mut client, &keys[100..], "old");
}

#[test]
fn a_keeper_that_starts_during_a_pause_does_not_take_it_for_a_death() {
    let mut cache = Cache::kept(3, 2);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let keys = keys(0..1000);
    client.store(&keys, "v");
    cache.keeper(1).freeze();
    cache.await_no_pulse(1);
    cache.start_pod(2);
    cache.scale(3);
    cache.await_record(2, "standing");
    sleep(LONGER_THAN_A_KEEPERS_RESTART);
    cache.keeper(1).thaw();
    cache.settle(&[&proxy]);
    assert_all(&mut client, &keys, "v");
}

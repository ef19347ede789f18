//! The near cache: when it answers, and when it must not.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::scene::{Scene, hit, keys_of};
use crate::engine::{HotSettings, NearCacheSettings, Settings};

/// A key of member 0, whose value is `v` with the flags 0.
struct Hot {
    scene: Scene,
    key: String,
}

impl Hot {
    fn new(max_age_millis: u64) -> Self {
        let max_age = Duration::from_millis(max_age_millis);
        let [key] = keys_of(0);
        let hot = HotSettings::new(
            None,
            Some(NearCacheSettings {
                max_age,
                prefixes: Vec::new(),
                size: 1 << 20,
                serves_cas: false,
            }),
        );
        let mut hot = Self {
            scene: Scene::plain(&Settings {
                hot,
                ..Settings::default()
            }),
            key,
        };
        assert_eq!(hot.read(""), Asked::Read);
        hot
    }

    /// Reads the key a moment later. The member answers a fetch with these `flags`.
    #[track_caller]
    fn read(&mut self, flags: &str) -> Asked {
        let key = &self.key;
        let scene = &mut self.scene;
        let get = format!("get {key}\r\n");
        let fetch = format!("mg {key} v f t c\r\n");
        let found = hit(key, "v") + "END\r\n";
        scene.now += Duration::from_micros(1);
        scene.send(&get);
        let mut asked = Vec::new();
        loop {
            let requests = scene.asked(0);
            if requests.is_empty() {
                break;
            }
            for request in requests.split_inclusive('\n') {
                if request == get {
                    scene.reply(0, &found);
                } else if request == fetch {
                    scene.reply(0, &format!("VA 1 f0 c7 {flags}\r\nv\r\n"));
                } else if request.starts_with("me ") {
                    scene.reply(0, "EN\r\n");
                } else {
                    scene.reply(0, "HD\r\n");
                }
                asked.push(request.to_string());
            }
        }
        assert_eq!(scene.received(), found);

        if asked.contains(&format!("md {key} I C7\r\n")) {
            Asked::Invalidation
        } else if asked.contains(&get) && asked.contains(&fetch) {
            Asked::ReadAndFetch
        } else if asked.contains(&get) {
            Asked::Read
        } else if asked.contains(&fetch) {
            Asked::Fetch
        } else {
            Asked::Nothing
        }
    }

    /// Time passes in one step, as for a process that is paused.
    fn pause(&mut self, millis: u64) {
        self.scene.now += Duration::from_millis(millis);
    }
}

#[derive(Debug, PartialEq, Eq)]
enum Asked {
    Nothing,
    Read,
    Fetch,
    ReadAndFetch,
    Invalidation,
}

#[test]
fn a_key_is_kept_from_its_second_read_and_fetched_again_before_it_expires() {
    let mut hot = Hot::new(400);
    assert_eq!(
        [hot.read("t-1"), hot.read("")],
        [Asked::ReadAndFetch, Asked::Nothing]
    );
    hot.pause(299);
    assert_eq!(hot.read(""), Asked::Nothing);
    hot.pause(1);
    assert_eq!(
        [hot.read("t-1"), hot.read("")],
        [Asked::Fetch, Asked::Nothing]
    );
    hot.pause(400);
    assert_eq!(hot.read("t-1"), Asked::ReadAndFetch);
    assert_eq!(hot.scene.harness.status.near_cache_hits.load(Relaxed), 4);
}

#[test]
fn a_value_is_as_old_as_the_request_for_it() {
    let mut hot = Hot::new(100);
    let get = format!("get {}\r\n", hot.key);
    let found = hit(&hot.key, "v") + "END\r\n";
    hot.scene.send(&get);
    hot.pause(100);
    hot.scene.answer(
        0,
        &format!("{get}mg {} v f t c\r\n", hot.key),
        &format!("{found}VA 3 f0 t-1 c7\r\nold\r\n"),
    );
    assert_eq!(
        (hot.scene.received(), hot.read("t-1")),
        (found, Asked::ReadAndFetch)
    );
}

#[test]
fn a_value_does_not_outlive_its_ttl() {
    let mut hot = Hot::new(60_000);
    assert_eq!(
        [hot.read("t2"), hot.read("")],
        [Asked::ReadAndFetch, Asked::Nothing]
    );
    hot.pause(1000);
    assert_eq!(hot.read("t1"), Asked::ReadAndFetch);
    for ttl in ["t1", "t0", "t4294967295"] {
        let mut hot = Hot::new(60_000);
        assert_eq!(
            [hot.read(ttl), hot.read(ttl)],
            [Asked::ReadAndFetch, Asked::ReadAndFetch],
            "{ttl}"
        );
    }
}

#[test]
fn a_fetch_that_a_write_may_have_overtaken_is_not_used() {
    let mut hot = Hot::new(400);
    let key = hot.key.clone();
    let writer = hot.scene.harness.open_session();
    hot.scene.send_as(writer, &format!("delete {key}\r\n"));
    hot.pause(1);
    hot.scene.send(&format!("get {key}\r\n"));
    hot.pause(1);
    let requests = format!("delete {key}\r\nget {key}\r\nmg {key} v f t c\r\n");
    hot.scene
        .answer(0, &requests, "DELETED\r\nEND\r\nVA 3 f0 t-1 c7\r\nold\r\n");
    assert_eq!(
        (hot.scene.received(), hot.read("t-1")),
        ("END\r\n".into(), Asked::ReadAndFetch)
    );
}

#[test]
fn fetches_that_serve_no_read_become_rare() {
    let mut hot = Hot::new(60_000);
    let fetches = (0..2000)
        .filter(|_| hot.read("t-1 X Z") == Asked::ReadAndFetch)
        .count();
    assert_eq!(fetches, 15);
    assert!((0..257).any(|_| hot.read("t-1") == Asked::Nothing));
}

#[test]
fn the_right_to_refresh_an_item_is_passed_on() {
    let mut hot = Hot::new(400);
    assert_eq!(
        [hot.read("t-1 X W"), hot.read("t-1 X Z")],
        [Asked::Invalidation, Asked::ReadAndFetch]
    );
}

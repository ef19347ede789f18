//! `memring top`, for scripts and in a real terminal.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Background, Cache, Packet, Proxy, eventually, program, run};

const PACE: Duration = Duration::from_millis(10);

/// Two thirds of the reads are for `user:`, and hit. The hottest key tries to clear the screen.
fn application(proxy: &Proxy) -> Background {
    let mut client = proxy.connect();
    assert_eq!(client.set("user:\x1b[2J", "v"), "STORED");
    let mut binary = proxy.connect();
    let page = Packet::set("page/home", "v".repeat(50_000));
    Background::repeat(move || {
        let absent = format!("feed:{}", fastrand::u32(..));
        client.get_all(&["user:\x1b[2J".into(), "user:\x1b[2J".into(), absent]);
        assert_eq!(binary.call(&page).status, 0);
        sleep(PACE);
    })
}

#[test]
fn it_lists_members_prefixes_keys_and_clients() {
    let mut cache = Cache::plain(2, 2);
    let proxy = cache.proxy(&[]);
    let _application = application(&proxy);
    let top = run(&mut proxy.command(&["top", "--once", "--json", "--rows=3"]));
    let top: Value = serde_json::from_str(&top).unwrap();

    let prefixes = top["prefixes"].as_array().unwrap();
    let hit_rate_of = |name| &prefixes.iter().find(|it| it["name"] == name).unwrap()["hit_rate"];
    assert_eq!(prefixes[0]["name"], "user:", "{top}");
    assert_eq!(hit_rate_of("user:"), 1.0);
    assert_eq!(hit_rate_of("feed:"), 0.0);
    assert!(hit_rate_of("page/").is_null());
    assert_eq!(top["hottest_keys"][0]["name"], "user:\\x1b[2J", "{top}");
    assert_eq!(top["hottest_keys"].as_array().unwrap().len(), 3);
    assert_eq!(top["largest_keys"][0]["name"], "page/home", "{top}");
    assert_eq!(top["largest_keys"][0]["largest"], 50_000);
    assert_eq!(top["clients"].as_array().unwrap().len(), 2);
    assert_eq!(top["members"].as_array().unwrap().len(), 2);

    let text = run(&mut proxy.command(&["top", "--once", "--interval=500ms"]));
    assert!(text.contains("LARGEST KEY"), "{text}");
    assert!(!text.contains('\x1b'), "{text}");
}

/// A tmux server of its own, with one window.
struct Terminal(TempDir);

impl Terminal {
    fn tmux(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(program("tmux"));
        command.args(["-u", "-f", "/dev/null", "-S"]);
        command.arg(self.0.path().join("socket")).args(arguments);
        command
    }

    #[track_caller]
    fn await_texts(&self, texts: &[&str]) {
        eventually(&format!("the screen shows {texts:?}"), || {
            let screen = run(&mut self.tmux(&["capture-pane", "-p"]));
            texts.iter().all(|text| screen.contains(text))
        });
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.tmux(&["kill-server"]).output();
    }
}

#[test]
fn in_a_terminal_it_follows_the_cache_and_the_size_and_leaves_all_as_it_was() {
    let mut cache = Cache::plain(2, 2);
    let proxy = cache.proxy(&[]);
    let application = application(&proxy);
    let terminal = Terminal(TempDir::new().unwrap());
    let top = proxy.command(&[]).get_program().display().to_string();
    let script = format!(
        "echo before; '{top}' top --admin {}; echo code $?; cat",
        proxy.admin
    );
    run(&mut terminal.tmux(&["new-session", "-d", "-x", "120", "-y", "30", &script]));
    terminal.await_texts(&[
        "no problems",
        "cache-1",
        "user:\\x1b[2J",
        "page/home",
        "q quits",
    ]);

    drop(application);
    run(&mut terminal.tmux(&["resize-window", "-x", "3", "-y", "2"]));
    terminal.await_texts(&["app"]);
    run(&mut terminal.tmux(&["resize-window", "-x", "80", "-y", "24"]));
    cache.kill_pod(1);
    terminal.await_texts(&["CRITICAL: cache-1 is down", "LARGEST KEY"]);

    run(&mut terminal.tmux(&["send-keys", "q"]));
    terminal.await_texts(&["code 0"]);
    run(&mut terminal.tmux(&["send-keys", "echoed"]));
    terminal.await_texts(&["echoed"]);
}

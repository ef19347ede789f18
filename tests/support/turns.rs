//! Lets fewer tests run at a time while the machine is busy.
//!
//! Keepers poll at a fixed rate, and switch rings only while their peers answer promptly. So eight
//! caches that share a fraction of a core do not merely run slowly: none of them ever settles.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

/// This many tests run however busy the machine is.
const ALWAYS_RUNNING: usize = 2;
const NAPS: u32 = 20;
const NAP: Duration = Duration::from_millis(1);
/// The machine counts as busy if a thread waits longer than this for a core, on average.
const MAX_WAIT_FOR_A_CORE: Duration = Duration::from_millis(2);

/// Tests are let in one by one, so that each finds the load of the last.
static DOOR: Mutex<()> = Mutex::new(());
static RUNNING: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static TURN: Turn = Turn::take();
}

/// Counts a test as running until its thread ends.
struct Turn;

impl Turn {
    fn take() -> Self {
        let _door = DOOR.lock().unwrap();
        while RUNNING.load(Ordering::Relaxed) >= ALWAYS_RUNNING && is_machine_busy() {}
        RUNNING.fetch_add(1, Ordering::Relaxed);
        Self
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        RUNNING.fetch_sub(1, Ordering::Relaxed);
    }
}

fn is_machine_busy() -> bool {
    let began = Instant::now();
    for _ in 0..NAPS {
        thread::sleep(NAP);
    }
    began.elapsed() > NAPS * (NAP + MAX_WAIT_FOR_A_CORE)
}

/// The first time that a test calls this, it waits until the machine has room for the test.
pub fn await_turn() {
    // A test's thread is named by the test's path. The threads that a test starts share its turn.
    let is_test = thread::current()
        .name()
        .is_some_and(|name| name.contains("::"));
    if is_test {
        TURN.with(|_| {});
    }
}

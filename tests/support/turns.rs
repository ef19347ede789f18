//! Lets fewer tests run at a time while the machine is busy.
//!
//! Keepers poll at a fixed rate, and switch rings only while their peers answer promptly. So eight
//! caches that share a fraction of a core do not merely run slowly: none of them ever settles.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{fs, thread};

/// This many tests run however busy the machine is.
const ALWAYS_RUNNING: usize = 3;
/// With more threads than this that want a core, for each core, no further test starts.
const MAX_THREADS_PER_CORE: usize = 3;
const LOOKS: usize = 20;
const LOOK_INTERVAL: Duration = Duration::from_millis(10);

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

/// How many of the machine's threads run or wait for a core now, this one included.
fn runnable_threads() -> usize {
    let load = fs::read_to_string("/proc/loadavg").unwrap();
    load.split([' ', '/']).nth(3).unwrap().parse().unwrap()
}

/// Watches the machine for a moment. The load average would take a minute to tell.
fn is_machine_busy() -> bool {
    let mut total = 0;
    for _ in 0..LOOKS {
        thread::sleep(LOOK_INTERVAL);
        total += runnable_threads();
    }
    let cores = thread::available_parallelism().unwrap().get();
    total > LOOKS * cores * MAX_THREADS_PER_CORE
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

//! Records concurrent operations on shared keys, and checks them against "one memcached that may
//! evict".
//!
//! Every stored value is the id of the operation that wrote it. An append adds `,id`, and a counter
//! is `id * SCALE` plus its increments. So each observed value names exactly the writes that made
//! it. Zeros in front make values of 50 bytes to 1 MB.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::connection::{Connection, Hit};

const SCALE: u64 = 1_000_000;
/// Many keys are written rarely, so that an old value is still there to be revived.
const KEYS: u32 = 600;
const COUNTERS: u32 = 20;
/// No pause in a test is longer, so an increment that failed has by then run or never will.
const LINGERS: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// `set`, `add` or `cas`; for `cas`, when the `gets` that it rests on ended.
    Store {
        read_at: Option<Instant>,
    },
    Delete,
    Append,
    Increment,
    None,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub id: u64,
    pub key: u32,
    pub effect: Effect,
    pub began: Instant,
    /// `None` for a write that failed, and may take effect at any time.
    pub ended: Option<Instant>,
    pub saw: Option<String>,
    pub proxy: Option<SocketAddr>,
    /// Whether this is a read that a near cache may have answered with an old value.
    pub may_lag: bool,
}

impl Operation {
    /// Every write has an id of its own, and every read the id 0.
    pub fn is_read(&self) -> bool {
        self.id == 0
    }

    /// An operation that has just been answered on `connection`, and has seen nothing.
    pub fn new(id: u64, key: u32, effect: Effect, began: Instant, connection: &Connection) -> Self {
        let ended = Some(Instant::now());
        let proxy = connection.stream().peer_addr().ok();
        Self {
            id,
            key,
            effect,
            began,
            ended,
            saw: None,
            proxy,
            may_lag: false,
        }
    }
}

/// From 50 bytes to 1 MB, with each power of two as likely as any other.
pub fn any_size(random: &mut fastrand::Rng) -> usize {
    (50.0 * 20_000_f64.powf(random.f64())) as usize
}

/// An acknowledged flush deletes every key. One that failed, like any eviction, needs no entry.
pub fn flush(connection: &mut Connection, log: &mut Vec<Operation>) {
    let began = Instant::now();
    if connection.ask("flush_all") == "OK" {
        let flush = Operation::new(0, 0, Effect::Delete, began, connection);
        log.extend((0..KEYS).map(|key| Operation {
            key,
            ..flush.clone()
        }));
    }
}

fn read(
    verb: &str,
    key: u32,
    connection: &mut Connection,
    log: &mut Vec<Operation>,
) -> io::Result<Option<Hit>> {
    let began = Instant::now();
    let hit = connection
        .write(format!("{verb} k{key}\r\n"))?
        .hits()?
        .pop();
    let saw = hit
        .as_ref()
        .map(|hit| hit.value.trim_start_matches('0').into());
    log.push(Operation {
        saw,
        may_lag: true,
        ..Operation::new(0, key, Effect::None, began, connection)
    });
    Ok(hit)
}

/// Reads one of a few counters and other keys.
pub fn read_hot(
    connection: &mut Connection,
    random: &mut fastrand::Rng,
    log: &mut Vec<Operation>,
) -> io::Result<()> {
    read(
        if random.bool() { "get" } else { "gets" },
        random.u32(COUNTERS - 4..COUNTERS + 40),
        connection,
        log,
    )
    .map(drop)
}

/// Performs one random operation, or two for a `cas`. After an error the connection is of no more
/// use.
pub fn operate(
    connection: &mut Connection,
    random: &mut fastrand::Rng,
    log: &mut Vec<Operation>,
) -> io::Result<()> {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    let key = if random.u8(..5) == 0 {
        random.u32(..COUNTERS)
    } else {
        random.u32(..KEYS).min(random.u32(..KEYS))
    };
    let id = NEXT.fetch_add(1, Ordering::Relaxed);
    let counts = key < COUNTERS;
    let choice = random.u8(..20);
    let size = if random.u8(..20) == 0 {
        any_size(random)
    } else {
        random.usize(50..300)
    };
    let value = if counts {
        (id * SCALE).to_string()
    } else {
        format!("{}{id:020}", "0".repeat(size - 20))
    };
    let store = |verb: &str, value: &str, cas: &str| {
        format!("{verb} k{key} 0 0 {}{cas}\r\n{value}\r\n", value.len())
    };
    let (request, effect) = match choice {
        0 => (store("set", &value, ""), Effect::Store { read_at: None }),
        1 => (store("add", &value, ""), Effect::Store { read_at: None }),
        2 if random.bool() => (format!("delete k{key}\r\n"), Effect::Delete),
        3..=12 if counts => (format!("incr k{key} 1\r\n"), Effect::Increment),
        3 => (store("append", &format!(",{id}"), ""), Effect::Append),
        _ => {
            let Some(hit) = read("gets", key, connection, log)? else {
                return Ok(());
            };
            if choice != 19 {
                return Ok(());
            }
            let ended = Some(Instant::now());
            // The pause gives other clients a chance to write between the `gets` and the `cas`.
            std::thread::sleep(Duration::from_millis(random.u64(..20)));
            (
                store("cas", &value, &format!(" {}", hit.cas)),
                Effect::Store { read_at: ended },
            )
        }
    };
    let began = Instant::now();
    let reply = connection.write(request).and_then(Connection::line);
    let mut operation = Operation::new(id, key, effect, began, connection);
    match (reply.as_deref(), &operation.effect) {
        (Ok("STORED"), Effect::Store { .. } | Effect::Append)
        | (Ok("DELETED" | "NOT_FOUND"), Effect::Delete) => {}
        (Ok("NOT_STORED" | "EXISTS" | "NOT_FOUND"), _) => operation.effect = Effect::None,
        (Ok(count), Effect::Increment) if count.parse::<u64>().is_ok() => {
            operation.saw = Some(count.into());
        }
        (Ok(line), _) if !line.starts_with("SERVER_ERROR") => {
            panic!("{line:?} does not answer {operation:?}")
        }
        _ => operation.ended = None,
    }
    // A swap has replaced the value that its read saw. If that was old, an update is lost.
    if matches!(operation.effect, Effect::Store { read_at: Some(_) })
        && operation.ended.is_some()
        && let Some(read) = log.last_mut()
    {
        read.may_lag = false;
    }
    log.push(operation);
    reply.map(drop)
}

/// Describes each observation that one memcached could not have produced.
pub fn violations(log: &[Operation]) -> Vec<String> {
    violations_beyond(Duration::ZERO, log)
}

/// Like [`violations`], but a read may lack the writes that other proxies acknowledged within
/// `max_age`.
pub fn violations_beyond(max_age: Duration, log: &[Operation]) -> Vec<String> {
    let mut by_key = HashMap::<_, Vec<_>>::new();
    for operation in log {
        by_key.entry(operation.key).or_default().push(operation);
    }
    by_key
        .values()
        .flat_map(|operations| check_key(operations, max_age))
        .collect()
}

fn check_key(operations: &[&Operation], max_age: Duration) -> Vec<String> {
    let mut checker = KeyChecker::new(operations, max_age);
    let mut observations = Vec::new();
    for operation in operations {
        if let Some(value) = &operation.saw
            && let Some(ended) = operation.ended
        {
            observations.push(Observation::new(operation, value, ended));
        }
    }
    observations.sort_by_key(|observation| observation.ended);

    let mut found = Vec::new();
    for observation in &observations {
        let key = observation.by.key;
        for problem in checker.check(observation) {
            found.push(format!("k{key} read as {}: {problem}", observation.value));
        }
    }
    found.extend(checker.check_swaps());
    found
}

/// A value that an operation saw, and the writes that the value names.
struct Observation<'a> {
    by: &'a Operation,
    value: &'a str,
    ended: Instant,
    /// The id of the store that the value began with.
    store: u64,
    /// The ids of the appends in the value.
    appends: Vec<u64>,
    /// How many increments are in the value.
    increments: u64,
}

impl<'a> Observation<'a> {
    fn new(by: &'a Operation, value: &'a str, ended: Instant) -> Self {
        let mut numbers = value.trim().split(',').map(|id| id.parse::<u64>().unwrap());
        let first = numbers.next().unwrap();
        let scale = if by.key < COUNTERS { SCALE } else { 1 };
        Self {
            by,
            value,
            ended,
            store: first / scale,
            appends: numbers.collect(),
            increments: first % scale,
        }
    }

    fn names_a_write_twice(&self) -> bool {
        let mut ids = HashSet::from([self.store]);
        !self.appends.iter().all(|&id| ids.insert(id))
    }
}

/// Checks the observations of one key, in the order in which they ended.
struct KeyChecker<'a> {
    /// The key's writes, in the order in which they began.
    writes: Vec<&'a Operation>,
    by_id: HashMap<u64, &'a Operation>,
    max_age: Duration,
    /// When each store was first seen. A store that failed has taken effect by then.
    first_seen: HashMap<u64, Instant>,
    /// The store and the count that each increment has returned.
    counts: HashSet<(u64, u64)>,
}

impl<'a> KeyChecker<'a> {
    fn new(operations: &[&'a Operation], max_age: Duration) -> Self {
        let mut writes = operations.to_vec();
        writes.retain(|operation| operation.effect != Effect::None);
        writes.sort_by_key(|write| write.began);
        Self {
            by_id: writes.iter().map(|write| (write.id, *write)).collect(),
            writes,
            max_age,
            first_seen: HashMap::new(),
            counts: HashSet::new(),
        }
    }

    /// The acknowledged writes that ran wholly within a span.
    fn between(&self, after: Instant, before: Instant) -> impl Iterator<Item = &&'a Operation> {
        let first = self.writes.partition_point(|write| write.began <= after);
        self.writes[first..]
            .iter()
            .take_while(move |write| write.began < before)
            .filter(move |write| write.ended.is_some_and(|ended| ended < before))
    }

    /// Whether a near cache may still have hidden `write` from `read`.
    fn may_lack(&self, read: &Operation, write: &Operation) -> bool {
        let is_recent = write
            .ended
            .is_some_and(|ended| ended + self.max_age > read.began);
        read.may_lag && write.proxy != read.proxy && is_recent
    }

    /// How many increments could have been applied to the value of `store` before `until`.
    fn possible_increments(&self, store: &Operation, until: Instant) -> u64 {
        let first = self
            .writes
            .partition_point(|write| write.began + LINGERS < store.began);
        let is_of_this_store = |count: &String| count.parse::<u64>().unwrap() / SCALE == store.id;
        self.writes[first..]
            .iter()
            .take_while(|write| write.began < until)
            .filter(|write| write.effect == Effect::Increment)
            .filter(|write| write.saw.as_ref().is_none_or(is_of_this_store))
            .count() as u64
    }

    /// Returns what is wrong with an observation.
    fn check(&mut self, seen: &Observation) -> Vec<String> {
        let is_known = |id| self.by_id.contains_key(id);
        if !is_known(&seen.store) || !seen.appends.iter().all(is_known) {
            return vec!["no write to this key made that".into()];
        }
        let store = self.by_id[&seen.store];
        let first_seen = *self.first_seen.entry(store.id).or_insert(seen.ended);
        let stored = store.ended.unwrap_or(first_seen);

        let mut problems = Vec::new();
        let mut increments = 0;
        for write in self.between(stored, seen.by.began) {
            if self.may_lack(seen.by, write) {
                continue;
            }
            let id = write.id;
            match write.effect {
                Effect::Delete => problems.push(format!("revived after delete {id}")),
                Effect::Store { .. } => problems.push(format!("stale after store {id}")),
                Effect::Append if !seen.appends.contains(&id) => {
                    problems.push(format!("stale after append {id}"));
                }
                Effect::Increment => increments += 1,
                Effect::Append | Effect::None => {}
            }
        }

        let counts_too_many =
            seen.increments > 0 && seen.increments > self.possible_increments(store, seen.ended);
        let is_increment = seen.by.effect == Effect::Increment;
        if seen.increments < increments {
            problems.push(format!("stale after {increments} increments"));
        } else if counts_too_many || seen.names_a_write_twice() {
            problems.push("a write was applied twice".into());
        } else if is_increment && !self.counts.insert((seen.store, seen.increments)) {
            problems.push("two increments returned it".into());
        }
        problems
    }

    /// Describes each `cas` that succeeded although another write came after its `gets`.
    fn check_swaps(&self) -> Vec<String> {
        let mut found = Vec::new();
        for write in self.writes.iter().filter(|write| write.ended.is_some()) {
            if let Effect::Store {
                read_at: Some(read_at),
            } = write.effect
                && let Some(other) = self.between(read_at, write.began).next()
            {
                found.push(format!(
                    "k{}: cas {} succeeded after write {}",
                    write.key, write.id, other.id
                ));
            }
        }
        found
    }
}

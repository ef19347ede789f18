//! Records concurrent operations on shared keys, and checks them against "one memcached that may evict".
//!
//! Every stored value is the id of the operation that wrote it. Appends add `,id`; a counter is `id * SCALE`
//! plus its increments. So each observed value names exactly the writes that made it. Zeros in front make values
//! of 50 bytes to 1 MB.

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
    /// It is a read that a near cache may answer.
    pub is_plain_read: bool,
}

impl Operation {
    /// Every write has an id of its own, and every read the id 0.
    pub fn is_read(&self) -> bool {
        self.id == 0
    }

    /// One that has just been answered on `connection`, and has seen nothing.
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
            is_plain_read: false,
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
        is_plain_read: verb == "get",
        ..Operation::new(0, key, Effect::None, began, connection)
    });
    Ok(hit)
}

/// Reads one of a few counters and other keys with a plain `get`.
pub fn read_hot(
    connection: &mut Connection,
    random: &mut fastrand::Rng,
    log: &mut Vec<Operation>,
) -> io::Result<()> {
    read(
        "get",
        random.u32(COUNTERS - 4..COUNTERS + 40),
        connection,
        log,
    )
    .map(drop)
}

/// Performs one random operation, or two for a `cas`. After an error the connection is of no more use.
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
            let Some(hit) = read("gets", key, connection, log)?.filter(|_| choice == 19) else {
                return Ok(());
            };
            let ended = Some(Instant::now());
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
            operation.saw = Some(count.into())
        }
        (Ok(line), _) if !line.starts_with("SERVER_ERROR") => {
            panic!("{line:?} does not answer {operation:?}")
        }
        _ => operation.ended = None,
    }
    log.push(operation);
    reply.map(drop)
}

/// Describes each observation that one memcached could not have produced.
pub fn violations(log: &[Operation]) -> Vec<String> {
    violations_beyond(Duration::ZERO, log)
}

/// Like [`violations`], but a plain read may lack the writes that other proxies acknowledged within `max_age`.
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
    let mut writes: Vec<_> = operations
        .iter()
        .copied()
        .filter(|operation| operation.effect != Effect::None)
        .collect();
    writes.sort_by_key(|write| write.began);
    let by_id: HashMap<_, _> = writes.iter().map(|write| (write.id, *write)).collect();
    // The acknowledged writes that ran wholly within a span.
    let between = |after: Instant, before: Instant| {
        let later = &writes[writes.partition_point(|write| write.began <= after)..];
        later
            .iter()
            .take_while(move |write| write.began < before)
            .filter(move |write| write.ended.is_some_and(|ended| ended < before))
    };
    let mut observations: Vec<_> = operations
        .iter()
        .filter_map(|operation| Some((operation, operation.saw.as_ref()?, operation.ended?)))
        .collect();
    observations.sort_by_key(|&(.., ended)| ended);
    let mut first_seen = HashMap::new();
    let mut counts = HashSet::new();
    let mut found = Vec::new();
    for (observer, value, ended) in observations {
        let mut report =
            |problem: String| found.push(format!("k{} read as {value}: {problem}", observer.key));
        let ids: Vec<u64> = value
            .trim()
            .split(',')
            .map(|id| id.parse().unwrap())
            .collect();
        let (base, count) = if observer.key < COUNTERS {
            (ids[0] / SCALE, ids[0] % SCALE)
        } else {
            (ids[0], 0)
        };
        let Some(base) = by_id
            .get(&base)
            .filter(|_| ids[1..].iter().all(|id| by_id.contains_key(id)))
        else {
            report("no write to this key made that".into());
            continue;
        };
        // A write that failed has taken effect once it has been seen.
        let stored = base
            .ended
            .unwrap_or(*first_seen.entry(base.id).or_insert(ended));
        let mut increments = 0;
        let may_lack = |write: &Operation| {
            observer.is_plain_read
                && write.proxy != observer.proxy
                && write
                    .ended
                    .is_some_and(|ended| ended + max_age > observer.began)
        };
        for write in between(stored, observer.began).filter(|write| !may_lack(write)) {
            match write.effect {
                Effect::Delete => report(format!("revived after delete {}", write.id)),
                Effect::Store { .. } => report(format!("stale after store {}", write.id)),
                Effect::Append if !ids.contains(&write.id) => {
                    report(format!("stale after append {}", write.id))
                }
                _ => increments += u64::from(write.effect == Effect::Increment),
            }
        }
        let recent = &writes[writes.partition_point(|write| write.began + LINGERS < base.began)..];
        let possible = recent
            .iter()
            .take_while(|write| write.began < ended)
            .filter(|write| {
                write.effect == Effect::Increment
                    && write
                        .saw
                        .as_ref()
                        .is_none_or(|saw| saw.parse::<u64>().unwrap() / SCALE == base.id)
            });
        if count < increments {
            report(format!("stale after {increments} increments"));
        } else if count > 0 && count > possible.count() as u64
            || HashSet::<&u64>::from_iter(&ids).len() < ids.len()
        {
            report("a write was applied twice".into());
        } else if observer.effect == Effect::Increment && !counts.insert(ids[0]) {
            report("two increments returned it".into());
        }
    }
    for write in writes.iter().filter(|write| write.ended.is_some()) {
        if let Effect::Store {
            read_at: Some(read_at),
        } = write.effect
            && let Some(other) = between(read_at, write.began).next()
        {
            found.push(format!(
                "k{}: cas {} succeeded after write {}",
                write.key, write.id, other.id
            ));
        }
    }
    found
}

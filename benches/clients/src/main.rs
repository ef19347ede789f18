//! `memring::Client` beside other Rust clients, on one memcached. `docs/performance.md` has the
//! method.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{fs, thread};

use async_memcached::AsciiProtocol;
use futures::future::join_all;
use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::Runtime;

const KEYS: usize = 10_000;
const VALUE: [u8; 100] = [b'v'; 100];
const ROUNDS: usize = 21;
const SPAN: Duration = Duration::from_millis(100);
/// How many callers there are, and how many keys each reads at once.
const LOADS: [(usize, usize); 4] = [(1, 1), (16, 1), (128, 1), (16, 50)];

struct Memcached {
    process: Child,
    address: SocketAddr,
}

impl Memcached {
    fn start() -> Self {
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let arguments = [
            "--cpu-list",
            "1",
            "memcached",
            "-u",
            "nobody",
            "-t",
            "1",
            "-l",
            &address.to_string(),
        ];
        let memcached = Self {
            process: Command::new("taskset").args(arguments).spawn().unwrap(),
            address,
        };
        let listens = |_| {
            TcpStream::connect(address)
                .inspect_err(|_| thread::sleep(SPAN))
                .is_ok()
        };
        assert!((0..100).any(listens), "memcached does not listen");
        memcached
    }

    fn cpu_seconds(&self) -> f64 {
        let threads = fs::read_dir(format!("/proc/{}/task", self.process.id()))
            .unwrap()
            .flatten();
        let stats =
            threads.map(|thread| fs::read_to_string(thread.path().join("schedstat")).unwrap());
        stats
            .map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9)
            .sum()
    }
}

impl Drop for Memcached {
    fn drop(&mut self) {
        self.process
            .kill()
            .and_then(|()| self.process.wait())
            .unwrap();
    }
}

/// One caller's way to read. The clients other than memring's need a connection for each caller.
enum Caller {
    Memring(memring::Client),
    AsyncMemcached(async_memcached::Client),
    MemcacheAsync(memcache_async::ascii::Protocol<tokio::net::TcpStream>),
}

impl Caller {
    /// Returns how many of the keys have the right value.
    async fn read(&mut self, keys: &[String]) -> usize {
        let values: Vec<Vec<u8>> = match (self, keys) {
            (Self::Memring(client), [key]) => vec![client.get(key).await.unwrap().unwrap().data],
            (Self::Memring(client), _) => client
                .get_multi(keys)
                .await
                .unwrap()
                .into_values()
                .map(|item| item.data)
                .collect(),
            (Self::AsyncMemcached(client), [key]) => {
                vec![client.get(key).await.unwrap().unwrap().data.unwrap()]
            }
            (Self::AsyncMemcached(client), _) => client
                .get_multi(keys)
                .await
                .unwrap()
                .into_iter()
                .flat_map(|item| item.data)
                .collect(),
            (Self::MemcacheAsync(client), [key]) => vec![client.get(key).await.unwrap()],
            (Self::MemcacheAsync(client), _) => client
                .get_multi(keys)
                .await
                .unwrap()
                .into_values()
                .collect(),
        };
        values.iter().filter(|value| **value == VALUE).count()
    }
}

enum Callers {
    /// Tasks on one thread.
    Tasks(Vec<Caller>),
    /// The `memcache` crate blocks, so each caller is a thread.
    Threads(Vec<memcache::Client>),
}

/// Runs of `length` keys, from random places, until the round is over.
fn batches(keys: &[String], length: usize, began: Instant) -> impl Iterator<Item = &[String]> {
    std::iter::from_fn(move || {
        (began.elapsed() < SPAN).then(|| &keys[fastrand::usize(..KEYS - length)..][..length])
    })
}

impl Callers {
    /// Returns the number of calls.
    fn run(&mut self, keys: &[String], length: usize, runtime: &Runtime) -> usize {
        let began = Instant::now();
        let in_task = async |caller: &mut Caller| {
            let mut calls = 0;
            for batch in batches(keys, length, began) {
                assert_eq!(caller.read(batch).await, length);
                calls += 1;
            }
            calls
        };
        let in_thread = |client: &memcache::Client| {
            let read = |batch: &[String]| {
                let values = client
                    .gets::<Vec<u8>>(&batch.iter().map(String::as_str).collect::<Vec<_>>())
                    .unwrap();
                assert_eq!(
                    values.values().filter(|value| **value == VALUE).count(),
                    length
                );
            };
            batches(keys, length, began).map(read).count()
        };
        match self {
            Self::Tasks(callers) => runtime
                .block_on(join_all(callers.iter_mut().map(in_task)))
                .into_iter()
                .sum(),
            Self::Threads(clients) => thread::scope(|scope| {
                let threads: Vec<_> = clients
                    .iter()
                    .map(|client| scope.spawn(|| in_thread(client)))
                    .collect();
                threads
                    .into_iter()
                    .map(|thread| thread.join().unwrap())
                    .sum()
            }),
        }
    }
}

async fn connect(
    address: SocketAddr,
    count: usize,
    memring: &memring::Client,
) -> [(&'static str, Callers); 4] {
    let shopify = async |_| {
        Caller::AsyncMemcached(
            async_memcached::Client::new(format!("tcp://{address}"))
                .await
                .unwrap(),
        )
    };
    let plain = async |_| {
        let stream = tokio::net::TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Caller::MemcacheAsync(memcache_async::ascii::Protocol::new(stream))
    };
    let blocking = |_| {
        memcache::connect(format!(
            "memcache://{address}?protocol=ascii&tcp_nodelay=true"
        ))
        .unwrap()
    };
    [
        (
            "memcache",
            Callers::Threads((0..count).map(blocking).collect()),
        ),
        (
            "async-memcached",
            Callers::Tasks(join_all((0..count).map(shopify)).await),
        ),
        (
            "memcache-async",
            Callers::Tasks(join_all((0..count).map(plain)).await),
        ),
        (
            "memring::Client",
            Callers::Tasks(
                (0..count)
                    .map(|_| Caller::Memring(memring.clone()))
                    .collect(),
            ),
        ),
    ]
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() {
    let memcached = Memcached::start();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let memring = runtime
        .block_on(
            memring::Client::builder()
                .member("cache-0", memcached.address.to_string())
                .connect(),
        )
        .unwrap();
    let keys: Vec<_> = (0..KEYS).map(|index| format!("bench:{index:06}")).collect();
    for key in &keys {
        runtime.block_on(memring.set(key, &VALUE[..])).unwrap();
    }
    let own_cpu = || {
        Duration::try_from(clock_gettime(ClockId::ProcessCPUTime))
            .unwrap()
            .as_secs_f64()
    };
    println!(
        "| Callers, keys | Client | Its CPU, µs | To memcache's | \
         With memcached's, to memcache's | Calls/s |\n|{}",
        " --- |".repeat(6)
    );
    for (count, length) in LOADS {
        let mut clients = runtime
            .block_on(connect(memcached.address, count, &memring))
            .map(|(name, callers)| (name, callers, Vec::new()));
        let mut order = [0, 1, 2, 3];
        for _ in 0..ROUNDS {
            fastrand::shuffle(&mut order);
            for index in order {
                let (_, callers, samples) = &mut clients[index];
                let member = memcached.cpu_seconds();
                let own = own_cpu();
                let began = Instant::now();
                let calls = callers.run(&keys, length, &runtime) as f64;
                let rate = calls / began.elapsed().as_secs_f64();
                let own = (own_cpu() - own) / calls;
                samples.push([own, own + (memcached.cpu_seconds() - member) / calls, rate]);
            }
        }
        for (name, _, samples) in &clients {
            let [cpu, rate] =
                [0, 2].map(|field| median(samples.iter().map(|sample| sample[field])));
            let [own, system] = [0, 1].map(|field| {
                median(
                    samples
                        .iter()
                        .zip(&clients[0].2)
                        .map(|(own, other)| own[field] / other[field]),
                )
            });
            println!(
                "| {count}, {length} | {name} | {:.1} | {own:.2} | {system:.2} | {rate:.0} |",
                cpu * 1e6
            );
        }
    }
}

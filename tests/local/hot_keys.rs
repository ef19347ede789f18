//! Bounded loads, judged by memcached's own counters.

use std::time::{Duration, Instant};

use crate::support::{Cache, Connection, Proxy, eventually, http, http_from_afar, run};

/// The proxies' counts of reads decay with time, and take this long to build up.
const ONE_HALF_LIFE: Duration = Duration::from_secs(1);
/// The load is measured for so long that the cost of renewing the copies is in it.
const FOUR_LIVES_OF_A_COPY: Duration = Duration::from_secs(4);
/// The hottest key is written this often.
const WRITE_INTERVAL: Duration = Duration::from_millis(200);
/// The pause between two batches of reads.
const READ_PACE: Duration = Duration::from_millis(1);
const KEYS: usize = 10_000;
const MEMBERS: usize = 8;

/// A key's value is the number of the write, and `written` has when each was acknowledged.
struct Traffic {
    readers: [Connection; 2],
    cumulative: Vec<f64>,
    written: Vec<Instant>,
    random: fastrand::Rng,
    reads: usize,
    hits: usize,
    stalest: Duration,
}

impl Traffic {
    fn run(&mut self, span: Duration) {
        let started = Instant::now();
        while started.elapsed() < span {
            if self.written.last().unwrap().elapsed() > WRITE_INTERVAL {
                assert_eq!(
                    self.readers[0].set("key:0", &self.written.len().to_string()),
                    "STORED"
                );
                self.written.push(Instant::now());
            }
            for (index, reader) in self.readers.iter_mut().enumerate() {
                let total = self.cumulative[KEYS - 1];
                let keys = (0..50)
                    .map(|_| self.random.f64() * total)
                    .map(|at| self.cumulative.partition_point(|&sum| sum < at));
                let keys: Vec<_> = keys.map(|key| format!("key:{key}")).collect();
                let began = Instant::now();
                // The opaque tokens keep the reads of a key from becoming one.
                let requests = keys
                    .iter()
                    .zip(0..)
                    .map(|(key, token)| format!("mg {key} v f O{token} k q\r\n"));
                let replies = reader.exchange(&requests.collect::<String>());
                let lines: Vec<_> = replies.lines().collect();
                self.reads += keys.len();
                self.hits += lines.len() / 2;
                for hit in lines.chunks(2).filter(|hit| hit[0].ends_with(" kkey:0")) {
                    let Some(&overwritten) = self.written.get(hit[1].parse::<usize>().unwrap() + 1)
                    else {
                        continue;
                    };
                    assert_eq!(index, 1, "a proxy did not read its own write");
                    self.stalest = self.stalest.max(began - overwritten);
                }
            }
            std::thread::sleep(READ_PACE);
        }
    }
}

/// The busiest member's requests over the mean.
fn imbalance(name: &str, weight: fn(usize) -> f64, arguments: &[&str]) -> f64 {
    let mut cache = Cache::plain(MEMBERS, MEMBERS);
    let proxies = [cache.proxy(arguments), cache.proxy(arguments)];
    proxies[0]
        .connect()
        .set_all((0..KEYS).map(|index| (format!("key:{index}"), "0".into())));
    let mut cumulative = Vec::new();
    let mut sum = 0.0;
    for rank in 0..KEYS {
        sum += weight(rank);
        cumulative.push(sum);
    }
    let readers = proxies.each_ref().map(Proxy::connect);
    let written = vec![Instant::now()];
    let random = fastrand::Rng::with_seed(1);
    let mut traffic = Traffic {
        readers,
        cumulative,
        written,
        random,
        reads: 0,
        hits: 0,
        stalest: Duration::ZERO,
    };
    traffic.run(ONE_HALF_LIFE);
    assert_eq!(traffic.readers[0].ask("stats reset"), "RESET");
    traffic.run(FOUR_LIVES_OF_A_COPY);
    let load = |index| {
        ["cmd_get", "cmd_set"]
            .map(|stat| cache.memcached(index).connect().stat(stat))
            .iter()
            .sum::<u64>() as f64
    };
    let loads: Vec<_> = (0..MEMBERS).map(load).collect();
    let imbalance =
        loads.iter().copied().fold(0.0, f64::max) * MEMBERS as f64 / loads.iter().sum::<f64>();
    let Traffic {
        reads,
        hits,
        stalest,
        ..
    } = traffic;
    println!(
        "{name} {arguments:?}: busiest {imbalance:.2} x mean, {hits} hits in {reads} reads, \
         stalest {stalest:.2?}"
    );
    assert!(hits * 100 > reads * 99);
    assert!(stalest <= Duration::from_secs(if arguments.is_empty() { 0 } else { 1 }));
    imbalance
}

#[test]
#[ignore = "`make stress` runs it"]
fn no_member_gets_much_more_than_the_mean() {
    let zipf: fn(usize) -> f64 = |rank| ((rank + 1) as f64).powf(-1.2);
    let one_key: fn(usize) -> f64 = |rank| if rank == 0 { (KEYS - 1) as f64 } else { 1.0 };
    for (name, weight) in [("Zipf(1.2)", zipf), ("one key takes half", one_key)] {
        assert!(imbalance(name, weight, &["--bounded-load", "1.25"]) <= 1.35);
        assert!(imbalance(name, weight, &[]) > 1.5);
    }
}

#[test]
fn only_plain_reads_of_the_chosen_prefix_use_copies() {
    let mut cache = Cache::kept(4, 3);
    let proxy = cache.proxy(&["--bounded-load", "1.25", "--bounded-load-prefix", "hot:"]);
    let mut client = proxy.connect();
    assert_eq!(
        client.exchange("set hot:a 7 0 1\r\n1\r\nset other 0 0 1\r\n2\r\n"),
        "STORED\r\n".repeat(2)
    );
    for request in ["get other\r\n", "gets hot:a\r\n", "mg hot:a f v c\r\n"] {
        for _ in 0..20 {
            client.exchange(&request.repeat(100));
        }
    }
    assert_eq!(proxy.metric("memring_copy_hits_total"), 0.0);
    for (request, reply) in [
        ("get hot:a\r\n", "VALUE hot:a 7 1\r\n1\r\nEND\r\n"),
        ("mg hot:a s v k O1 f\r\n", "VA 1 s1 khot:a O1 f7\r\n1\r\n"),
    ] {
        let before = proxy.metric("memring_copy_hits_total");
        for _ in 0..20 {
            assert_eq!(client.exchange(&request.repeat(100)), reply.repeat(100));
        }
        assert!(proxy.metric("memring_copy_hits_total") > before);
    }
    assert_eq!(
        client.exchange("incr hot:a 1\r\nget hot:a\r\ndelete hot:a\r\nget hot:a\r\n"),
        "2\r\nVALUE hot:a 7 1\r\n2\r\nEND\r\nDELETED\r\nEND\r\n"
    );
    // Whoever holds a copy and then becomes the owner does not have the key.
    for index in 0..3 {
        assert!(!cache.memcached(index).keys().contains(&"hot:a".into()));
    }
}

#[test]
fn reads_of_one_key_that_leave_together_are_one_read() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let mut member = cache.memcached(0).connect();
    let reads = |value| {
        let replies = format!("VALUE a 0 1\r\n{value}\r\nEND\r\n").repeat(25)
            + &format!("VA 1\r\n{value}\r\n").repeat(25);
        ("get a\r\n".repeat(25) + &"mg a v\r\n".repeat(25), replies)
    };
    let (requests, old) = reads(1);
    let (_, new) = reads(2);
    assert_eq!(client.set("a", "1"), "STORED");
    assert_eq!(
        client.exchange(&format!("{requests}incr a 1\r\n{requests}")),
        format!("{old}2\r\n{new}")
    );
    assert_eq!(member.stat("cmd_get"), 4);

    let replies = client.exchange(&format!("md a I\r\n{}", "mg a v\r\n".repeat(20)));
    assert_eq!(
        [" W", " Z"].map(|mark| replies.matches(mark).count()),
        [1, 19],
        "{replies}"
    );
}

#[test]
fn hot_keys_are_shown_and_their_names_kept_from_the_network() {
    let mut cache = Cache::plain(2, 2);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    eventually("the key counts as hot", || {
        client.exchange(&"get celebrity\r\n".repeat(500));
        run(&mut proxy.command(&["status"])).contains("celebrity")
    });
    assert!(proxy.metric("memring_hot_key_reads_per_second") > 0.0);
    assert!(!http(proxy.admin, "/metrics").1.contains("celebrity"));
    let ring = http_from_afar(proxy.admin, "/ring").rest();
    assert!(String::from_utf8(ring).unwrap().contains("\"key\": null"));
}

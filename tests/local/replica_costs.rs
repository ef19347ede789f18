//! What replicas cost a proxy in memory, and the members in requests of memring's own.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::process::allow_many_descriptors;
use crate::support::{Proxy, Zones};

/// In this time a proxy looks for each mark of format 1 once.
const MEASURING_TIME: Duration = Duration::from_secs(9);
const BUSY_PAUSE: Duration = Duration::from_millis(50);

#[test]
#[ignore = "`make stress` runs it"]
fn two_thousand_clients_that_pipeline_deletes_stay_under_the_charts_memory_limit() {
    const CAP: usize = 64 << 20;
    const BESIDE_THE_CAP: usize = 32 << 20;
    allow_many_descriptors();
    let zones = Zones::start(3, 1);
    let proxy = zones.proxy(1, &[&format!("--memory-limit={CAP}"), "--timeout=10s"]);
    let mut clients: Vec<_> = (0..2000).map(|_| proxy.connect()).collect();
    for (index, client) in clients.iter_mut().enumerate() {
        let delete = |key| format!("delete {index}:{key}\r\n");
        client.send((0..128).map(delete).collect::<String>());
    }
    let mut failed = 0;
    for client in &mut clients {
        for _ in 0..128 {
            failed += usize::from(client.line().unwrap() != "NOT_FOUND");
        }
    }
    let peak = proxy.process.memory("VmHWM");
    println!("peak {} MiB, {failed} deletes failed", peak >> 20);
    assert!(peak < CAP + BESIDE_THE_CAP);
    assert_eq!(failed, 0);
}

/// Each member's reads a second, while each of the `proxies` has a request after every `pause`.
fn own_reads(zones: &Zones, proxies: &[Proxy], pause: Duration) -> Vec<f64> {
    let mut members = Vec::new();
    for cache in &zones.caches {
        members.extend((0..3).map(|index| cache.memcached(index).connect()));
    }
    let mut reads = || -> Vec<_> { members.iter_mut().map(|it| it.stat("cmd_get")).collect() };
    let mut clients: Vec<_> = proxies.iter().map(Proxy::connect).collect();
    let before = reads();
    let began = Instant::now();
    while began.elapsed() < MEASURING_TIME {
        // A delete reads nothing, so all reads are memring's own.
        for client in &mut clients {
            assert_eq!(client.ask("delete missing"), "NOT_FOUND");
        }
        sleep(pause);
    }
    let seconds = began.elapsed().as_secs_f64();
    let rate = |(after, before): (u64, u64)| (after - before) as f64 / seconds;
    reads().into_iter().zip(before).map(rate).collect()
}

#[test]
#[ignore = "`make stress` runs it"]
fn no_member_gets_twice_the_mean_of_the_polls_and_a_proxy_that_is_little_used_polls_little() {
    let zones = Zones::start(3, 3);
    let mean = |rates: &[f64]| rates.iter().sum::<f64>() / rates.len() as f64;
    let keepers = mean(&own_reads(&zones, &[], MEASURING_TIME));
    println!("keepers alone: {keepers:.0} reads a second at each member");

    let mut proxies = Vec::new();
    for count in [10, 50] {
        proxies.extend((proxies.len()..count).map(|index| zones.proxy(index % 3, &[])));
        for (pause, most_each) in [(MEASURING_TIME, 1.5), (BUSY_PAUSE, 7.0)] {
            let rates = own_reads(&zones, &proxies, pause);
            let most = rates.iter().copied().fold(0.0, f64::max);
            let each = (mean(&rates) - keepers) / count as f64;
            println!(
                "{count} proxies, a request every {pause:?}: mean {:.0}, most {most:.0}, \
                 {each:.2} for each proxy",
                mean(&rates)
            );
            assert!(most < 2.0 * mean(&rates));
            assert!(each < most_each);
        }
    }
}

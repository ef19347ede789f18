//! Small requests, while another client reads many large values through the same narrow link.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::generator::{Protocol, median, quantile};
use crate::loads::{self, Exchange, Load};
use crate::rig::start_twemproxy;
use crate::support::link::narrow_link;
use crate::support::{Cache, Connection, numbered};

/// 400 Mbit/s.
const BYTES_PER_SECOND: usize = 50_000_000;
const LARGE_VALUES: usize = 200;
const LARGE_SIZE: usize = 900_000;
const SMALL_LOADS: [Load; 3] = [Load::Get(1), Load::Sets(1), Load::Get(100)];
const PAUSE: Duration = Duration::from_millis(5);

pub fn compare() {
    let mut cache = Cache::kept(1, 0);
    let link = narrow_link(cache.pods[0].address, BYTES_PER_SECOND);
    cache.pods[0].link = Some(link);
    cache.scale(1);
    let proxy = cache.proxy(&[]);
    cache.settle(&[&proxy]);
    let twemproxy = start_twemproxy(&[link]);

    let keys = numbered("large", LARGE_VALUES);
    let value = "v".repeat(LARGE_SIZE);
    cache.memcached(0).connect().store(&keys, &value);
    loads::fill(cache.pods[0].address);
    let mut large = Exchange::default();
    large.add_retrieval(&keys, &value);

    println!(
        "\n### Beside a get of 200 values of 900 kB at 400 Mbit/s: median and slowest, in ms\n"
    );
    let names = SMALL_LOADS.map(|load| load.to_string()).join(" | ");
    println!("| Through | {names} | The large get | Peak memory, MiB |");
    println!("|{}", " --- |".repeat(6));
    let targets = [
        ("memring", proxy.address, Some(&proxy.process)),
        ("twemproxy", twemproxy.address, Some(&twemproxy.process)),
        ("direct", link, None),
    ];
    for (name, address, process) in targets {
        print!("| {name} |");
        measure(address, &large);
        if let Some(process) = process {
            print!(" {:.1}", process.memory("VmHWM") as f64 / 1048576.0);
        }
        println!(" |");
    }
}

fn measure(address: SocketAddr, large: &Exchange) {
    let millis = |time: Duration| time.as_secs_f64() * 1e3;
    thread::scope(|scope| {
        let large_client = scope.spawn(|| large.time(&mut Connection::new(address)));
        let large_client = Arc::new(large_client);
        let mut small_clients = Vec::new();
        for load in SMALL_LOADS {
            let large_client = large_client.clone();
            small_clients.push(scope.spawn(move || {
                let exchange = Exchange::new(load, Protocol::Text, 0);
                let mut connection = Connection::new(address);
                let mut times = Vec::new();
                while !large_client.is_finished() {
                    times.push(millis(exchange.time(&mut connection)));
                    thread::sleep(PAUSE);
                }
                times
            }));
        }

        for client in small_clients {
            let times = client.join().unwrap();
            let slowest = quantile(times.iter().copied(), 1.0);
            print!(" {:.1}, {slowest:.0} |", median(times));
        }
        let took = Arc::into_inner(large_client).unwrap().join().unwrap();
        print!(" {:.0} |", millis(took));
    });
}

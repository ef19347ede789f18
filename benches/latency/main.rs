//! How many round trips a client waits for on links with a delay, beside twemproxy and a direct
//! connection in the same run. `docs/performance.md` has the method.

#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod bulk;
#[path = "../generator/mod.rs"]
mod generator;
mod loads;
mod rig;
#[path = "../../tests/support/mod.rs"]
mod support;
mod table;

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use clap::Parser;

use self::generator::Protocol;
use self::generator::options::Options;
use self::loads::{Exchange, Load};
use self::rig::{Rig, far_cache, start_twemproxy};
use self::support::{Connection, Proxy, eventually, free_address, memring};
use self::table::{Column, Table};

const BUSY_LOADS: [Load; 9] = [
    Load::Get(1),
    Load::Sets(1),
    Load::Get(10),
    Load::Get(100),
    Load::Get(2000),
    Load::Get(5000),
    Load::PipelinedGets(1000),
    Load::Sets(1000),
    Load::GetsAndSets(100),
];
const FEW_LOADS: [Load; 4] = [Load::Get(1), Load::Sets(1), Load::Get(100), Load::Sets(100)];
const PROTOCOLS: [(Column, Protocol); 3] = [
    (Column::Text, Protocol::Text),
    (Column::Meta, Protocol::Meta),
    (Column::Binary, Protocol::Binary),
];
const BUSY_ROUNDS: usize = 101;
/// The rounds of a load that takes a pause or a new process each time.
const SLOW_ROUNDS: usize = 21;
const AFTERMATH: Duration = Duration::from_millis(15);
/// Longer than any lease may be used.
const IDLE_TIME: Duration = Duration::from_millis(1300);

/// One client, whose times go in one column.
struct Client {
    column: Column,
    protocol: Protocol,
    connection: Connection,
}

impl Client {
    fn new(column: Column, protocol: Protocol, address: SocketAddr) -> Self {
        Self {
            column,
            protocol,
            connection: Connection::new(address),
        }
    }

    /// A client of memring in each protocol, and one of each peer.
    fn all(proxy: &Proxy, rig: &Rig) -> Vec<Self> {
        let mut clients = Self::of_peers(rig);
        for (column, protocol) in PROTOCOLS {
            clients.push(Self::new(column, protocol, proxy.address));
        }
        clients
    }

    fn of_peers(rig: &Rig) -> Vec<Self> {
        vec![
            Self::new(Column::Direct, Protocol::Text, rig.direct()),
            Self::new(Column::Twemproxy, Protocol::Text, rig.twemproxy.address),
        ]
    }

    /// Each round has other keys. The first only opens the connections.
    fn measure(&mut self, state: &str, load: Load, round: usize, table: &mut Table) {
        let time = Exchange::new(load, self.protocol, round).time(&mut self.connection);
        if round > 0 {
            table.add(&format!("{state}: {load}"), self.column, time);
        }
    }
}

fn measure_in_turn(state: &str, loads: &[Load], clients: &mut [Client], table: &mut Table) {
    let mut random = fastrand::Rng::with_seed(1);
    for &load in loads {
        for round in 0..=BUSY_ROUNDS {
            random.shuffle(clients);
            for client in &mut *clients {
                client.measure(state, load, round, table);
                // Replicas go on after the reply, which must not take the next client's cores.
                if client.column == Column::Replicas {
                    sleep(AFTERMATH);
                }
            }
        }
    }
}

fn measure_busy(rig: &mut Rig, loads: &[Load], table: &mut Table) {
    let proxy = rig.kept.proxy(&[]);
    let replicated = rig.replicated_proxy();
    let mut clients = Client::all(&proxy, rig);
    clients.push(Client::new(
        Column::Replicas,
        Protocol::Text,
        replicated.address,
    ));
    measure_in_turn("Busy", loads, &mut clients, table);
    for (name, proxy) in [("memring", proxy), ("with replicas", replicated)] {
        let peak = proxy.process.memory("VmHWM") as f64 / 1048576.0;
        println!("{name}: peak resident memory {peak:.1} MiB");
    }
}

/// Each load has proxies of its own, so that all of them can idle at the same time.
fn measure_idle(rig: &mut Rig, table: &mut Table) {
    let mut proxies = Vec::new();
    let mut clients = Vec::new();
    for load in FEW_LOADS {
        let mut own = Client::of_peers(rig);
        for (column, protocol) in PROTOCOLS {
            let proxy = proxies.push_mut(rig.kept.proxy(&[]));
            own.push(Client::new(column, protocol, proxy.address));
        }
        let proxy = proxies.push_mut(rig.replicated_proxy());
        own.push(Client::new(Column::Replicas, Protocol::Text, proxy.address));
        clients.push((load, own));
    }
    for round in 0..=SLOW_ROUNDS {
        sleep(IDLE_TIME);
        for (load, own) in &mut clients {
            fastrand::shuffle(own);
            for client in own {
                client.measure("Idle", *load, round, table);
            }
        }
    }
}

fn measure_start(rig: &mut Rig, table: &mut Table) {
    let load = Load::Get(100);
    for round in 1..=SLOW_ROUNDS {
        let mut measure = |state, column, address| {
            Client::new(column, Protocol::Text, address).measure(state, load, round, table);
        };
        for state in ["Just ready", "Just listening"] {
            let twemproxy = start_twemproxy(&rig.links());
            measure(state, Column::Twemproxy, twemproxy.address);
        }
        measure("Just ready", Column::Text, rig.kept.proxy(&[]).address);
        measure(
            "Just ready",
            Column::Replicas,
            rig.replicated_proxy().address,
        );

        let mut command = memring();
        command.args(["proxy", "--members-file"]);
        let proxy = Proxy::spawn(command.arg(rig.kept.file("proxies")), free_address());
        while Connection::open(proxy.address).is_err() {
            std::thread::yield_now();
        }
        measure("Just listening", Column::Text, proxy.address);
    }
}

/// Four members become six, so slowly that the copy outlasts the measurement.
fn measure_handoff(rig: &Rig, delay: Duration, table: &mut Table) {
    let mut cache = far_cache(6, 4, Some(&["--copy-rate", "1"]), delay);
    let proxy = cache.proxy(&[]);
    loads::fill(proxy.address);
    cache.scale(6);
    let is_in_handoff = || proxy.metric("memring_ring_handoff") == 1.0;
    eventually("the handoff has begun", is_in_handoff);
    cache.await_copying(0, 0.0);
    measure_in_turn(
        "In a handoff",
        &FEW_LOADS,
        &mut Client::all(&proxy, rig),
        table,
    );
    assert!(is_in_handoff());
}

fn main() {
    let options = Options::parse();
    for millis in [1, 10, 50] {
        if !options.rounds.includes(&format!("Links of {millis}ms")) {
            continue;
        }
        let delay = Duration::from_millis(millis);
        let mut rig = Rig::start(delay);
        let mut table = Table::default();
        if millis == 50 {
            measure_busy(&mut rig, &[Load::Get(1), Load::Get(2000)], &mut table);
        } else {
            measure_busy(&mut rig, &BUSY_LOADS, &mut table);
            measure_idle(&mut rig, &mut table);
            measure_start(&mut rig, &mut table);
            measure_handoff(&rig, delay, &mut table);
        }
        table.print(delay);
    }
    if options.rounds.includes("Beside large values") {
        bulk::compare();
    }
}

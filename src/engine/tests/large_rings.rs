//! What a proxy reads from a large ring in one handoff.

use std::sync::Arc;
use std::time::Duration;

use super::scene::identity;
use crate::engine::Settings;
use crate::engine::harness::{DEFAULT_POOL, Harness};
use crate::handoff::{
    self, Epoch, Handoff, PADDED_SIZE, Phase, Published, Pulse, Record, Serial, Standing, Summary,
};
use crate::membership::Member;
use crate::ring::{Placement, Ring, RingCache, Roster};
use crate::time::Time;

/// A member's items, padded as its keeper pads them.
struct KeeperItems {
    cas: usize,
    flags: u32,
    record: String,
    pulse: String,
}

impl KeeperItems {
    fn new(record: Record, version: usize, has_summary: bool) -> Self {
        let serial = Serial::random(&mut fastrand::Rng::new());
        let json = |bytes| format!("{:PADDED_SIZE$}", String::from_utf8(bytes).unwrap());
        let summary = Summary::new(&record, serial).filter(|_| has_summary);
        Self {
            cas: version + 1,
            flags: if has_summary { serial.as_flags() } else { 0 },
            record: json(handoff::encode(&Published {
                record,
                serial: Some(serial),
                zones: None,
            })),
            pulse: json(handoff::encode(&Pulse {
                summary,
                ..Pulse::default()
            })),
        }
    }

    fn answer(&self, request: &str) -> String {
        let Self {
            cas,
            flags,
            record,
            pulse,
        } = self;
        match request {
            "me __memring:record" => {
                let size = record.len();
                format!("ME __memring:record exp=-1 la=1 cas={cas} fetch=yes size={size}\r\n")
            }
            "mg __memring:record c f" => format!("HD c{cas} f{flags}\r\n"),
            "mg __memring:record c v" => format!("VA {} c{cas}\r\n{record}\r\n", record.len()),
            "mg __memring:pulse v" => format!("VA {}\r\n{pulse}\r\n", pulse.len()),
            _ if request.starts_with("ma ") => "VA 1\r\n1\r\n".into(),
            _ if request.starts_with("get ") => "END\r\n".into(),
            "stats" => "END\r\n".into(),
            _ => panic!("unexpected: {request}"),
        }
    }
}

/// One member joins 200. Each phase lasts long enough for the proxy to read it in every member.
fn bytes_read(has_summaries: bool) -> usize {
    let members = |count| {
        (0..count).map(|port| Member {
            identity: identity(port),
            weight: 1,
        })
    };
    let epoch = |count: u16| {
        Epoch::new(
            count.into(),
            Arc::new(Roster::new(Placement::default(), members(count))),
        )
    };
    let from = epoch(200);
    let to = epoch(201);
    let versions = [
        (&from, None),
        (&from, Some(Phase::Copying)),
        (&from, Some(Phase::Copied)),
        (&from, Some(Phase::Released)),
        (&to, None),
    ];
    let mut now = Time::START;
    let timeout = Duration::from_secs(60);
    let mut harness = Harness::new(&Settings::default(), timeout, RingCache::default(), now);
    harness.engine.handle_listing(
        DEFAULT_POOL,
        Arc::new(Ring::new(to.roster.clone())),
        Vec::new(),
        now,
    );
    let client = harness.open_session();
    let mut bytes = 0;
    let keys: Vec<_> = (0..2000).map(|key| key.to_string()).collect();
    let request = format!("get {}\r\n", keys.join(" "));
    for (version, (ring, phase)) in versions.into_iter().enumerate() {
        let handoff = phase.map(|phase| Handoff {
            to: to.clone(),
            phase,
        });
        let record = |port| Record {
            awaited: None,
            member: identity(port),
            standing: Standing::Holding,
            ring: Some(ring.clone()),
            handoff: handoff.clone(),
        };
        let members: Vec<_> = (0..201)
            .map(|port| KeeperItems::new(record(port), version, has_summaries))
            .collect();
        harness
            .clients
            .get_mut(&client)
            .unwrap()
            .unsent
            .extend(request.as_bytes());
        for _ in 0..600 {
            now += Duration::from_millis(2);
            harness.run(now);
            for member in harness.members.values_mut() {
                for request in String::from_utf8(std::mem::take(&mut member.received))
                    .unwrap()
                    .lines()
                {
                    let reply = members[usize::from(member.address.port())].answer(request);
                    bytes += if version > 0 { reply.len() } else { 0 };
                    member.unsent.extend(reply.bytes());
                }
            }
        }
    }
    assert_eq!(
        harness.clients[&client].received,
        "END\r\n".repeat(5).as_bytes()
    );
    bytes
}

#[test]
fn a_handoff_among_200_members_costs_a_busy_proxy_under_a_megabyte() {
    let [with, without] = [true, false].map(bytes_read);
    println!("{with} bytes with summaries, and {without} from keepers of format 1.0");
    assert!(with < 1_000_000);
    assert!(without > 10_000_000);
}

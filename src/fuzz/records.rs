//! Records, pulses, summaries, serials and gates, as proxies and keepers read them from members.
//!
//! Each line of the input is read as each of those. What parses is fed to a proxy's [`View`], and
//! to a keeper's [`Machine`] and [`Work`].

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::handoff::{
    self, Access, Claim, ControlRequest, Expansion, GateReply, JobTask, JournalCommand,
    JournalState, Keep, KnownEpochs, Machine, Observation, Ownership, Published, Pulse, Reading,
    Route, Serial, Summary, TaskOutcome, View, Work,
};
use crate::membership::{Identity, Listing, Status};
use crate::ring::{Placement, Ring, RingCache, Roster};
use crate::time::Time;

const MAX_LINES: usize = 16;
/// A valid roster may take seconds to build, which a fuzzer would take for a hang. Records with
/// more virtual nodes than this are only parsed.
const MAX_POINTS: u64 = 1 << 17;
const TURNS: usize = 24;
const TURN: Duration = Duration::from_millis(400);
const KEYS: [&[u8]; 4] = [b"a", b"b", b"{tag}c", b"\xff{"];

/// What the lines of one input have parsed as.
#[derive(Default)]
struct ParsedItems {
    records: Vec<Published>,
    pulses: Vec<Pulse>,
    serials: Vec<Serial>,
    gates: Vec<u64>,
}

impl ParsedItems {
    fn new(data: &[u8]) -> Self {
        let mut parsed = Self::default();
        for line in data.split(|&byte| byte == b'\n').take(MAX_LINES) {
            parsed.records.extend(decode_and_encode(line));
            parsed.pulses.extend(decode_and_encode(line));

            let text = String::from_utf8_lossy(line);
            parsed
                .serials
                .extend(Serial::find(text.split_once(' ').into_iter()));
            parsed.gates.extend(text.parse::<u64>());
        }
        parsed
    }

    fn record_of(&self, member: &Identity) -> Option<&Published> {
        self.records
            .iter()
            .find(|published| published.record.member == *member)
    }
}

pub fn records(data: &[u8]) {
    let mut parsed = ParsedItems::new(data);
    check_summaries(&parsed);

    parsed
        .records
        .retain(|published| rosters(published).all(is_quick_to_build));
    // The cache has a ring only while somebody holds it.
    let cache = RingCache::default();
    let all_rosters = parsed.records.iter().flat_map(rosters);
    let rings: Vec<_> = all_rosters.map(|roster| cache.build(roster)).collect();
    let Some(listed) = rings.last() else {
        return;
    };

    run_proxy(&parsed, listed, &cache);
    run_keeper(&parsed, listed.roster(), &cache);
}

/// Whatever decodes must be the same after another trip through its encoding.
fn decode_and_encode<T: Serialize + DeserializeOwned + PartialEq + Debug>(
    line: &[u8],
) -> Option<T> {
    let decoded: T = handoff::decode(line).ok()?;
    let encoded = handoff::encode(&decoded);
    let again: T = handoff::decode(&encoded).expect("an encoded item decodes");
    assert_eq!(again, decoded);
    assert_eq!(handoff::encode(&again), encoded);
    Some(decoded)
}

fn rosters(published: &Published) -> impl Iterator<Item = &Arc<Roster>> {
    let record = &published.record;
    let to = record.handoff.iter().map(|handoff| &handoff.to);
    record.ring.iter().chain(to).map(|epoch| &epoch.roster)
}

fn is_quick_to_build(roster: &Arc<Roster>) -> bool {
    let nodes = u64::from(roster.placement.virtual_nodes);
    roster.total_weight().saturating_mul(nodes) <= MAX_POINTS
}

/// A record's own summary expands to that record. Any other expands only if it has the serial in
/// the item's flags.
fn check_summaries(parsed: &ParsedItems) {
    for published in &parsed.records {
        let Published { record, serial, .. } = published;
        let Some(serial) = *serial else { continue };
        let mut known = KnownEpochs::default();
        known.learn(record);
        let flags = serial.as_flags().into();
        let mut expand = |summary| known.expand(&record.member, flags, summary, Time::START);

        if let Some(summary) = Summary::new(record, serial) {
            assert_eq!(
                expand(Some(summary)),
                Expansion::Record(published.clone().into())
            );
        }
        for pulse in &parsed.pulses {
            if let Expansion::Record(expanded) = expand(pulse.summary) {
                assert_eq!(expanded.serial, Some(serial));
            }
        }
    }
}

/// With keepers, a proxy sends a key only to a member that has a record, and never without a
/// deadline.
fn run_proxy(parsed: &ParsedItems, listed: &Arc<Ring>, cache: &RingCache) {
    let mut now = Time::START;
    let mut view = View::new(now);
    view.handle_listing(listed.clone(), Vec::new(), now);
    let mut gates = parsed.gates.iter().copied().cycle();
    let mut serials = parsed.serials.iter().copied().cycle();

    for turn in 0..TURNS {
        now += TURN;
        view.tick(now);

        let members: BTreeMap<_, _> = view
            .members()
            .map(|(id, member)| (id, parsed.record_of(member)))
            .collect();
        for (&id, &published) in &members {
            // In every fourth turn the records have been flushed.
            match published {
                Some(published) if turn % 4 != 3 => {
                    let claim = Claim::new(published, |roster| cache.find(roster));
                    view.handle_record(id, claim, now, now);
                }
                _ => view.handle_record_missing(id, now, now),
            }
        }
        while let Some(request) = view.poll_request() {
            match request {
                ControlRequest::Record(_) => {}
                ControlRequest::Serial(id) => view.handle_serial(id, serials.next(), now, now),
                ControlRequest::TakePermit(id, handoff) => {
                    let reply = gates.next().map_or(GateReply::Missing, GateReply::Count);
                    view.handle_permit(id, handoff, reply, now, now);
                }
                ControlRequest::ReturnPermit(id, _) => view.handle_permit_returned(id),
            }
        }

        for key in KEYS {
            for access in [Access::Read, Access::Write] {
                if let Route::Send(grant) = view.route(key, access, now)
                    && view.epoch().is_some()
                {
                    assert!(members[&grant.member].is_some());
                    assert!(grant.deadline() < Time::NEVER);
                }
            }
        }
        view.route_all(now);
    }
}

/// Runs the keeper of the first record's member. Whatever it has read, its peers can read what it
/// writes.
fn run_keeper(parsed: &ParsedItems, listed: &Roster, cache: &RingCache) {
    let mut own = parsed.records[0].clone();
    let me = own.record.member.clone();
    let mut machine = Machine::new(me.clone(), Placement::default(), 1);
    let members = listed
        .members
        .iter()
        .map(|member| (member.clone(), Status::Ready));
    machine.handle_listing(Some(Listing::new(members)), false);

    let mut pulses = parsed.pulses.iter().cycle();
    let mut running: Option<(u64, Work)> = None;
    let mut now = Time::START;
    for _ in 0..TURNS {
        now += TURN;
        let watched: Vec<_> = machine.watched().into_iter().cloned().collect();
        for peer in &watched {
            let observation = Observation {
                pulse: pulses.next().cloned(),
                ..Observation::of(peer, reading(parsed.record_of(peer)), now, now)
            };
            machine.handle_observation(peer, observation);
        }

        for write in machine.step(reading(Some(&own)), now, now, 1) {
            let written = Published {
                record: write.record.clone(),
                serial: write.serial,
                zones: None,
            };
            assert!(decode_and_encode::<Published>(&handoff::encode(&written)).is_some());
            if write.record.member == me {
                machine.handle_written(&write, true, now);
                own = written;
            }
        }
        let mut pulse = Pulse::default();
        machine.fill_pulse(&mut pulse, now);
        machine.pace();
        machine.blockers();

        let Some(job) = machine.job() else { continue };
        running.take_if(|(id, _)| *id != job.id);
        let (_, work) = running.get_or_insert_with(|| (job.id, Work::new(&job, true, now)));
        work.set_stage(machine.stage(), now);
        work.deadline = machine.deadline();
        perform(work, now);
        machine.handle_progress(job.id, work.progress(now));
    }

    for published in &parsed.records {
        let ownership = Ownership::new(&published.record, |roster| cache.build(roster));
        for key in KEYS.into_iter().filter(|key| ownership.moves(key)) {
            assert!(
                ownership.keeps(&Keep::Served, key),
                "a purge would take a moving key"
            );
        }
    }
}

fn reading(published: Option<&Published>) -> Reading {
    Reading {
        item: published.map(|published| (Some(published.clone()), 1)),
        serial: published.and_then(|published| published.serial),
    }
}

/// Lets the job's next few commands and its next task succeed at once, as on an empty member.
fn perform(work: &mut Work, now: Time) {
    if let Some(reader) = &mut work.journal_reader {
        for _ in 0..8 {
            let Some(command) = reader.next_command(now) else {
                break;
            };
            if let JournalCommand::Poll(rounds) = &command {
                let found = JournalState {
                    gate: Some(0),
                    flushed: false,
                    has_legacy_journal: true,
                    tallies: vec![Some((0, 1)); rounds.len()],
                };
                reader.handle_poll(found, now);
            }
            reader.handle_done(&command, true, now);
        }
    }

    let outcome = match work.next_task(now) {
        None => return,
        Some(JobTask::CloseInbox | JobTask::BarSenders(_)) => TaskOutcome::Senders(BTreeMap::new()),
        Some(_) => TaskOutcome::Done,
    };
    work.handle_outcome(outcome, now);
}

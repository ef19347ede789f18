//! Runs each target on its seeds, and on mutations of them.

use std::fs;
use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::TestRunner;

use crate::property;

/// Numbers at the edges of the types that the formats use.
const EDGES: &[u64] = &[
    0,
    1,
    1 << 20,
    1 << 31,
    u32::MAX as u64,
    1 << 40,
    1 << 44,
    u64::MAX,
];

/// One change to an input. Most changes of single bytes only break the JSON, so others keep it
/// valid.
#[derive(Clone, Debug)]
enum Mutation {
    ReplaceByte(u8),
    RemoveByte,
    Truncate,
    /// Replaces the next decimal number.
    ReplaceNumber(u64),
    /// Replaces a line with one from any of the target's seeds.
    ReplaceLine(Index),
}

impl Mutation {
    fn any() -> impl Strategy<Value = Self> {
        prop_oneof![
            3 => any::<u8>().prop_map(Self::ReplaceByte),
            1 => Just(Self::RemoveByte),
            1 => Just(Self::Truncate),
            4 => select(EDGES).prop_map(Self::ReplaceNumber),
            3 => any::<Index>().prop_map(Self::ReplaceLine),
        ]
    }

    fn apply(&self, data: &mut Vec<u8>, at: usize, lines: &[&[u8]]) {
        match self {
            Self::ReplaceByte(byte) => data[at] = *byte,
            Self::RemoveByte => {
                data.remove(at);
            }
            Self::Truncate => data.truncate(at),
            Self::ReplaceNumber(number) => {
                let start = find_from(data, at, |byte| byte.is_ascii_digit());
                let end = find_from(data, start, |byte| !byte.is_ascii_digit());
                data.splice(start..end, number.to_string().into_bytes());
            }
            Self::ReplaceLine(line) => {
                let line_break = data[..at].iter().rposition(|&byte| byte == b'\n');
                let start = line_break.map_or(0, |position| position + 1);
                let end = find_from(data, at, |byte| byte == b'\n');
                data.splice(start..end, line.get(lines).iter().copied());
            }
        }
    }
}

/// The first position from `start` on whose byte passes `test`, or else the end.
fn find_from(data: &[u8], start: usize, test: impl Fn(u8) -> bool) -> usize {
    start
        + data[start..]
            .iter()
            .take_while(|&&byte| !test(byte))
            .count()
}

fn seeds_of(name: &str) -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("fuzz/seeds")
        .join(name);
    let entries = fs::read_dir(folder).unwrap();
    let mut seeds: Vec<_> = entries
        .map(|entry| fs::read(entry.unwrap().path()).unwrap())
        .collect();
    seeds.sort();
    seeds
}

fn check(name: &str, target: fn(&[u8]), cases: u32) {
    let seeds = seeds_of(name);
    for seed in &seeds {
        target(seed);
    }

    let lines: Vec<_> = seeds
        .iter()
        .flat_map(|seed| seed.split(|&byte| byte == b'\n'))
        .collect();
    let inputs = (any::<Index>(), vec((any::<Index>(), Mutation::any()), 1..5));
    let result = TestRunner::new(property::cases(cases)).run(&inputs, |(seed, mutations)| {
        let mut data = seed.get(&seeds).clone();
        for (at, mutation) in mutations {
            if !data.is_empty() {
                let at = at.index(data.len());
                mutation.apply(&mut data, at, &lines);
            }
        }
        target(&data);
        Ok(())
    });
    result.unwrap();
}

#[test]
fn mutated_requests_pass_the_checks() {
    check("requests", super::requests, 500);
}

#[test]
fn mutated_replies_pass_the_checks() {
    check("replies", super::replies, 500);
}

#[test]
fn mutated_records_pass_the_checks() {
    check("records", super::records, 1000);
}

#[test]
fn mutated_notes_pass_the_checks() {
    check("notes", super::notes, 1000);
}

#[test]
fn mutated_marks_pass_the_checks() {
    check("marks", super::marks, 1000);
}

#[cfg(feature = "cli")]
#[test]
fn mutated_streams_pass_the_checks() {
    check("stream", super::stream, 1000);
}

#[test]
fn every_item_in_the_seeds_of_records_is_valid() {
    use crate::handoff::{Published, Pulse, decode};

    for seed in seeds_of("records") {
        for line in seed
            .split(|&byte| byte == b'\n')
            .filter(|line| line.starts_with(b"{"))
        {
            let is_valid = decode::<Published>(line).is_ok() || decode::<Pulse>(line).is_ok();
            assert!(is_valid, "{}", line.escape_ascii());
        }
    }
}

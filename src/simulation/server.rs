//! The part of memcached's text protocol that an engine uses, served from the model.

use std::io::Write;
use std::mem;

use memchr::memchr;

use super::memcached::{ModelItem, ModelMemcached};
use super::meta::{self, NO_MEMORY};
use crate::handoff::{self, PULSE_KEY, RECORD_KEY, Serial};
use crate::time::Time;

/// One request as a member receives it.
pub struct ModelRequest<'a> {
    words: Vec<&'a str>,
    value: &'a [u8],
    /// The request's length in bytes, with its value and its line endings.
    pub size: usize,
}

impl<'a> ModelRequest<'a> {
    /// The first request in `input`, which holds only whole ones.
    pub fn parse(input: &'a [u8]) -> Option<Self> {
        let start = memchr(b'\n', input)? + 1;
        let words: Vec<_> = str::from_utf8(&input[..start])
            .unwrap()
            .split_ascii_whitespace()
            .collect();
        let length = match words[..] {
            ["set" | "add" | "append", .., length] | ["ms", _, length, ..] => {
                length.parse::<usize>().ok()
            }
            _ => None,
        };
        let value = &input[start..start + length.unwrap_or(0)];
        Some(Self {
            words,
            value,
            size: start + length.map_or(0, |length| length + 2),
        })
    }

    /// Whether the request is one of the view's own.
    pub fn is_control(&self) -> bool {
        matches!(self.words[0], "me" | "mg" | "ma" | "stats")
    }

    /// Runs the request, and appends its reply to `out`.
    pub fn execute(&self, memcached: &mut ModelMemcached, now: Time, out: &mut Vec<u8>) {
        let last_line: String = match &self.words[..] {
            [verb @ ("get" | "gets"), keys @ ..] => {
                write_hits(memcached, keys, *verb == "gets", out);
                "END".into()
            }
            ["set", key, ..] => set(memcached, key, self.value).into(),
            ["add", key, ..] if !handoff::is_reserved(key.as_bytes()) => {
                if memcached.items.values.contains_key(key.as_bytes()) {
                    "NOT_STORED".into()
                } else {
                    set(memcached, key, self.value).into()
                }
            }
            ["delete", key] => match memcached.items.values.remove(key.as_bytes()) {
                Some(_) => "DELETED".into(),
                None => "NOT_FOUND".into(),
            },
            [verb @ ("mg" | "ms" | "md" | "ma"), key, flags @ ..]
                if !handoff::is_reserved(key.as_bytes()) =>
            {
                meta::execute(verb, key.as_bytes(), flags, self.value, memcached, now)
            }
            [verb, key, flags @ ..] if is_about_marks(key) => {
                // These items are kept apart, since a keeper neither lists nor moves them.
                mem::swap(&mut memcached.items.values, &mut memcached.items.marks);
                let reply = meta::execute(verb, key.as_bytes(), flags, self.value, memcached, now);
                mem::swap(&mut memcached.items.values, &mut memcached.items.marks);
                reply
            }
            [verb, key, ..] if key.contains(":intent:") => {
                use_intent(memcached, verb, key, self.value, now)
            }
            ["flush_all", "0"] => {
                memcached.flush();
                "OK".into()
            }
            [verb @ ("me" | "mg"), RECORD_KEY, flags @ ..] => read_record(memcached, verb, flags),
            ["mg", PULSE_KEY, "v"] => read_pulse(memcached),
            ["stats"] => "STAT evictions 1\r\nEND".into(),
            ["stats", "settings"] => {
                let setting = Serial::write_command(memcached.serial).replacen(' ', "_", 1);
                format!("STAT {setting}\r\nEND")
            }
            ["ma", gate, flags @ ..] => use_gate(memcached, gate, flags),
            ["incr", tally, number] => add_to_tally(memcached, tally, number.parse().unwrap()),
            ["add", note, ..] => add_note(memcached, note, self.value).into(),
            ["append", journal, ..] => append(memcached, journal, &self.value[1..]).into(),
            words => panic!("the model does not know {words:?}"),
        };
        write!(out, "{last_line}\r\n").unwrap();
    }
}

fn is_about_marks(key: &str) -> bool {
    let name = key.split(':').nth(1).unwrap_or_default();
    ["marks", "report", "missed", "clock", "hits", "misses"].contains(&name)
}

fn write_hits(memcached: &ModelMemcached, keys: &[&str], with_cas: bool, out: &mut Vec<u8>) {
    for key in keys {
        let Some(item) = memcached.items.values.get(key.as_bytes()) else {
            continue;
        };
        write!(out, "VALUE {key} {} {}", item.flags, item.value.len()).unwrap();
        if with_cas {
            write!(out, " {}", item.cas).unwrap();
        }
        write!(out, "\r\n{}\r\n", item.text()).unwrap();
    }
}

fn set(memcached: &mut ModelMemcached, key: &str, value: &[u8]) -> &'static str {
    let item = ModelItem {
        value: value.into(),
        flags: 0,
        cas: 0,
        was_read: false,
        expiry: Time::NEVER,
    };
    if memcached.store_value(key.as_bytes(), item) {
        "STORED"
    } else {
        NO_MEMORY
    }
}

fn read_record(memcached: &ModelMemcached, verb: &str, flags: &[&str]) -> String {
    let Some((record, cas)) = &memcached.items.record else {
        return "EN".into();
    };
    match (verb, flags) {
        // Every other version passes for a large one, so that its summary is read.
        ("me", []) => format!("ME {RECORD_KEY} exp=-1 cas={cas} size={}", cas % 2 * 9999),
        ("mg", ["c", "f"]) => format!("HD c{cas} f{}", record.serial.map_or(0, Serial::as_flags)),
        ("mg", ["c", "v"]) => {
            let json = String::from_utf8(handoff::encode(record)).unwrap();
            format!("VA {} c{cas}\r\n{json}", json.len())
        }
        _ => panic!("the model does not know {verb} {flags:?} on a record"),
    }
}

fn read_pulse(memcached: &ModelMemcached) -> String {
    let Some(stored) = &memcached.items.pulse else {
        return "EN".into();
    };
    let json = String::from_utf8(handoff::encode(&stored.pulse)).unwrap();
    format!("VA {}\r\n{json}", json.len())
}

fn use_intent(
    memcached: &mut ModelMemcached,
    verb: &str,
    key: &str,
    value: &[u8],
    now: Time,
) -> String {
    let intents = &mut memcached.items.intents;
    match (verb, intents.get(key)) {
        ("ms", None) => {
            intents.insert(key.into(), (String::from_utf8_lossy(value).into(), now));
            "HD".into()
        }
        ("ms", Some(_)) => "NS".into(),
        ("md", _) => intents.remove(key).map_or("NF", |_| "HD").into(),
        ("me", Some((_, stored))) => format!("ME {key} la={}", now.since(*stored).as_secs()),
        (_, Some((named, _))) => format!("VA {}\r\n{named}", named.len()),
        (_, None) => "EN".into(),
    }
}

/// Serves a guard, the taking of a permit, or its return.
fn use_gate(memcached: &mut ModelMemcached, key: &str, flags: &[&str]) -> String {
    let mut gates = memcached.items.gates.iter_mut();
    let Some((_, count)) = gates.find(|(handoff, _)| handoff.gate_key() == key) else {
        return "NF".into();
    };
    match flags {
        ["v", "D0"] => {}
        ["v"] => *count += 1,
        ["MD"] => {
            *count = count.saturating_sub(1);
            return "HD".into();
        }
        _ => panic!("the model does not know {flags:?} on a gate"),
    }
    format!("VA {}\r\n{count}", count.to_string().len())
}

fn add_to_tally(memcached: &mut ModelMemcached, key: &str, number: u64) -> String {
    let cas = memcached.next_cas();
    let Some((_, tally)) = memcached
        .items
        .tallies
        .iter_mut()
        .find(|(round, _)| round.tally_key() == key)
    else {
        return "NOT_FOUND".into();
    };
    tally.sum += number;
    tally.cas = cas;
    tally.sum.to_string()
}

fn add_note(memcached: &mut ModelMemcached, key: &str, note: &[u8]) -> &'static str {
    let slot: u16 = key.rsplit(':').next().unwrap().parse().unwrap();
    if memcached.items.notes.contains_key(&slot) {
        return "NOT_STORED";
    }
    let is_stored = memcached.store(
        |items| {
            items.notes.insert(slot, note.into());
        },
        |_| {},
    );
    if is_stored { "STORED" } else { NO_MEMORY }
}

fn append(memcached: &mut ModelMemcached, journal: &str, key: &[u8]) -> &'static str {
    let mut journals = memcached.items.appended.iter_mut();
    let Some((_, keys)) = journals.find(|(handoff, _)| handoff.legacy_journal_key() == journal)
    else {
        return "NOT_STORED";
    };
    keys.push(key.into());
    "STORED"
}

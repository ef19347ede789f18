//! The part of memcached's text protocol that an engine uses, served from the model.

use std::io::Write;

use memchr::memchr;

use super::memcached::{Item, Memcached};
use super::meta::{self, NO_MEMORY};
use crate::handoff::{self, PULSE_KEY, RECORD_KEY, Serial};
use crate::time::Time;

pub struct Request<'a> {
    words: Vec<&'a str>,
    value: &'a [u8],
    /// With its value and its line endings.
    pub size: usize,
}

impl<'a> Request<'a> {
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

    /// Whether it is one of the view's own.
    pub fn is_control(&self) -> bool {
        matches!(self.words[0], "me" | "mg" | "ma" | "stats")
    }

    pub fn execute(&self, memcached: &mut Memcached, now: Time, out: &mut Vec<u8>) {
        let last_line: String = match (&self.words[..], &memcached.items.record) {
            ([verb @ ("get" | "gets"), keys @ ..], _) => {
                for (key, item) in keys
                    .iter()
                    .filter_map(|key| Some((key, memcached.items.values.get(key.as_bytes())?)))
                {
                    let cas = if *verb == "gets" {
                        format!(" {}", item.cas)
                    } else {
                        String::new()
                    };
                    write!(
                        out,
                        "VALUE {key} {} {}{cas}\r\n{}\r\n",
                        item.flags,
                        item.value.len(),
                        item.text()
                    )
                    .unwrap();
                }
                "END".into()
            }
            (["set", key, ..], _) => {
                let item = Item {
                    value: self.value.into(),
                    flags: 0,
                    cas: 0,
                    expiry: Time::NEVER,
                };
                if memcached.store_value(key.as_bytes(), item) {
                    "STORED"
                } else {
                    NO_MEMORY
                }
                .into()
            }
            (["delete", key], _) => memcached
                .items
                .values
                .remove(key.as_bytes())
                .map_or("NOT_FOUND", |_| "DELETED")
                .into(),
            ([verb @ ("mg" | "ms" | "md" | "ma"), key, flags @ ..], _)
                if !handoff::is_reserved(key.as_bytes()) =>
            {
                meta::execute(verb, key.as_bytes(), flags, self.value, memcached, now)
            }
            ([verb, key, ..], _) if key.contains(":intent:") => {
                use_intent(memcached, verb, key, self.value, now)
            }
            (["flush_all", "0"], _) => {
                memcached.flush();
                "OK".into()
            }
            (["me" | "mg", RECORD_KEY, ..], None) => "EN".into(),
            // Every other version passes for a large one, so that its summary is read.
            (["me", RECORD_KEY], Some((_, cas))) => {
                format!("ME {RECORD_KEY} exp=-1 cas={cas} size={}", cas % 2 * 9999)
            }
            (["mg", RECORD_KEY, "c", "f"], Some((record, cas))) => {
                format!("HD c{cas} f{}", record.serial.map_or(0, Serial::as_flags))
            }
            (["mg", PULSE_KEY, "v"], _) => {
                memcached
                    .items
                    .pulse
                    .as_ref()
                    .map_or("EN".into(), |(pulse, _)| {
                        let json = String::from_utf8(handoff::encode(pulse)).unwrap();
                        format!("VA {}\r\n{json}", json.len())
                    })
            }
            (["mg", RECORD_KEY, "c", "v"], Some((record, cas))) => {
                let json = String::from_utf8(handoff::encode(record)).unwrap();
                format!("VA {} c{cas}\r\n{json}", json.len())
            }
            (["stats", "settings"], _) => {
                format!(
                    "STAT {}\r\nEND",
                    Serial::write_command(memcached.serial).replacen(' ', "_", 1)
                )
            }
            (["ma", gate, "v", "D0"], _) => read_gate(memcached, gate),
            (["ma", gate, flag], _) => count_permit(memcached, gate, *flag == "v"),
            (["incr", tally, number], _) => add_to_tally(memcached, tally, number.parse().unwrap()),
            (["add", note, ..], _) => add_note(
                memcached,
                note.rsplit(':').next().unwrap().parse().unwrap(),
                self.value,
            )
            .into(),
            (["append", journal, ..], _) => append(memcached, journal, &self.value[1..]).into(),
            (words, _) => panic!("the model does not know {words:?}"),
        };
        write!(out, "{last_line}\r\n").unwrap();
    }
}

fn use_intent(memcached: &mut Memcached, verb: &str, key: &str, value: &[u8], now: Time) -> String {
    let intents = &mut memcached.items.intents;
    match (verb, intents.get(key)) {
        ("ms", None) => intents
            .insert(key.into(), (String::from_utf8_lossy(value).into(), now))
            .map_or("HD", |_| "NS")
            .into(),
        ("ms", Some(_)) => "NS".into(),
        ("md", _) => intents.remove(key).map_or("NF", |_| "HD").into(),
        ("me", Some((_, stored))) => format!("ME {key} la={}", now.since(*stored).as_secs()),
        (_, Some((named, _))) => format!("VA {}\r\n{named}", named.len()),
        (_, None) => "EN".into(),
    }
}

fn read_gate(memcached: &Memcached, key: &str) -> String {
    match memcached
        .items
        .gates
        .iter()
        .find(|(handoff, _)| handoff.gate_key() == key)
    {
        None => "NF".into(),
        Some((_, count)) => format!("VA {}\r\n{count}", count.to_string().len()),
    }
}

fn count_permit(memcached: &mut Memcached, key: &str, is_taken: bool) -> String {
    match memcached
        .items
        .gates
        .iter_mut()
        .find(|(handoff, _)| handoff.gate_key() == key)
    {
        None => "NF".into(),
        Some((_, count)) if is_taken => {
            *count += 1;
            format!("VA {}\r\n{count}", count.to_string().len())
        }
        Some((_, count)) => {
            *count = count.saturating_sub(1);
            "HD".into()
        }
    }
}

fn add_to_tally(memcached: &mut Memcached, key: &str, number: u64) -> String {
    let cas = memcached.next_cas();
    let Some((_, tally)) = memcached
        .items
        .tallies
        .iter_mut()
        .find(|(round, _)| round.tally_key() == key)
    else {
        return "NOT_FOUND".into();
    };
    *tally = (tally.0 + number, cas);
    tally.0.to_string()
}

fn add_note(memcached: &mut Memcached, slot: u16, note: &[u8]) -> &'static str {
    if memcached.items.notes.contains_key(&slot) {
        "NOT_STORED"
    } else if memcached.store(|items| _ = items.notes.insert(slot, note.into()), |_| {}) {
        "STORED"
    } else {
        NO_MEMORY
    }
}

fn append(memcached: &mut Memcached, journal: &str, key: &[u8]) -> &'static str {
    let found = memcached
        .items
        .appended
        .iter_mut()
        .find(|(handoff, _)| handoff.legacy_journal_key() == journal);
    found
        .map(|(_, keys)| keys.push(key.into()))
        .map_or("NOT_STORED", |()| "STORED")
}

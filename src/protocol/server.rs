//! The text commands that name no key.

use super::command::{Broadcast, Command, KeyList, MIN_MEGABYTES, Shape, VERSION};
use super::parse::{BAD_EXPTIME, BAD_FORMAT, ERROR, answer_unless};
use super::words::{self, CRLF, Line};

const UNSUPPORTED: &[u8] =
    b"CLIENT_ERROR this command acts on one server: send it to a member directly\r\n";
const SLAB_CLASSES: u64 = 64;

/// Parses a command without a key. An answer that the proxy has to put together is written to
/// `line`.
pub(super) fn parse<'a>(
    verb: &[u8],
    arguments: &[&[u8]],
    noreply: bool,
    line: &'a mut Vec<u8>,
) -> Command<'a> {
    match (verb, arguments) {
        (b"mn", _) => Command::Answer(b"MN\r\n"),
        (b"version", _) => {
            line.word(b"VERSION").word(VERSION.as_bytes());
            line.extend_from_slice(CRLF);
            Command::Answer(line)
        }
        (b"config", [b"get", b"cluster"]) => {
            Command::DescribeCluster(Shape::Line { noreply: false })
        }
        (b"quit", _) => Command::Close(b""),
        (b"verbosity", [level] | [level, _]) => match words::unsigned(level) {
            Some(_) => answer_unless(noreply, b"OK\r\n"),
            None => answer_unless(noreply, BAD_FORMAT),
        },
        (b"flush_all", [] | [b"noreply"]) => broadcast(Broadcast::Flush { delay: 0 }, noreply),
        (b"flush_all", [delay] | [delay, _]) => match words::exptime(delay) {
            Some(delay) => broadcast(Broadcast::Flush { delay }, noreply),
            None => answer_unless(noreply, BAD_EXPTIME),
        },
        (b"cache_memlimit", [megabytes] | [megabytes, _]) => limit_memory(megabytes, noreply),
        (b"stats", _) => stats(arguments),
        (b"lru_crawler", [b"metadump", classes]) => match slab_classes(classes) {
            Some(classes) => Command::ListKeys(KeyList::Metadata { classes }),
            None => Command::Answer(b"BADCLASS invalid class id\r\n"),
        },
        // A client that sends this would wait for the end of a list, so it is closed.
        (b"lru_crawler", [b"mgdump", _]) => {
            Command::Close(b"CLIENT_ERROR use lru_crawler metadump\r\n")
        }
        (b"shutdown" | b"slabs" | b"lru" | b"lru_crawler" | b"watch" | b"extstore", _) => {
            answer_unless(noreply, UNSUPPORTED)
        }
        // A browser can be made to post commands to localhost.
        (_, [.., last]) if last.starts_with(b"HTTP/") => Command::Close(b""),
        _ => Command::Answer(ERROR),
    }
}

fn broadcast(broadcast: Broadcast, noreply: bool) -> Command<'static> {
    Command::Broadcast(broadcast, Shape::Line { noreply })
}

fn limit_memory(megabytes: &[u8], noreply: bool) -> Command<'static> {
    let refusal: &[u8] = match words::unsigned(megabytes) {
        Some(megabytes @ MIN_MEGABYTES..=1_000_000_000) => {
            return broadcast(Broadcast::LimitMemory { megabytes }, noreply);
        }
        Some(..MIN_MEGABYTES) => b"MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m\r\n",
        Some(_) => b"MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes\r\n",
        None => ERROR,
    };
    answer_unless(noreply, refusal)
}

fn stats(arguments: &[&[u8]]) -> Command<'static> {
    match arguments {
        [b"detail", b"dump", ..] => Command::ListKeys(KeyList::Prefixes),
        [b"detail", b"on", ..] => broadcast(Broadcast::CountPrefixes(true), false),
        [b"detail", b"off", ..] => broadcast(Broadcast::CountPrefixes(false), false),
        [b"detail", ..] => Command::Answer(b"CLIENT_ERROR usage: stats detail on|off|dump\r\n"),
        [b"cachedump", class, limit, ..] => cachedump(class, limit),
        [b"cachedump", ..] => Command::Answer(b"CLIENT_ERROR bad command line\r\n"),
        _ => match Broadcast::stats(arguments.first().copied().unwrap_or_default()) {
            Some(stats) => broadcast(stats, false),
            None => Command::Answer(ERROR),
        },
    }
}

fn cachedump(class: &[u8], limit: &[u8]) -> Command<'static> {
    let (Some(class), Some(limit)) = (words::unsigned(class), words::unsigned(limit)) else {
        return Command::Answer(BAD_FORMAT);
    };
    if class >= SLAB_CLASSES {
        return Command::Answer(b"CLIENT_ERROR Illegal slab id\r\n");
    }
    Command::ListKeys(KeyList::Items {
        class: class as u8,
        limit: limit as u32,
    })
}

/// One bit for each slab class in a list such as `1,5,7`.
fn slab_classes(list: &[u8]) -> Option<u64> {
    if matches!(list, b"all" | b"hash") {
        return Some(u64::MAX);
    }
    let mut classes = 0;
    for word in list.split(|&byte| byte == b',') {
        if word.is_empty() {
            continue;
        }
        let class = words::unsigned(word)?;
        if !(1..SLAB_CLASSES).contains(&class) {
            return None;
        }
        classes |= 1 << class;
    }
    Some(classes)
}

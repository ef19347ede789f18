//! The text commands that name no key.

use super::command::{Broadcast, Command, KeyList, MIN_MEGABYTES, Shape, VERSION};
use super::parse::{BAD_EXPTIME, BAD_FORMAT, ERROR, unless};
use super::words::{self, CRLF, Line};

const UNSUPPORTED: &[u8] =
    b"CLIENT_ERROR this command acts on one server: send it to a member directly\r\n";
const SLAB_CLASSES: u64 = 64;

pub(super) fn parse<'a>(
    verb: &[u8],
    arguments: &[&[u8]],
    noreply: bool,
    line: &'a mut Vec<u8>,
) -> Command<'a> {
    let broadcast = |broadcast, noreply| Command::Broadcast(broadcast, Shape::Line { noreply });
    Command::Answer(match (verb, arguments) {
        (b"mn", _) => b"MN\r\n",
        (b"version", _) => {
            line.word(b"VERSION")
                .word(VERSION.as_bytes())
                .extend_from_slice(CRLF);
            line
        }
        (b"config", [b"get", b"cluster"]) => {
            return Command::DescribeCluster(Shape::Line { noreply: false });
        }
        (b"quit", _) => return Command::Close(b""),
        (b"verbosity", [level] | [level, _]) => unless(
            noreply,
            if words::unsigned(level).is_some() {
                b"OK\r\n"
            } else {
                BAD_FORMAT
            },
        ),
        (b"flush_all", [] | [b"noreply"]) => {
            return broadcast(Broadcast::Flush { delay: 0 }, noreply);
        }
        (b"flush_all", [delay] | [delay, _]) => match words::exptime(delay) {
            Some(delay) => return broadcast(Broadcast::Flush { delay }, noreply),
            None => unless(noreply, BAD_EXPTIME),
        },
        (b"cache_memlimit", [megabytes] | [megabytes, _]) => match words::unsigned(megabytes) {
            Some(megabytes @ MIN_MEGABYTES..=1_000_000_000) => {
                return broadcast(Broadcast::LimitMemory { megabytes }, noreply);
            }
            Some(..MIN_MEGABYTES) => unless(
                noreply,
                b"MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m\r\n",
            ),
            Some(_) => unless(
                noreply,
                b"MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes\r\n",
            ),
            None => unless(noreply, ERROR),
        },
        (b"stats", [b"detail", b"dump", ..]) => return Command::ListKeys(KeyList::Prefixes),
        (b"stats", [b"detail", mode @ (b"on" | b"off"), ..]) => {
            return broadcast(Broadcast::CountPrefixes(*mode == b"on"), false);
        }
        (b"stats", [b"detail", ..]) => b"CLIENT_ERROR usage: stats detail on|off|dump\r\n",
        (b"stats", [b"cachedump", class, limit, ..]) => {
            match (words::unsigned(class), words::unsigned(limit)) {
                (Some(class @ ..SLAB_CLASSES), Some(limit)) => {
                    return Command::ListKeys(KeyList::Items {
                        class: class as u8,
                        limit: limit as u32,
                    });
                }
                (Some(_), Some(_)) => b"CLIENT_ERROR Illegal slab id\r\n",
                _ => BAD_FORMAT,
            }
        }
        (b"stats", [b"cachedump", ..]) => b"CLIENT_ERROR bad command line\r\n",
        (b"lru_crawler", [b"metadump", classes]) => match slab_classes(classes) {
            Some(classes) => return Command::ListKeys(KeyList::Metadata { classes }),
            None => b"BADCLASS invalid class id\r\n",
        },
        // Its reader would wait for the end of a list.
        (b"lru_crawler", [b"mgdump", _]) => {
            return Command::Close(b"CLIENT_ERROR use lru_crawler metadump\r\n");
        }
        (b"stats", _) => match Broadcast::stats(arguments.first().copied().unwrap_or_default()) {
            Some(stats) => return broadcast(stats, false),
            None => ERROR,
        },
        (b"shutdown" | b"slabs" | b"lru" | b"lru_crawler" | b"watch" | b"extstore", _) => {
            unless(noreply, UNSUPPORTED)
        }
        // A browser can be made to post commands to localhost.
        (_, [.., last]) if last.starts_with(b"HTTP/") => return Command::Close(b""),
        _ => ERROR,
    })
}

fn slab_classes(list: &[u8]) -> Option<u64> {
    if matches!(list, b"all" | b"hash") {
        return Some(u64::MAX);
    }
    let mut classes = list
        .split(|&byte| byte == b',')
        .filter(|class| !class.is_empty());
    classes.try_fold(0, |all, class| {
        Some(all | 1 << words::unsigned(class).filter(|class| (1..SLAB_CLASSES).contains(class))?)
    })
}

//! The meta commands that the replicas' operations use on an application's key, served from the
//! model.

use std::time::Duration;

use super::memcached::{ModelItem, ModelMemcached};
use crate::time::Time;

pub const NO_MEMORY: &str = "SERVER_ERROR out of memory storing object";

/// Returns the reply, without its last line ending.
pub fn execute(
    verb: &str,
    key: &[u8],
    flags: &[&str],
    value: &[u8],
    memcached: &mut ModelMemcached,
    now: Time,
) -> String {
    let token = |flag| flags.iter().find_map(|word| word.strip_prefix(flag));
    let number = |flag| token(flag).map(|number| number.parse::<u64>().unwrap());
    let expiry = match number("T") {
        None | Some(0) => Time::NEVER,
        Some(ttl) => now + Duration::from_secs(ttl),
    };

    let values = &mut memcached.items.values;
    if values.get(key).is_some_and(|item| item.expiry <= now) {
        values.remove(key);
    }
    if verb == "mg"
        && let Some(item) = values.get_mut(key)
    {
        let reply = describe(item, flags, now);
        item.was_read |= !flags.contains(&"u");
        return reply;
    }

    let new = match (verb, memcached.items.values.get(key).cloned(), token("M")) {
        ("mg", None, _) => return "EN".into(),
        ("ma", None, _) if token("N").is_some() => ModelItem {
            value: token("J").unwrap_or("0").into(),
            flags: 0,
            cas: 0,
            expiry: Time::NEVER,
            was_read: false,
        },
        ("ms", None, Some("A")) | ("ms", Some(_), Some("E")) => return "NS".into(),
        (_, None, _) if verb != "ms" || number("C").is_some() => return "NF".into(),
        (_, Some(item), _) if number("C").is_some_and(|cas| cas != item.cas) => return "EX".into(),
        ("md", ..) => {
            memcached.items.values.remove(key);
            return "HD".into();
        }
        ("ma", Some(item), _) => match item.text().parse::<u64>() {
            Ok(count) => ModelItem {
                value: (count + 1).to_string().into(),
                ..item
            },
            Err(_) => return "CLIENT_ERROR cannot increment or decrement non-numeric value".into(),
        },
        (_, Some(item), Some("A")) => ModelItem {
            value: [&item.value, value].concat(),
            ..item
        },
        _ => ModelItem {
            value: value.into(),
            flags: number("F").unwrap_or(0),
            cas: 0,
            expiry,
            was_read: false,
        },
    };

    if memcached.store_value(key, new) {
        describe(&memcached.items.values[key], flags, now)
    } else {
        NO_MEMORY.into()
    }
}

/// The reply for `item`, with what `flags` ask to have returned.
fn describe(item: &ModelItem, flags: &[&str], now: Time) -> String {
    let returned = flags.iter().filter_map(|&flag| match flag {
        "c" => Some(format!(" c{}", item.cas)),
        "h" => Some(format!(" h{}", u8::from(item.was_read))),
        "f" => Some(format!(" f{}", item.flags)),
        "t" if item.expiry == Time::NEVER => Some(" t-1".into()),
        "t" => Some(format!(" t{}", item.expiry.since(now).as_secs())),
        _ => None,
    });
    let returned: String = returned.collect();
    if flags.contains(&"v") {
        format!("VA {}{returned}\r\n{}", item.value.len(), item.text())
    } else {
        format!("HD{returned}")
    }
}

//! The meta command for each of the client's methods, and what its reply means.

use std::time::Duration;

use super::types::{Cas, CasOutcome, Error, Item, Value};
use crate::engine::{CallReply, MetaCall};
use crate::net::refusal;
use crate::protocol::words::{self, Line};
use crate::protocol::{MetaVerb, exptime_after};
use crate::{clock, handoff};

#[derive(Clone, Copy)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Cas(Cas),
}

pub fn check_key(key: &[u8]) -> Result<&[u8], Error> {
    handoff::is_application_key(key)
        .then_some(key)
        .ok_or(Error::InvalidKey)
}

fn exptime(ttl: Duration) -> u64 {
    exptime_after(
        ttl.as_secs()
            .saturating_add((ttl.subsec_nanos() > 0).into()),
        clock::unix,
    )
}

fn call(
    verb: MetaVerb,
    key: &[u8],
    value: Option<&[u8]>,
    flags: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>,
) -> Result<MetaCall, Error> {
    Ok(MetaCall::new(verb, check_key(key)?, value, flags))
}

pub fn get(key: &[u8]) -> Result<MetaCall, Error> {
    call(MetaVerb::Get, key, None, |line| line.word(b"v f t c"))
}

pub fn store(mode: Mode, key: &[u8], value: Value) -> Result<MetaCall, Error> {
    call(MetaVerb::Set, key, Some(value.data), |line| {
        line.number(b"F", value.flags)
            .number(b"T", exptime(value.ttl));
        match mode {
            Mode::Set => line,
            Mode::Add => line.word(b"ME"),
            Mode::Replace => line.word(b"MR"),
            Mode::Cas(Cas(cas)) => line.number(b"C", cas),
        }
    })
}

pub fn delete(key: &[u8]) -> Result<MetaCall, Error> {
    call(MetaVerb::Delete, key, None, |line| line)
}

pub fn increment(key: &[u8], amount: u64) -> Result<MetaCall, Error> {
    call(MetaVerb::Arithmetic, key, None, |line| {
        line.word(b"v MI").number(b"D", amount)
    })
}

pub fn decrement(key: &[u8], amount: u64) -> Result<MetaCall, Error> {
    call(MetaVerb::Arithmetic, key, None, |line| {
        line.word(b"v MD").number(b"D", amount)
    })
}

pub fn touch(key: &[u8], ttl: Duration) -> Result<MetaCall, Error> {
    call(MetaVerb::Get, key, None, |line| {
        line.number(b"T", exptime(ttl))
    })
}

fn succeeded(reply: CallReply) -> Result<CallReply, Error> {
    match reply {
        CallReply::TooLarge => Err(Error::TooLarge),
        CallReply::Unavailable => Err(Error::Unavailable),
        CallReply::Refused(line) => Err(refusal(&line).into()),
        reply => Ok(reply),
    }
}

/// The result of a [`get`].
pub fn item(reply: CallReply) -> Result<Option<Item>, Error> {
    let CallReply::Value {
        data,
        flags,
        cas,
        seconds_left,
    } = succeeded(reply)?
    else {
        return Ok(None);
    };
    Ok(Some(Item {
        data,
        flags: flags as u32,
        ttl: seconds_left.map(Duration::from_secs),
        cas: Cas(cas),
    }))
}

/// The result of a [`store`].
pub fn outcome(reply: CallReply) -> Result<CasOutcome, Error> {
    Ok(match succeeded(reply)? {
        CallReply::Done => CasOutcome::Stored,
        CallReply::NotFound => CasOutcome::NotFound,
        _ => CasOutcome::Changed,
    })
}

/// The result of a [`delete`] or a [`touch`].
pub fn was_present(reply: CallReply) -> Result<bool, Error> {
    Ok(succeeded(reply)? == CallReply::Done)
}

/// The result of an [`increment`] or a [`decrement`].
pub fn count(reply: CallReply) -> Result<Option<u64>, Error> {
    match reply {
        CallReply::Refused(_) => Err(Error::NotANumber),
        reply => Ok(item(reply)?.and_then(|item| words::digits(&item.data))),
    }
}

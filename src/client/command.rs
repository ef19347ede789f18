//! The meta command for each of the client's methods, and what its reply means.

use std::time::Duration;

use super::types::{Cas, CasOutcome, Error, Item, Value};
use crate::engine::{CallReply, MetaCall};
use crate::net::refusal;
use crate::protocol::words;
use crate::protocol::{MetaLine, StoreMode, exptime_after};
use crate::{clock, handoff};

#[derive(Clone, Copy)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Cas(Cas),
}

pub fn check_key(key: &[u8]) -> Result<&[u8], Error> {
    if handoff::is_application_key(key) {
        Ok(key)
    } else {
        Err(Error::InvalidKey)
    }
}

/// A part of a second is rounded up, since a TTL of zero means that the item never expires.
fn exptime(ttl: Duration) -> u64 {
    let has_fraction = ttl.subsec_nanos() > 0;
    exptime_after(
        ttl.as_secs().saturating_add(has_fraction.into()),
        clock::unix,
    )
}

pub fn get(key: &[u8]) -> Result<MetaCall, Error> {
    let line = MetaLine::get(check_key(key)?)
        .return_value()
        .return_flags()
        .return_time_left()
        .return_cas();
    Ok(line.into())
}

pub fn store(mode: Mode, key: &[u8], value: Value) -> Result<MetaCall, Error> {
    let line = MetaLine::set(check_key(key)?, value.data.len())
        .flags(value.flags)
        .exptime(exptime(value.ttl));
    let line = match mode {
        Mode::Set => line,
        Mode::Add => line.mode(StoreMode::Add),
        Mode::Replace => line.mode(StoreMode::Replace),
        Mode::Cas(Cas(cas)) => line.if_cas(cas),
    };
    Ok(MetaCall {
        line,
        value: Some(value.data.into()),
    })
}

pub fn delete(key: &[u8]) -> Result<MetaCall, Error> {
    Ok(MetaLine::delete(check_key(key)?).into())
}

pub fn increment(key: &[u8], amount: u64) -> Result<MetaCall, Error> {
    let line = MetaLine::arithmetic(check_key(key)?).return_value();
    Ok(line.delta(amount).into())
}

pub fn decrement(key: &[u8], amount: u64) -> Result<MetaCall, Error> {
    let line = MetaLine::arithmetic(check_key(key)?).return_value();
    Ok(line.decrement().delta(amount).into())
}

pub fn touch(key: &[u8], ttl: Duration) -> Result<MetaCall, Error> {
    let line = MetaLine::get(check_key(key)?);
    Ok(line.exptime(exptime(ttl)).into())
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
